"""One file that shows a graph in a browser, with no server and no network."""

from collections.abc import Mapping, Sequence
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.files import replacing
from ..._graph import Graph
from ..._statistics.associate import Association
from ..._statistics.changes import Changes
from ..._statistics.compare import Comparison
from .._colours import OTHER, Colouring, colouring
from .._layout import places_of
from .scene import Scene, frame_of
from .scenes import association_scene, changes_scene, comparison_scene, graph_scene, sequence_scene

# With no icon of its own, a browser would ask a server for one.
_TEMPLATE = '{% block preamble %}<link rel="icon" href="data:,">{% endblock %}'
_WARNING = "warning: "


class Page:
    """What `explore` returns. In a notebook it shows itself.

    Attributes:
        html: The whole file, as text.
    """

    def __init__(self, html: str) -> None:
        self.html = html

    def save(self, path: str | PathLike[str]) -> None:
        """Write the file. A failure leaves any earlier one of that name as it was."""
        with replacing(Path(path)) as temporary:
            temporary.write_text(self.html, "utf-8")

    def _repr_html_(self) -> str:
        style = "width: 100%; height: 720px; border: 0"
        return f'<iframe srcdoc="{escape(self.html)}" style="{style}"></iframe>'


def explore(
    graph: Any,
    *,
    names: Sequence[Any] | None = None,
    positions: Any = None,
    color_by: Sequence[Any] | str | None = None,
    legend_title: str | None = None,
    facts: Mapping[str, Sequence[Any]] | None = None,
    times: Sequence[Any] | None = None,
    level: float = 0.05,
    title: str | None = None,
) -> Page:
    """Make a page on which to find a node, see its edges, and move a threshold or the time.

    It holds up to 20,000 nodes, 200,000 edges in one graph, 5,000 graphs and 3 million edges in
    all. Past 5,000 nodes it needs `positions`.

    Args:
        graph: A `Graph`. Or graphs in time: a batch, a list, or a mapping from times. Or a result
            of `associate`, `compare` or `find_changes`.
        names, positions, color_by, legend_title, title: As in `draw_graph`, whose layout and
            colours the page shares.
        facts: Columns with a value for each node, such as a DataFrame's. The page shows them for
            the chosen node, and offers to colour by them.
        times: A label for each of the graphs.
        level: For a study, the p-value at which the threshold starts.

    Example:
        >>> import torch
        >>> from glopss_torch import GLOPSS
        >>> page = explore(GLOPSS()(torch.randn(20, 5)), color_by="community")
    """
    scene = _scene_of(graph, names, times, level)
    return page_of(
        scene,
        positions=positions,
        color_by=color_by,
        legend_title=legend_title,
        facts=facts,
        title=title,
    )


def _scene_of(
    shown: Any, names: Sequence[Any] | None, times: Sequence[Any] | None, level: float
) -> Scene:
    if not 0 < level <= 1:
        raise ValueError(f"level={level!r} is out of range; pass a chance, such as 0.05")
    if isinstance(shown, Association | Comparison | Changes) and not (
        names is None and times is None
    ):
        raise ValueError("a result has the names and times of its tables; leave those out")
    if isinstance(shown, Association):
        return association_scene(shown, level)
    if isinstance(shown, Comparison):
        return comparison_scene(shown, level)
    if isinstance(shown, Changes):
        return changes_scene(shown)
    if isinstance(shown, Graph) and not shown.converged.ndim:
        if times is not None:
            raise ValueError("times are for several graphs; leave them out")
        return graph_scene(shown, names)
    if isinstance(shown, Mapping):
        times = list(shown) if times is None else times
        shown = shown.values()
    graphs = list(shown) if hasattr(shown, "__iter__") else []
    if not graphs or not all(isinstance(graph, Graph) for graph in graphs):
        raise TypeError(
            f"cannot explore this {type(shown).__name__}; pass a Graph, one or more in a list, "
            "or a result of associate, compare or find_changes"
        )
    warnings = dict.fromkeys(text for graph in graphs for text in graph.warnings)
    return sequence_scene([frame_of(graph, names) for graph in graphs], times, list(warnings))


def page_of(
    scene: Scene,
    *,
    positions: Any = None,
    color_by: Sequence[Any] | str | None = None,
    legend_title: str | None = None,
    facts: Mapping[str, Sequence[Any]] | None = None,
    title: str | None = None,
    said: Sequence[str] = (),
) -> Page:
    """What a command has `said` takes the place of the scene's own summary."""
    from bokeh.embed import file_html

    from .widgets import make_document

    if said:
        scene = _with_said(scene, said)
    frame = scene.frames[0]
    observed = frame.observed()
    columns = {} if facts is None else {str(name): list(values) for name, values in facts.items()}
    for name, values in columns.items():
        if len(values) != len(observed):
            raise ValueError(f"facts[{name!r}] has {len(values)} values; pass one for each node")
    place = places_of(scene.network, positions)
    title = title or "A graph"
    document = make_document(
        scene,
        points=np.array([place[name] for name in frame.names]).reshape(-1, 2),
        colourings=_colourings(scene, observed, color_by, legend_title, columns),
        facts=[_facts_of(node, columns) for node in range(len(observed))]
        + [""] * len(frame.hidden),
        title=title,
    )
    return Page(file_html(document, "inline", title=title, template=_TEMPLATE))


def _with_said(scene: Scene, said: Sequence[str]) -> Scene:
    warnings = [line.removeprefix(_WARNING) for line in said if line.startswith(_WARNING)]
    unsaid = [text for text in scene.warnings if not any(text[:40] in line for line in warnings)]
    summary = [line for line in said if not line.startswith(_WARNING)]
    return scene._replace(summary=summary, warnings=[*warnings, *unsaid])


def _colourings(
    scene: Scene, observed: list[str], first: Any, title: str | None, columns: dict[str, list[Any]]
) -> dict[str, Colouring]:
    """Those that the page offers, beginning with the caller's."""
    network = scene.network.subgraph(observed)
    offered = {}
    if first is not None:
        chosen = colouring(network, observed, first, title)
        offered[chosen.title or "the given values"] = chosen
    if scene.findings is not None:
        offered.setdefault("finding", scene.findings)
    offered.setdefault("nothing", colouring(network, observed, None, None))
    if "community" not in offered:
        offered["community"] = colouring(network, observed, "community", None)
    for name, values in columns.items():
        colours = colouring(network, observed, values, name)
        coloured = [group for group in colours.groups if group.colour != OTHER]
        if not colours.groups or any(len(group.nodes) > 1 for group in coloured):  # as no names do
            offered.setdefault(name, colours)
    return offered


def _facts_of(node: int, columns: dict[str, list[Any]]) -> str:
    """In brackets, to follow its name."""
    facts = [f"{name}: {values[node]}" for name, values in columns.items() if str(values[node])]
    return f" ({'; '.join(facts)})" if facts else ""
