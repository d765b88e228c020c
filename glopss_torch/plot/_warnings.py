"""The warnings that came with a result, under its picture."""

import textwrap
from collections.abc import Sequence
from typing import Any

_MOST = 3
_CHARACTERS_PER_INCH = 15
COLOUR = "#8a2a00"


def add_warnings(figure: Any, warnings: Sequence[str]) -> None:
    """Call it before anything is placed, as it takes space from the axes."""
    if not warnings:
        return
    width = int(_CHARACTERS_PER_INCH * figure.bbox.width / figure.dpi)
    lines = [textwrap.fill(f"Warning: {warning}", width) for warning in warnings[:_MOST]]
    if len(warnings) > _MOST:
        lines.append(f"There are {len(warnings) - _MOST} more warning(s).")
    text = "\n".join(filter(None, [figure.get_supxlabel(), *lines]))
    figure.supxlabel(text, x=0.01, ha="left", fontsize=8.5, color=COLOUR, parse_math=False)
