"""A labelled picture of one graph."""

import math
from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ._graph import Graph

__all__ = ["draw_graph"]

_MAX_LABELS = 500
_MAX_UNPLACED = 3000  # a force-directed layout of more nodes takes minutes, and shows a blur
_OBSERVED, _HIDDEN = "#1f5fa8", "#d9541e"
_SIDES = ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1))


def draw_graph(
    graph: Graph,
    *,
    names: Sequence[str] | None = None,
    positions: Any = None,
    title: str | None = None,
    axes: Axes | None = None,
) -> Figure:
    """Draw heavier edges thicker, and hidden nodes as hollow diamonds. Save it with `savefig`.

    Args:
        names: One for each node. Up to 500 nodes are labelled.
        positions: `[nodes, 2]`. Without them, the edges decide the layout.
        axes: Where to draw. The default is a new figure, sized for the nodes.
    """
    network = graph._network(names)
    hidden = {node for node, is_hidden in network.nodes(data="hidden") if is_hidden}
    place = _layout(network) if positions is None else _placed(network, positions, hidden)
    points = np.array([place[node] for node in network]).reshape(-1, 2)
    if axes is None:
        side = min(4 + 0.9 * math.sqrt(len(network)), 22)
        width, height = np.ptp(points, axis=0) if len(points) else (1, 1)
        shape = np.clip((height + 1e-300) / (width + 1e-300), 0.5, 1.6) ** 0.5
        axes = Figure(figsize=(side / shape, side * shape), layout="constrained").subplots()

    for is_hidden, colour in ((False, _OBSERVED), (True, _HIDDEN)):
        edges = [
            edge for edge in network.edges(data="weight") if bool(hidden & {*edge[:2]}) == is_hidden
        ]
        if edges:
            weights = np.array([weight for _, _, weight in edges])
            strength = np.minimum(weights / np.quantile(weights, 0.95), 1)
            lines = LineCollection(
                [(place[i], place[j]) for i, j, _ in edges],
                colors=colour,
                linewidths=0.4 + (1.0 if is_hidden else 2.2) * strength,
                linestyles="dashed" if is_hidden else "solid",
            )
            lines.set_alpha(0.2 + 0.5 * strength)
            axes.add_collection(lines)
    marked = np.array([node in hidden for node in network], bool)
    size = float(np.clip(4000 / max(len(network), 1), 2, 40))
    x, y = points.T
    axes.scatter(x[~marked], y[~marked], s=size, c="#12355b", zorder=3)
    axes.scatter(x[marked], y[marked], s=110, c="white", marker="D", ec=_HIDDEN, lw=2, zorder=3)
    axes.set_aspect("equal", "datalim")
    axes.margins(0.09)
    axes.set_axis_off()
    if title:
        axes.set_title(title, parse_math=False)
    figure = axes.get_figure(root=True)
    assert isinstance(figure, Figure)
    if len(network) <= _MAX_LABELS:
        figure.draw_without_rendering()  # fixes where each node falls on the page
        _label(axes, list(network), points, marked, 72 / figure.dpi)
    return figure


def _placed(network: nx.Graph, positions: Any, hidden: set[str]) -> dict[str, np.ndarray]:
    observed = [node for node in network if node not in hidden]
    points = np.asarray(positions, float)
    if points.shape != (len(observed), 2) or not np.isfinite(points).all():
        raise ValueError(f"positions has shape {points.shape}; pass finite [{len(observed)}, 2]")
    place = dict(zip(observed, points, strict=True))
    for node in hidden:
        ties = [tie["weight"] for tie in network[node].values()]
        place[node] = np.average([place[other] for other in network[node]], 0, ties)
    return place


def _layout(network: nx.Graph) -> dict[str, np.ndarray]:
    if len(network) > _MAX_UNPLACED:
        raise ValueError(f"over {_MAX_UNPLACED:,} nodes are too many to lay out; give positions")
    if len(network) > _MAX_LABELS:
        return nx.spring_layout(network, weight=None, seed=0)
    # Separate parts are set a little farther apart than the ends of the longest path.
    hops = {node: dict(row) for node, row in nx.shortest_path_length(network)}
    apart = 1.5 + max((max(row.values()) for row in hops.values()), default=0)
    hops = {node: dict.fromkeys(network, apart) | row for node, row in hops.items()}
    return nx.kamada_kawai_layout(network, hops)


def _label(
    axes: Axes, names: list[str], points: np.ndarray, hidden: np.ndarray, unit: float
) -> None:
    """Put each name on the side of its node where it covers least. Boxes are in points."""
    size = 8 if len(names) <= 60 else 6.5
    centres = axes.transData.transform(points) * unit
    boxes = np.concatenate([centres - 4, centres + 4], 1)
    for name, point, centre, is_hidden in zip(names, points, centres, hidden, strict=True):
        text = " ".join(name.split())
        text = text if len(text) <= 30 else text[:29] + "…"
        half = np.array([0.34 * size * len(text), 0.6 * size])
        offsets = np.array(_SIDES) * (half + (9 if is_hidden else 4.5))
        options = np.concatenate([centre + offsets - half, centre + offsets + half], 1)[:, None]
        low = np.maximum(options[..., :2], boxes[:, :2])
        overlap = np.minimum(options[..., 2:], boxes[:, 2:]) - low
        best = overlap.clip(0).prod(-1).sum(-1).argmin()
        boxes = np.concatenate([boxes, options[best]])
        axes.annotate(
            text,
            tuple(point),
            tuple(offsets[best]),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=size,
            color=_HIDDEN if is_hidden else "black",
            parse_math=False,
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.6},
        ).set_in_layout(False)
