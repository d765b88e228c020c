"""From rows of cells to a rectangle of numbers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ._cells import SEPARATOR, Row, decimal_mark, to_numbers
from ._limits import check_values
from ._options import Options
from ._rows import SAMPLE, find_roles

_BLOCK = 2**17  # cells converted at once


class Grid(NamedTuple):
    header: list[str] | None
    values: np.ndarray  # [rows, columns]; NaN for gaps and for words
    kinds: np.ndarray  # of each cell
    cell: Callable[[int, int], str]  # as it was written
    words: Callable[[int], pa.Array]  # a whole column that has words, likewise
    row_numbers: Sequence[int]
    notes: list[str]

    def column(self, column: int) -> str:
        """How a message calls it."""
        name = self.header[column] if self.header else ""
        return f"{column + 1} ({name!r})" if name else str(column + 1)

    def rows(self, first: int, end: int, notes: list[str]) -> "Grid":
        return Grid(
            self.header,
            self.values[first:end],
            self.kinds[first:end],
            lambda row, column: self.cell(first + row, column),
            lambda column: self.words(column)[first:end],
            self.row_numbers[first:end],
            self.notes + notes,
        )


def make_grid(rows: list[Row], options: Options, delimiter: str, whole: bool = True) -> Grid:
    names, lines, numbers, width, notes = find_roles(rows, options, whole)
    check_values((len(lines), width))
    values, kinds, decimal = _convert(lines, width, options.decimal, delimiter)
    notes += ["read decimal commas; see `decimal`"] * (decimal == ",")

    def cell(row: int, column: int) -> str:
        return lines[row].split(SEPARATOR, column + 1)[column].strip()

    def words(column: int) -> pa.Array:
        return pa.array([cell(row, column) for row in range(len(lines))], pa.string())

    return Grid(names or None, values, kinds, cell, words, numbers, notes)


def _convert(
    lines: list[str], width: int, decimal: str | None, delimiter: str
) -> tuple[np.ndarray, np.ndarray, str]:
    """The values, the kinds of the cells, and the decimal mark: the one that reads more cells."""
    if decimal is not None:
        return *_parse(lines, width, decimal), decimal
    if delimiter != ";" and not any("," in line for line in lines):
        return *_parse(lines, width, "."), "."
    # A few rows usually settle it. If they do not, the whole table must.
    for part in (lines[:SAMPLE], lines):
        if decimal := decimal_mark(split_cells(part)):
            return *_parse(lines, width, decimal), decimal
    (point, point_kinds), (comma, comma_kinds) = (_parse(lines, width, mark) for mark in ".,")
    differ = np.nan_to_num(point) != np.nan_to_num(comma)
    if not differ.any() or delimiter == ",":
        return point, point_kinds, "."
    row, column = np.argwhere(differ)[0]
    cell = lines[row].split(SEPARATOR)[column]
    if delimiter == ";" and "," in cell:
        return comma, comma_kinds, ","
    if differ[:, differ.any(0)].all() and "." in cell:
        return point, point_kinds, "."
    raise ValueError(
        f"{cell!r} in column {column + 1} may be a decimal or thousands; set `decimal`"
    )


def split_cells(lines: list[str]) -> pa.Array:
    return pc.split_pattern(pa.array(lines, pa.string()), SEPARATOR).flatten()


def _parse(lines: list[str], width: int, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    values, kinds = np.empty((len(lines), width)), np.zeros((len(lines), width), np.uint8)
    slow, start = np.zeros(width, bool), 0  # columns with words or gaps would slow down the rest
    while start < len(lines):
        part = slice(start, start + (max(1, _BLOCK // width) if start else 20))
        cells = split_cells(lines[part])
        count = len(lines[part])
        for columns in (~slow, slow):
            if columns.any():
                chosen = cells if columns.all() else cells.filter(np.tile(columns, count))
                numbers, found = to_numbers(chosen, decimal)
                where = slice(None) if columns.all() else columns
                values[part, where], kinds[part, where] = (
                    numbers.reshape(count, -1),
                    found.reshape(count, -1),
                )
        slow, start = kinds[part].any(0), part.stop
    return values, kinds
