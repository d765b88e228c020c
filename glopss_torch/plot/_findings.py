"""Pictures of what `associate`, `compare` and `find_changes` found."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from .._graph import Graph, network_of
from .._statistics.associate import Association
from .._statistics.changes import Change, Changes
from .._statistics.compare import Comparison
from ._colours import GROUND, PALETTE, STRONGER, WEAKER, Colouring, EdgeScale, Look, NodeGroup
from ._edges import edge_scale
from ._grounds import SHARE_OF_A_GROUP, as_text, backbone, common_edges, shared_layout, stretches
from ._network import draw_network
from ._warnings import add_warnings

_CLEAR_CHANGE = 0.75  # of an edge's larger weight, from which it counts as lost or gained
_LEAST_CHANGE = 0.25  # of a heavy edge's weight; light edges come and go by chance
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
    graphs = [common_edges(graph, SHARE_OF_A_GROUP) for graph in (result.first, result.second)]
    figure = Figure(figsize=(12, 6.2), layout="constrained")
    heights = [1, 0.1 if result.warnings else 0.01]
    body, footer = figure.subfigures(2, height_ratios=heights, squeeze=False).flat
    add_warnings(footer, result.warnings)
    panels = body.subplots(1, 2)
    figure.draw_without_rendering()  # so that both have their size, which decides that of a node
    points = shared_layout(graphs, positions)
    differing = (result.node_p_values <= level).nonzero().view(-1).tolist()
    pairs = (result.edge_p_values <= level).triu(1).nonzero().tolist()
    sizes = result.difference.abs() / result.difference.abs().max()
    for axes, graph, title, side in zip(panels, graphs, titles, (-1, 1), strict=True):
        for i, j in pairs:
            is_stronger = side * float(result.difference[i, j]) > 0
            style = _difference_style(is_stronger) | {"lw": 0.5 + 5 * float(sizes[i, j])}
            axes.plot(*points[[i, j]].T, zorder=2.2, **style)
        _draw(axes, graph, points, marked=differing, title=title, scale=_shared_scale(graphs))
    key = {
        "edge of most tables; thicker is heavier": Line2D([], [], color=GROUND),
        "stronger in this group": Line2D([], [], **_difference_style(True)),
        "weaker in this group": Line2D([], [], **_difference_style(False)),
        "node that differs": Line2D([], [], ls="", marker="s", color=STRONGER),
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
    points = shared_layout([graph], positions)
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
        "strong mean link": Line2D([], [], color=GROUND),
        rising: Line2D([], [], **_difference_style(True)),
        falling: Line2D([], [], **_difference_style(False)),
        "thin: by false discovery rate only": Line2D([], [], color=STRONGER, lw=0.8),
        "node that is associated": Line2D([], [], ls="", marker="s", color=STRONGER),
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
    _draw(axes, graph, points, marked=nodes, title=title, scale=None)
    return figure


def draw_changes(changes: Changes, *, positions: Any = None) -> Figure:
    """Draw the evidence over time, and below it the graphs before and after each change.

    Of many changes, the graphs of the three clearest are drawn.

    Args:
        positions: `[nodes, 2]`. Without them the edges of all stretches decide the layout.
    """
    clearest = sorted(changes, key=lambda change: change.p_value)[:_MOST_DRAWN]
    drawn = [change for change in changes if change in clearest]
    figure = Figure(figsize=(11, 3.2 + 4.3 * len(drawn)), layout="constrained")
    heights = [3.2, *[4.3] * len(drawn)]
    top, *rows = figure.subfigures(len(heights), squeeze=False, height_ratios=heights).ravel()
    _draw_evidence(top.subplots(), changes)
    points = shared_layout(stretches(changes), positions)
    for row, change in zip(rows, drawn, strict=True):
        _draw_change(row, change, points)
    return figure


def _draw_change(row: Any, change: Change, points: np.ndarray) -> None:
    """The graphs before and after, with the edges that the changed nodes lose and gain."""
    assert change.before is not None
    assert change.after is not None
    graphs = [change.before, change.after]
    names = change.before.names or range(change.before.num_nodes)
    marked = [place for place, name in enumerate(names) if name in change.nodes]
    before, after = (graph.adjacency.double().numpy(force=True) for graph in graphs)
    is_marked = np.isin(np.arange(len(names)), marked)
    is_changed = np.abs(after - before) > _CLEAR_CHANGE * np.maximum(after, before)
    is_changed &= np.triu(is_marked | is_marked[:, None])
    scale = _shared_scale(graphs)
    is_changed &= np.abs(after - before) > _LEAST_CHANGE * scale.top
    titles = (f"before {_when(change)}", "after it")
    for axes, graph, title, is_later in zip(
        row.subplots(1, 2), graphs, titles, (False, True), strict=True
    ):
        for i, j in np.argwhere(is_changed & ((after > before) == is_later)):
            width = 0.8 + 2.5 * min(abs(after - before)[i, j] / scale.top, 1)
            axes.plot(*points[[i, j]].T, zorder=2.2, **_difference_style(is_later) | {"lw": width})
        _draw(axes, graph, points, marked, title, scale)
    key = {
        "node that changed": Line2D([], [], ls="", marker="s", color=STRONGER),
        "edge that it loses": Line2D([], [], **_difference_style(False)),
        "edge that it gains": Line2D([], [], **_difference_style(True)),
    }
    row.legend(list(key.values()), list(key), loc="outside lower center", ncols=3, frameon=False)


def _draw_evidence(axes: Axes, changes: Changes) -> None:
    for place, (positions, scores, threshold) in enumerate(changes.evidence):
        colour = PALETTE[0] if place == 0 else GROUND
        label = ("whole table", "a part of it, tested again")[place] if place < 2 else None
        axes.plot(positions, scores, color=colour, marker=".", label=label)
        bar = "threshold" if place == 0 else ""
        axes.hlines(threshold, positions[0], positions[-1], color=colour, ls=":", label=bar)
    for place, change in enumerate(changes):
        axes.axvline(change.position, color=STRONGER, label=None if place else "change")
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
            lambda place, _: as_text(dates[int(place)]) if 0 <= place < len(dates) else ""
        )
    )


def _when(change: Change) -> str:
    if change.date is None:
        return f"observation {change.position:,}"
    return as_text(change.date)


def _shared_scale(graphs: list[Graph]) -> EdgeScale:
    weights = np.concatenate([graph.edge_weight.double().numpy(force=True) for graph in graphs])
    return edge_scale(weights, "weight", edges=len(weights) / 2 / len(graphs))


def _difference_style(is_stronger: bool) -> dict[str, Any]:
    if is_stronger:
        return {"color": STRONGER, "lw": 3}
    return {"color": WEAKER, "lw": 2, "ls": (0, (2, 1.5))}


def _draw(
    axes: Axes, graph: Graph, points: Any, marked: list[int], title: str, scale: EdgeScale | None
) -> None:
    network = network_of(graph, None)
    others = [node for node in range(len(network)) if node not in marked]
    groups = [NodeGroup("", others, GROUND, "o"), NodeGroup("", marked, STRONGER, "s")]
    named = [list(network)[node] for node in marked]
    look = Look(shown="weight", title=title, labels=True, legend=False, marked=named, scale=scale)
    draw_network(network, list(network), points, Colouring(groups, None, None), look, axes)
