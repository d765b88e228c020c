"""The edges of a network: their strengths, signs and directions, and a key to them."""

from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from ._colours import EDGE, HIDDEN, NEGATIVE, EdgeScale, Entries, Look

SURE = 0.8  # the chance of a direction from which it gets an arrow
ARROW_AT = 0.6  # of the way along its edge, clear of the nodes and their names


def edge_scale(values: np.ndarray, shown: str, edges: float) -> EdgeScale:
    """For a picture of that many edges. A probability or a frequency is widest at 1."""
    top = 1.0
    if shown == "weight" and len(values):
        top = float(f"{np.quantile(values, 0.97):.2g}") or 1.0
    return EdgeScale(top=top, widest=float(np.clip(45 / max(edges, 1) ** 0.5, 0.5, 2.4)))


def draw_edges(
    axes: Axes, network: nx.Graph, place: dict[str, np.ndarray], hidden: list[str], look: Look
) -> tuple[Entries, Entries]:
    """Stronger edges are thicker and darker. Returns the keys to strengths and to marks."""
    ties = [(place[i], place[j]) for i, j in network.edges(hidden)]
    axes.add_collection(LineCollection(ties, colors=HIDDEN, lw=1, ls="dashed", alpha=0.8))
    edges = [edge for edge in network.edges(data=True) if not {*edge[:2]} & {*hidden}]
    if not edges:
        return [], []
    values = np.array([on_edge.get("shown", on_edge["weight"]) for _, _, on_edge in edges])
    weakest_first = values.argsort(kind="stable")
    edges = [edges[place_in_list] for place_in_list in weakest_first]
    values = values[weakest_first]
    top, widest = look.scale or edge_scale(values, look.shown, len(edges))

    def style(value: Any) -> dict[str, Any]:
        strength = np.minimum(value / top, 1)
        return {"lw": widest * (0.2 + 0.8 * strength), "alpha": 0.15 + 0.65 * strength}

    lines = np.array([(place[i], place[j]) for i, j, _ in edges])
    colours = [NEGATIVE if on_edge.get("sign", 1) < 0 else EDGE for _, _, on_edge in edges]
    axes.add_collection(
        LineCollection(list(lines), colors=colours, capstyle="round", **style(values))
    )
    marks: Entries = []
    if NEGATIVE in colours:
        marks.append((Line2D([], [], color=NEGATIVE, **style(top)), "negative link"))
    directions = np.array([on_edge.get("direction", 0.5) for _, _, on_edge in edges])
    marks += _draw_arrows(axes, lines, directions, colours, size=3 + 2 * widest)

    levels = [top, top / 2, top / 5] if np.ptp(values) or look.shown != "weight" else [values[0]]
    texts = [f"{level:.2g}" for level in levels]
    if values.max() > 1.01 * levels[0]:
        texts[0] += " or more"
    samples = [Line2D([], [], color=EDGE, **style(level)) for level in levels]
    return list(zip(samples, texts, strict=True)), marks


def _draw_arrows(
    axes: Axes, lines: np.ndarray, directions: np.ndarray, colours: list[str], size: float
) -> Entries:
    """A head on each line, `[edges, 2 ends, 2]`, whose direction is sure. Returns its key."""
    is_sure = np.abs(directions - 0.5) > SURE - 0.5
    if not is_sure.any():
        return []
    lines = np.where((directions > 0.5)[:, None, None], lines, lines[:, ::-1])[is_sure]
    along = lines[:, 1] - lines[:, 0]
    heads = lines[:, 0] + ARROW_AT * along
    unit = along / np.linalg.norm(along, axis=1, keepdims=True).clip(1e-300)
    inches = size / 72
    axes.quiver(
        *heads.T,
        *unit.T,
        color=np.array(colours)[is_sure],
        angles="xy",
        pivot="middle",
        units="inches",
        scale=1 / inches,
        width=inches / 5,
        headwidth=4,
        headlength=5,
        headaxislength=4.2,
        zorder=2.5,
    )
    return [
        (Line2D([], [], color=EDGE, marker=">"), "likely direction,"),
        (Line2D([], [], ls=""), "no proof of cause"),
    ]
