"""A graph as nodes and edges, with a key."""

import math
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ._colours import HIDDEN, Colouring, Entries, Look, add_legend
from ._edges import draw_edges
from ._labels import Label, add_labels
from ._layout import places_of
from ._warnings import add_warnings

_MAX_LABELS = 500
_DIAMOND: dict[str, Any] = {"marker": "D", "mfc": "white", "mec": HIDDEN, "mew": 1.8, "ms": 9}


def draw_network(
    network: nx.Graph,
    observed: list[str],
    positions: Any,
    colours: Colouring,
    look: Look,
    axes: Axes | None,
) -> Axes:
    """Draw on the `axes`, or on those of a new figure, and return them."""
    hidden = [node for node, is_hidden in network.nodes(data="hidden") if is_hidden]
    place = places_of(network, positions)
    points = np.array([place[node] for node in (*observed, *hidden)]).reshape(-1, 2)
    if axes is None:
        axes = _new_axes(points, colours)
    add_warnings(axes.figure, look.warnings)
    square_inches = axes.bbox.width * axes.bbox.height / axes.figure.dpi**2
    area = float(np.clip(150 * square_inches / max(len(network), 1), 12, 60))

    strengths, marks = draw_edges(axes, network, place, hidden, look)
    _draw_nodes(axes, points[: len(observed)], colours, area)
    axes.plot(*points[len(observed) :].T, ls="", zorder=4, **_DIAMOND)
    if hidden:
        marks.append((Line2D([], [], ls="--", color=HIDDEN, **_DIAMOND), "hidden node"))
    sections: list[tuple[str | None, Entries]] = [
        (colours.title, colours.entries()),
        (f"edge {look.shown}", strengths),
        (None, marks),
    ]
    if look.legend:
        add_legend(axes, sections)
    axes.set_aspect("equal", "datalim")
    axes.margins(0.08 if len(network) <= 100 else 0.03)
    axes.set_axis_off()
    if look.title:  # before the names, as it takes space from the nodes
        axes.set_title(look.title, parse_math=False)
    if look.labels:
        # Hidden and marked nodes choose their side first, and then the best connected.
        priorities = dict.fromkeys(look.marked, math.inf)
        if len(network) <= _MAX_LABELS:
            priorities = dict(network.degree(observed)) | priorities
        labels = [
            Label(node, place[node], area**0.5 / 2, colour="black", priority=priority)
            for node, priority in priorities.items()
        ]
        labels += [
            Label(node, place[node], radius=7, colour=HIDDEN, priority=math.inf) for node in hidden
        ]
        add_labels(axes, labels)
    return axes


def _new_axes(points: np.ndarray, colours: Colouring) -> Axes:
    """In a figure of the nodes' shape, with room for the legend."""
    side = min(4 + 0.35 * math.sqrt(len(points)), 9.5)
    width, height = np.ptp(points, axis=0) if len(points) else (1, 1)
    longest_label = max([10, *(len(group.label) for group in colours.groups)])
    legend = 0.9 + 0.08 * min(longest_label, 30)
    shape = np.clip((height + 1e-300) / (width + 1e-300), 0.4, 1.6) ** 0.5
    return Figure(
        figsize=(side / shape + legend, side * shape + 0.3), layout="constrained"
    ).subplots()


def _draw_nodes(axes: Axes, points: np.ndarray, colours: Colouring, area: float) -> None:
    style: dict[str, Any] = {"s": area, "zorder": 3, "ec": "white", "lw": area / 150}
    for group in colours.groups:
        axes.scatter(*points[group.nodes].T, color=group.colour, marker=group.marker, **style)
    if colours.numbers is not None:
        x, y = points.T
        dots = axes.scatter(x, y, c=colours.numbers, plotnonfinite=True, **style)
        dots.set_cmap(dots.get_cmap().with_extremes(bad="#b0b0b0"))
        bar = axes.figure.colorbar(dots, ax=axes, location="bottom", shrink=0.4, pad=0.01)
        bar.set_label(colours.title or "", parse_math=False)
