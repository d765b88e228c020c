"""Pictures of what `associate`, `compare` and `find_changes` found."""

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from .._graph import Graph, labels_of, network_of, with_names, with_weights
from .._statistics.associate import Association
from .._statistics.changes import Change, Changes
from .._statistics.compare import Comparison
from ._colours import PALETTE, Colouring, Look, NodeGroup
from ._layout import layout
from ._network import draw_network
from ._warnings import add_warnings

_LEAST_SHARE_DRAWN = 0.5  # of a group's tables; nearly every pair is an edge in a few of them
_STRONGER = PALETTE[1]
_WEAKER = PALETTE[0]
_PLAIN = "#7d8791"
_BACKBONE = 3  # links of each node
_MOST_DRAWN = 3  # changes whose graphs are drawn


def draw_comparison(
    result: Comparison,
    *,
    level: float = 0.05,
    titles: Sequence[str] = ("first group", "second group"),
    positions: Any = None,
) -> Figure:
    """Draw both group graphs on one layout, with the edges and nodes that differ marked.

    Each shows the edges that at least half of its tables have. A larger difference is thicker.

    Args:
        level: The corrected p-value up to which a difference is marked.
        positions: `[nodes, 2]`. Without them the edges of both groups decide the layout.
    """
    graphs = [_common_edges(graph) for graph in (result.first, result.second)]
    figure = Figure(figsize=(12, 6.2), layout="constrained")
    heights = [1, 0.1 if result.warnings else 0.01]
    body, footer = figure.subfigures(2, height_ratios=heights, squeeze=False).flat
    add_warnings(footer, result.warnings)
    panels = body.subplots(1, 2)
    points = _shared_layout(graphs) if positions is None else np.asarray(positions, float)
    differing = (result.node_p_values <= level).nonzero().view(-1).tolist()
    pairs = (result.edge_p_values <= level).triu(1).nonzero().tolist()
    sizes = result.difference.abs() / result.difference.abs().max()
    for axes, graph, title, side in zip(panels, graphs, titles, (-1, 1), strict=True):
        for i, j in pairs:
            is_stronger = side * float(result.difference[i, j]) > 0
            style = _difference_style(is_stronger) | {"lw": 0.5 + 5 * float(sizes[i, j])}
            axes.plot(*points[[i, j]].T, zorder=2.2, **style)
        _draw(axes, graph, points, marked=differing, title=title)
    key = {
        "edge of most tables; thicker is heavier": Line2D([], [], color=_PLAIN),
        "stronger in this group": Line2D([], [], **_difference_style(True)),
        "weaker in this group": Line2D([], [], **_difference_style(False)),
        "node that differs": Line2D([], [], ls="", marker="s", color=_STRONGER),
    }
    body.legend(list(key.values()), list(key), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(
        f"Whole graph: p = {result.p_value:.2g}. Marked: corrected p ≤ {level:g}, "
        f"for {len(pairs)} edge(s) and {len(differing)} node(s)"
    )
    return figure


def draw_association(
    result: Association, *, level: float = 0.05, positions: Any = None, outcome: str = "the outcome"
) -> Figure:
    """Draw the edges and nodes that go with the outcome, over the strongest mean links.

    Args:
        level: The corrected p-value, and the false discovery rate, up to which an edge is marked.
        positions: `[nodes, 2]`. Without them the mean links decide the layout.
        outcome: What to call it.
    """
    graph = backbone(result)
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    axes = figure.subplots()
    points = _shared_layout([graph]) if positions is None else np.asarray(positions, float)
    is_sure = result.edge_p_values <= level
    sizes = result.effect.abs() / result.effect.nan_to_num().abs().max()
    for i, j in ((result.edge_q_values <= level) | is_sure).triu(1).nonzero().tolist():
        style = _difference_style(bool(result.effect[i, j] > 0))
        style["lw"] = 1 + 4 * float(sizes[i, j]) if is_sure[i, j] else 0.8
        axes.plot(*points[[i, j]].T, zorder=2.2, **style)
    rising = f"rises with {outcome}"
    falling = f"falls with {outcome}"
    if result.groups is not None:
        later = str(result.groups[1]) if len(result.groups) == 2 else "a later group"
        rising = f"higher in {later}"
        falling = f"lower in {later}"
    key = {
        "strong mean link": Line2D([], [], color=_PLAIN),
        rising: Line2D([], [], **_difference_style(True)),
        falling: Line2D([], [], **_difference_style(False)),
        "thin: by false discovery rate only": Line2D([], [], color=_STRONGER, lw=0.8),
        "node that is associated": Line2D([], [], ls="", marker="s", color=_STRONGER),
    }
    legend = figure.legend(
        list(key.values()), list(key), loc="outside lower center", ncols=3, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    nodes = (result.node_p_values <= level).nonzero().view(-1).tolist()
    title = (
        f"The graph against {outcome}: p = {result.p_value:.2g}. Corrected p ≤ {level:g} for "
        f"{int(is_sure.triu(1).sum())} edge(s) and {len(nodes)} node(s)"
    )
    _draw(axes, graph, points, marked=nodes, title=title)
    return figure


def backbone(result: Association) -> Graph:
    """Each node's few strongest mean links, as a ground for the findings."""
    sizes = result.mean.nan_to_num().abs().cpu()
    is_strong = sizes >= sizes.topk(min(_BACKBONE, len(sizes))).values[:, -1:]
    graph = Graph(sizes * (is_strong | is_strong.T))
    return graph if result.names is None else with_names(graph, result.names)


def draw_changes(changes: Changes, *, positions: Any = None) -> Figure:
    """Draw the evidence over time, and below it the graphs before and after each change.

    Of many changes, the graphs of the three clearest are drawn.

    Args:
        positions: `[nodes, 2]`. Without them the graph before a change decides its layout.
    """
    clearest = sorted(changes, key=lambda change: change.p_value)[:_MOST_DRAWN]
    drawn = [change for change in changes if change in clearest]
    figure = Figure(figsize=(11, 3.2 + 4.3 * len(drawn)), layout="constrained")
    heights = [3.2, *[4.3] * len(drawn)]
    top, *rows = figure.subfigures(len(heights), squeeze=False, height_ratios=heights).ravel()
    _draw_evidence(top.subplots(), changes)
    for row, change in zip(rows, drawn, strict=True):
        assert change.before is not None
        assert change.after is not None
        points = _shared_layout([change.before]) if positions is None else positions
        names = change.before.names or range(change.before.num_nodes)
        marked = [place for place, name in enumerate(names) if name in change.nodes]
        before, after = row.subplots(1, 2)
        _draw(before, change.before, points, marked, title=f"before {_when(change)}")
        _draw(
            after,
            change.after,
            points,
            marked,
            title="after it; squares are the nodes that changed",
        )
    return figure


def _draw_evidence(axes: Axes, changes: Changes) -> None:
    for place, (positions, scores, threshold) in enumerate(changes.evidence):
        colour = PALETTE[0] if place == 0 else _PLAIN
        label = ("whole table", "a part of it, tested again")[place] if place < 2 else None
        axes.plot(positions, scores, color=colour, marker=".", label=label)
        bar = "threshold" if place == 0 else ""
        axes.hlines(threshold, positions[0], positions[-1], color=colour, ls=":", label=bar)
    for place, change in enumerate(changes):
        axes.axvline(change.position, color=_STRONGER, label=None if place else "change")
    axes.set(xlim=(0, changes.length - 1), ylabel="evidence, in deviations\nabove chance")
    axes.set_title(
        f"{len(changes)} change(s) of the graph" if changes else "No change of the graph was found"
    )
    axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    dates = changes.dates
    if dates is None:
        axes.set_xlabel("observation")
        return
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.xaxis.set_major_formatter(
        FuncFormatter(
            lambda place, _: _as_text(dates[int(place)]) if 0 <= place < len(dates) else ""
        )
    )


def _when(change: Change) -> str:
    if change.date is None:
        return f"observation {change.position:,}"
    return _as_text(change.date)


def _as_text(date: Any) -> str:
    return str(date).removesuffix(" 00:00:00")


def _common_edges(graph: Graph) -> Graph:
    assert graph.frequency is not None
    return with_weights(graph, graph.adjacency * (graph.frequency >= _LEAST_SHARE_DRAWN))


def _shared_layout(graphs: list[Graph]) -> np.ndarray:
    """`[nodes, 2]`, from the edges of all the graphs."""
    union = nx.compose_all([network_of(graph, None) for graph in graphs])
    place = layout(union)
    return np.array([place[name] for name in labels_of(graphs[0], None)])


def _difference_style(is_stronger: bool) -> dict[str, Any]:
    if is_stronger:
        return {"color": _STRONGER, "lw": 3}
    return {"color": _WEAKER, "lw": 2, "ls": (0, (2, 1.5))}


def _draw(axes: Axes, graph: Graph, points: Any, marked: list[int], title: str) -> None:
    network = network_of(graph, None)
    others = [node for node in range(len(network)) if node not in marked]
    groups = [NodeGroup("", others, _PLAIN, "o"), NodeGroup("", marked, _STRONGER, "s")]
    look = Look(shown="weight", title=title, labels=True, legend=False)
    draw_network(network, list(network), points, Colouring(groups, None, None), look, axes)
