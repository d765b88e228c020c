"""The colours of a page's nodes, and its texts as HTML. Whatever a user wrote is escaped here."""

import math
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize, to_hex

from .._colours import EDGE, GROUND, HIDDEN, NEGATIVE, OTHER, STRONGER, WEAKER, Colouring
from .._edges import SURE
from .._warnings import COLOUR
from .scene import Scene

# For each of Matplotlib's markers: Bokeh's, the turn that it needs, and a character like it.
_SHAPES = {
    "o": ("circle", 0, "●"),
    "s": ("square", 0, "■"),
    "^": ("triangle", 0, "▲"),
    "v": ("inverted_triangle", 0, "▼"),
    "P": ("plus", 0, "✚"),
    "<": ("triangle", math.pi / 2, "◀"),
    "X": ("plus", math.pi / 4, "✖"),
    ">": ("triangle", -math.pi / 2, "▶"),
    "p": ("hex", 0, "⬢"),
}
_STOPS = 5  # of a scale of numbers, in the legend


def node_styles(colours: Colouring, observed: int, hidden: int) -> dict[str, Any]:
    """Each node's `colour`, `marker` and `angle`, and their `legend`."""
    colour = [OTHER] * observed + ["white"] * hidden
    marker = ["circle"] * observed + ["diamond"] * hidden
    angle = [0.0] * (observed + hidden)
    rows = []
    for group in colours.groups:
        shape, turn, character = _SHAPES[group.marker]
        for node in group.nodes:
            colour[node] = group.colour
            marker[node] = shape
            angle[node] = turn
        if group.label:
            rows.append(_row(character, group.colour, f"{group.label} ({len(group.nodes):,})"))
    if colours.numbers is not None:
        scale = Normalize(np.nanmin(colours.numbers), np.nanmax(colours.numbers))
        shades = colormaps["viridis"].with_extremes(bad=OTHER)
        colour[:observed] = map(to_hex, shades(scale(colours.numbers)))
        for share in np.linspace(1, 0, _STOPS):
            rows.append(_row("●", to_hex(shades(share)), f"{scale.inverse(share):.4g}"))
    if hidden:
        rows.append(_row("◇", HIDDEN, "hidden node"))
    return {"colour": colour, "marker": marker, "angle": angle, "legend": "".join(rows)}


def edge_legend(scene: Scene, edges: dict[str, np.ndarray], drawn: str) -> str:
    """What the colours and marks of the edges mean. `drawn` names the value behind their width."""
    if scene.effects is not None:
        rows = [
            _row("━", STRONGER, scene.effects[0]),
            _row("━", WEAKER, scene.effects[1]),
            _row("─", GROUND, "a strong link, which only places the nodes"),
            "<div>A thicker edge has a larger effect.</div>",
            "<div>The p-value is corrected for testing all pairs.</div>",
        ]
        if "q-value" in edges:
            rows.append("<div>The q-value is the false discovery rate.</div>")
        return _heading("Edges") + "".join(rows)
    rows = [_row("━", EDGE, f"thicker for a higher {drawn}")]
    if (edges.get("sign", np.ones(1)) < 0).any():
        rows.append(_row("━", NEGATIVE, "negative link"))
    if (np.abs(edges.get("direction", np.zeros(0)) - 0.5) > SURE - 0.5).any():
        rows.append(_row("►", EDGE, "likely direction; no proof of cause"))
    if scene.frames[0].hidden:
        rows.append(_row("━", HIDDEN, "tie of a hidden node"))
    return _heading("Edges") + "".join(rows)


def summary(lines: Sequence[str]) -> str:
    return _heading("Summary") + "".join(
        f"<div style='margin-bottom: 4px'>{escape(line)}</div>" for line in lines
    )


def banner(title: str, warnings: Sequence[str]) -> str:
    """The title, and every warning under it."""
    lines = "".join(f"<div><b>Warning:</b> {escape(warning)}</div>" for warning in warnings)
    return (
        f"<div style='font-size: 18px; font-weight: bold'>{escape(title)}</div>"
        f"<div style='color: {COLOUR}; max-height: 78px; overflow-y: auto'>{lines}</div>"
    )


def _heading(text: str) -> str:
    return f"<div style='font-weight: bold; margin: 4px 0'>{text}</div>"


def _row(character: str, colour: str, text: str) -> str:
    mark = f"<span style='color: {colour}; display: inline-block; width: 1.4em'>{character}</span>"
    return f"<div>{mark}{escape(text)}</div>"
