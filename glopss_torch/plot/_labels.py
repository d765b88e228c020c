"""As many of the nodes' names as can be read."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from ._colours import shortened

_SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
_OVERHANG = 8  # points by which a name may leave the axes


class Label(NamedTuple):
    name: str
    point: np.ndarray  # in the data's coordinates
    radius: float  # of its node, in points
    colour: str
    priority: float  # the highest chooses its side first, and an infinite one is never left out


def add_labels(axes: Axes, labels: list[Label]) -> None:
    """Put each name, in turn, on a side of its node where it covers nothing, if there is one.

    A box is its left, bottom, right and top, in points.
    """
    if not labels:
        return
    figure: Any = axes.get_figure(root=True)
    figure.draw_without_rendering()  # fixes where each node falls on the page
    points_per_pixel = 72 / figure.dpi
    size = 8.0
    if len(labels) > 70:
        size = 6.5
    if len(labels) > 200:
        size = 5.5
    centres = axes.transData.transform([label.point for label in labels]) * points_per_pixel
    radii = np.array([[label.radius] for label in labels])
    taken = np.hstack([centres - 0.8 * radii, centres + 0.8 * radii])
    frame = np.array(axes.get_window_extent().extents) * points_per_pixel
    chosen = {}
    for place in sorted(range(len(labels)), key=lambda place: -labels[place].priority):
        offsets, boxes = _places(labels[place], centres[place], size)
        is_free = _is_inside(boxes, frame) & ~_overlaps(boxes, taken)
        if is_free.any() or labels[place].priority == math.inf:
            taken = np.vstack([taken, boxes[is_free.argmax()]])
            chosen[place] = offsets[is_free.argmax()]
    for place in sorted(chosen):
        _write(axes, labels[place], chosen[place], size)


def _places(label: Label, centre: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
    """For each side of the node, the name's offset and its box."""
    font = FontProperties(size=size)
    width, _, _ = text_to_path.get_text_width_height_descent(shortened(label.name), font, False)
    half = np.array([0.53 * width + 1, 0.62 * size])
    clearance = np.where(_SIDES.all(1), 0.82, 1.0)[:, None] * label.radius + 0.2
    offsets = _SIDES * (half + clearance)
    return offsets, np.hstack([centre + offsets - half, centre + offsets + half])


def _is_inside(boxes: np.ndarray, frame: np.ndarray) -> np.ndarray:
    clears_start = (boxes[:, :2] >= frame[:2] - _OVERHANG).all(1)
    return clears_start & (boxes[:, 2:] <= frame[2:] + _OVERHANG).all(1)


def _overlaps(boxes: np.ndarray, taken: np.ndarray) -> np.ndarray:
    starts = np.maximum(boxes[:, None, :2], taken[:, :2])
    ends = np.minimum(boxes[:, None, 2:], taken[:, 2:])
    return (ends > starts).all(-1).any(-1)


def _write(axes: Axes, label: Label, offset: np.ndarray, size: float) -> None:
    text = axes.annotate(
        shortened(label.name),
        tuple(label.point),
        tuple(offset),
        textcoords="offset points",
        ha="center",
        va="center",
        fontsize=size,
        color=label.colour,
        parse_math=False,
        bbox={"facecolor": "white", "alpha": 0.65, "linewidth": 0, "pad": 0.3},
    )
    text.set_in_layout(False)
