"""Where to draw each node, from a table of names and coordinates."""

import math
from pathlib import Path

from ._binary import read_xlsx
from ._bulk import text_grid
from ._grid import make_grid
from ._read import reading

_AXES = (("longitude", "latitude"), ("lon", "lat"), ("long", "lat"), ("lng", "lat"), ("x", "y"))


def read_positions(source: str, names: list[str]) -> list[tuple[float, float]]:
    """The names are in the column called "name", or else in the first."""
    path = Path(source)
    with reading(path), path.open("rb") as file:
        if path.suffix.lower() == ".xlsx":
            grid = make_grid(read_xlsx(path, None), True, None, "\t")
        else:
            grid = text_grid(file, True, None, None)
        header = [name.lower() for name in grid.header or ()]
        axes = next((axes for axes in _AXES if set(axes) <= set(header)), None)
        if axes is None:
            raise ValueError("it has no coordinates; call them x and y, or longitude and latitude")
        column = header.index("name") if "name" in header else 0
        values = grid.values[:, [header.index(axis) for axis in axes]].tolist()
        known = {grid.cell(row, column): point for row, point in enumerate(values)}
        for name in names:
            if name not in known or not math.isfinite(sum(known[name])):
                raise ValueError(f"it has no position for {name!r}; add one, or `drop` that node")
    points = [known[name] for name in names]
    # A degree of longitude is shorter than one of latitude.
    latitude = sum(y for _, y in points) / len(points)
    squeeze = 1.0 if axes == ("x", "y") else math.cos(math.radians(latitude))
    return [(x * squeeze, y) for x, y in points]
