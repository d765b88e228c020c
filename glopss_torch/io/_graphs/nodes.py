"""Facts about each node, from a table that has a row for each: where to draw it, and its colour."""

import math
from pathlib import Path

import pyarrow as pa

from .._read import read_records, reading
from .._text.cells import decimal_mark, to_numbers

_AXES = (("longitude", "latitude"), ("lon", "lat"), ("long", "lat"), ("lng", "lat"), ("x", "y"))


def read_column(source: str, names: list[str], column: str) -> list[str]:
    """One column of a file of nodes, in the order of the `names`."""
    with reading(source):
        header, rows = _by_name(source)
        if column.lower() not in header:
            raise ValueError(f"it has no column {column!r}; the columns are {', '.join(header)}")
        return _column(rows, names, column.lower())


def read_facts(source: str, names: list[str]) -> dict[str, list[str]]:
    """Every column but the names and the coordinates, in the order of the `names`."""
    with reading(source):
        header, rows = _by_name(source)
        left_out = {header[_place_of_names(header)], *_axes_in(header)}
        return {column: _column(rows, names, column) for column in header if column not in left_out}


def read_positions(
    source: str, names: list[str], needed: bool = True
) -> list[tuple[float, float]] | None:
    """At their true aspect. None if there are no coordinates, and they are not `needed`."""
    with reading(source):
        header, rows = _by_name(source)
        axes = _axes_in(header)
        if not axes:
            if not needed:
                return None
            raise ValueError("it has no coordinates; call them x and y, or longitude and latitude")
        cells = pa.array([rows.get(name, {}).get(axis, "") for name in names for axis in axes])
        points = to_numbers(cells, decimal_mark(cells) or ".")[0].reshape(-1, 2).tolist()
        for name, point in zip(names, points, strict=True):
            if not math.isfinite(sum(point)):
                raise ValueError(f"it has no position for {name!r}; add one, or `drop` that node")
    # A degree of longitude is shorter than one of latitude.
    latitude = sum(y for _, y in points) / len(points)
    squeeze = 1.0 if axes == ("x", "y") else math.cos(math.radians(latitude))
    return [(x * squeeze, y) for x, y in points]


def read_names(source: str, names: list[str]) -> list[str]:
    """For nodes that are only numbered, the names in a file that has a row for each, in order."""
    with reading(source):
        _, rows = _by_name(source)
    is_numbered = names == [str(number) for number in range(len(names))]
    if is_numbered and len(rows) == len(names) and rows.keys() != set(names):
        return list(rows)
    return names


def _by_name(source: str) -> tuple[list[str], dict[str, dict[str, str]]]:
    """The header in lower case, and each node's cells by their columns."""
    first, *rows = read_records(Path(source)) or [[""]]
    header = [name.lower() for name in first]
    place = _place_of_names(header)
    return header, {row[place]: dict(zip(header, row, strict=False)) for row in rows if row[place:]}


def _place_of_names(header: list[str]) -> int:
    """That of the column called "name", or else of the first."""
    return header.index("name") if "name" in header else 0


def _axes_in(header: list[str]) -> tuple[str, ...]:
    """The two columns of coordinates, or none."""
    return next((axes for axes in _AXES if set(axes) <= set(header)), ())


def _column(rows: dict[str, dict[str, str]], names: list[str], column: str) -> list[str]:
    if not any(name in rows for name in names):
        raise ValueError("it names none of the nodes; call the column of their names 'name'")
    return [rows.get(name, {}).get(column, "") for name in names]
