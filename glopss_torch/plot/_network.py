"""Nodes and edges, with a key and as many names as can be read."""

import math
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path

from ._colours import Colouring, Entries, Look, add_legend, shortened
from ._layout import layout

_MAX_LABELS = 500
_EDGE, _HIDDEN = "#44505c", "#D55E00"
_SIDES = ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1))


def draw_network(
    network: nx.Graph,
    observed: list[str],
    positions: Any,
    colours: Colouring,
    look: Look,
    axes: Axes | None,
) -> Axes:
    hidden = [node for node, is_hidden in network.nodes(data="hidden") if is_hidden]
    place = layout(network) if positions is None else _placed(network, positions, observed, hidden)
    points = np.array([place[node] for node in (*observed, *hidden)]).reshape(-1, 2)
    if axes is None:
        side = min(4 + 0.35 * math.sqrt(len(network)), 9.5)
        width, height = np.ptp(points, axis=0) if len(points) else (1, 1)
        legend = 0.9 + 0.08 * min(max(10, *(len(g.label) for g in colours.groups), 0), 30)
        shape = np.clip((height + 1e-300) / (width + 1e-300), 0.4, 1.6) ** 0.5
        axes = Figure(
            figsize=(side / shape + legend, side * shape + 0.3), layout="constrained"
        ).subplots()

    key = _draw_edges(axes, network, place, hidden, look.shown)
    square_inches = axes.bbox.width * axes.bbox.height / axes.figure.dpi**2
    area = float(np.clip(150 * square_inches / max(len(network), 1), 12, 60))
    style: dict[str, Any] = {"s": area, "zorder": 3, "ec": "white", "lw": area / 150}
    for group in colours.groups:
        axes.scatter(*points[group.nodes].T, color=group.colour, marker=group.marker, **style)
    if colours.numbers is not None:
        x, y = points[: len(observed)].T
        dots = axes.scatter(x, y, c=colours.numbers, plotnonfinite=True, **style)
        dots.set_cmap(dots.get_cmap().with_extremes(bad="#b0b0b0"))
        bar = axes.figure.colorbar(dots, ax=axes, location="bottom", shrink=0.4, pad=0.01)
        bar.set_label(colours.title or "", parse_math=False)
    diamond: dict[str, Any] = {"marker": "D", "mfc": "white", "mec": _HIDDEN, "mew": 1.8, "ms": 9}
    axes.plot(*points[len(observed) :].T, ls="", zorder=4, **diamond)
    marks: Entries = [(Line2D([], [], ls="--", color=_HIDDEN, **diamond), "hidden node")] * bool(
        hidden
    )
    add_legend(
        axes, [(colours.title, colours.entries()), (f"edge {look.shown}", key), (None, marks)]
    )
    axes.set_aspect("equal", "datalim")
    axes.margins(0.08 if len(network) <= 100 else 0.03)
    axes.set_axis_off()
    if look.title:  # before the names, as it takes space from the nodes
        axes.set_title(look.title, parse_math=False)
    if look.labels and len(network) <= _MAX_LABELS:
        figure: Any = axes.get_figure(root=True)
        figure.draw_without_rendering()  # fixes where each node falls on the page
        radii = np.array([area**0.5 / 2] * len(observed) + [7] * len(hidden))
        names = [*observed, *hidden]
        # The best-connected nodes choose first.
        order = sorted(
            range(len(names)), key=lambda n: (n < len(observed), -network.degree(names[n]))
        )
        _label(axes, names, points, radii, order, len(observed), 72 / figure.dpi)
    return axes


def _placed(
    network: nx.Graph, positions: Any, observed: list[str], hidden: list[str]
) -> dict[str, np.ndarray]:
    points = np.asarray(positions, float)
    if points.shape != (len(observed), 2) or not np.isfinite(points).all():
        raise ValueError(f"positions has shape {points.shape}; pass finite [{len(observed)}, 2]")
    place = dict(zip(observed, points, strict=True))
    for node in hidden:
        ties = [tie["weight"] for tie in network[node].values()]
        place[node] = np.average([place[other] for other in network[node]], 0, ties)
    return place


def _draw_edges(
    axes: Axes, network: nx.Graph, place: dict[str, np.ndarray], hidden: list[str], shown: str
) -> Entries:
    """Stronger edges are thicker and darker. Returns the key."""
    ties = [(place[i], place[j]) for i, j in network.edges(hidden)]
    axes.add_collection(LineCollection(ties, colors=_HIDDEN, lw=1, ls="dashed", alpha=0.8))
    edges = sorted(
        (edge.get("shown", edge["weight"]), i, j)
        for i, j, edge in network.edges(data=True)
        if i not in hidden and j not in hidden
    )
    if not edges:
        return []
    values = np.array([value for value, _, _ in edges])
    top = float(f"{np.quantile(values, 0.97):.2g}") or 1.0 if shown == "weight" else 1.0
    widest = float(np.clip(45 / len(edges) ** 0.5, 0.5, 2.4))

    def style(value: Any) -> dict[str, Any]:
        strength = np.minimum(value / top, 1)
        return {"lw": widest * (0.2 + 0.8 * strength), "alpha": 0.15 + 0.65 * strength}

    lines = [(place[i], place[j]) for _, i, j in edges]
    axes.add_collection(LineCollection(lines, colors=_EDGE, capstyle="round", **style(values)))
    levels = [top, top / 2, top / 5] if np.ptp(values) or shown != "weight" else [values[0]]
    texts = [f"{level:.2g}" for level in levels]
    if values.max() > 1.01 * levels[0]:
        texts[0] += " or more"
    samples = [Line2D([], [], color=_EDGE, **style(level)) for level in levels]
    return list(zip(samples, texts, strict=True))


def _label(
    axes: Axes,
    names: list[str],
    points: np.ndarray,
    radii: np.ndarray,
    order: list[int],
    observed: int,
    unit: float,
) -> None:
    """Put each name on a side of its node where it covers nothing, if there is one. In points."""
    size = 8 if len(names) <= 70 else 6.5 if len(names) <= 200 else 5.5
    font, centres = FontProperties(size=size), axes.transData.transform(points) * unit
    boxes = np.concatenate([centres - 0.8 * radii[:, None], centres + 0.8 * radii[:, None]], 1)
    frame, offsets = np.array(axes.get_window_extent().extents) * unit, {}
    for node in order:
        width = text_to_path.get_text_width_height_descent(shortened(names[node]), font, False)[0]
        half = np.array([0.53 * width + 1, 0.62 * size])
        steps = np.array(_SIDES) * (
            half + np.where(np.all(_SIDES, 1), 0.82, 1.0)[:, None] * radii[node] + 0.2
        )
        options = np.concatenate([centres[node] + steps - half, centres[node] + steps + half], 1)
        overlap = np.minimum(options[:, None, 2:], boxes[:, 2:]) - np.maximum(
            options[:, None, :2], boxes[:, :2]
        )
        inside = (options[:, :2] >= frame[:2] - 8).all(1) & (options[:, 2:] <= frame[2:] + 8).all(1)
        if (free := inside & ~(overlap > 0).all(-1).any(-1)).any():
            offsets[node], boxes = steps[free.argmax()], np.vstack([boxes, options[free.argmax()]])
    for node, offset in sorted(offsets.items()):
        axes.annotate(
            shortened(names[node]),
            tuple(points[node]),
            tuple(offset),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=size,
            color="black" if node < observed else _HIDDEN,
            parse_math=False,
            bbox={"facecolor": "white", "alpha": 0.65, "linewidth": 0, "pad": 0.3},
        ).set_in_layout(False)
