"""The weights as a matrix, ordered so that similar nodes stand side by side."""

from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import leaves_list, linkage

from ._colours import Colouring, Look, add_legend, shortened
from ._warnings import add_warnings

_MAX_NODES = 5000
_MAX_LABELS = 110
_BEST_ORDER_UP_TO = 500


def draw_matrix(
    network: nx.Graph, nodes: list[str], colours: Colouring, look: Look, axes: Axes | None
) -> Axes:
    """Draw on the `axes`, or on those of a new figure, and return them."""
    if not 0 < len(nodes) <= _MAX_NODES:
        raise ValueError(f"a matrix shows 1 to {_MAX_NODES:,} nodes; draw a part of the graph")
    shown = look.shown
    values = nx.to_numpy_array(network, nodes, weight="weight" if shown == "weight" else "shown")
    groups = [np.array(group.nodes) for group in colours.groups] or [np.arange(len(nodes))]
    order = np.concatenate([group[_ordered(values[np.ix_(group, group)])] for group in groups])
    if colours.numbers is not None:
        order = colours.numbers.argsort(kind="stable")
    if axes is None:
        side = float(np.clip(3 + 0.075 * len(nodes), 5, 10))
        width = side
        if colours.entries():
            width += 1.5  # for the legend
        axes = Figure(figsize=(width, side + 0.8), layout="constrained").subplots()
    add_warnings(axes.figure, look.warnings)

    top = np.quantile(values[values > 0], 0.97) if shown == "weight" and values.any() else 1.0
    is_negative = nx.to_numpy_array(network, nodes, weight="sign") < 0
    is_signed = bool(is_negative.any())
    image = axes.imshow(
        np.where(is_negative, -values, values)[np.ix_(order, order)],
        cmap="RdBu" if is_signed else "Blues",
        vmin=-top if is_signed else 0,
        vmax=top,
        interpolation="nearest" if len(nodes) < 700 else "auto",
    )
    extend = "neither"
    if values.max() > top:
        extend = "both" if is_signed else "max"
    axes.figure.colorbar(
        image,
        ax=axes,
        location="bottom",
        shrink=0.4,
        pad=0.02,
        extend=extend,
        label=f"edge {shown}, red for a negative link" if is_signed else f"edge {shown}",
    )
    named = look.labels and len(nodes) <= _MAX_LABELS
    labels = [shortened(nodes[node]) for node in order] if named else []
    text: dict[str, Any] = {"fontsize": min(8, 560 / max(len(nodes), 1)), "parse_math": False}
    axes.set_xticks(range(len(labels)), labels, rotation=90, **text)
    axes.set_yticks(range(len(labels)), labels, **text)
    axes.set_title(look.title or axes.get_title(), parse_math=False)
    axes.tick_params(length=0)
    if colours.entries():
        _outline_groups(axes, colours)
    add_legend(axes, [(colours.title, colours.entries())])
    return axes


def _outline_groups(axes: Axes, colours: Colouring) -> None:
    start = -0.5
    for group in colours.groups:
        end = start + len(group.nodes)
        axes.plot(
            [start, end, end, start, start],
            [start, start, end, end, start],
            color=group.colour,
            lw=1.2,
            marker=group.marker,
            markevery=[1],
            clip_on=False,
            scalex=False,
            scaley=False,
        )
        start = end


def _ordered(values: np.ndarray) -> np.ndarray:
    if len(values) < 3:
        return np.arange(len(values))
    near = values / (values.max() or 1) + np.eye(len(values))
    near = near @ near  # so that sparse rows overlap
    return leaves_list(linkage(near, "average", "cosine", len(values) <= _BEST_ORDER_UP_TO))
