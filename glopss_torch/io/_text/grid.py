"""From rows of cells to a rectangle of numbers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._limits import check_values
from .._options import Options
from .cells import SEPARATOR, Row, decimal_mark, to_numbers
from .rows import SAMPLE, find_roles

_BLOCK = 2**17  # cells converted at once


class Grid(NamedTuple):
    header: list[str] | None
    values: np.ndarray  # [rows, columns]; NaN for gaps and for words
    kinds: np.ndarray  # of each cell
    cell: Callable[[int, int], str]  # as it was written
    words: Callable[[int], pa.Array]  # a whole column that has words, likewise
    row_numbers: Sequence[int]
    notes: list[str]
    remarks: Sequence[str] = ()  # the lines of titles, comments and legends
    times: list[str] | None = (
        None  # the rows' dates, where the file keeps them apart from its cells
    )

    @property
    def names(self) -> list[str]:
        """The header, or else the columns' numbers from 0."""
        return self.header or [str(column) for column in range(self.values.shape[1])]

    def column(self, column: int) -> str:
        """How a message calls it."""
        name = self.header[column] if self.header else ""
        return f"{column + 1} ({name!r})" if name else str(column + 1)

    def rows(self, first: int, end: int, notes: list[str]) -> "Grid":
        """Some of the rows, with further notes."""
        return self._replace(
            values=self.values[first:end],
            kinds=self.kinds[first:end],
            cell=lambda row, column: self.cell(first + row, column),
            words=lambda column: self.words(column)[first:end],
            row_numbers=self.row_numbers[first:end],
            notes=self.notes + notes,
            times=self.times and self.times[first:end],
        )


def make_grid(rows: list[Row], options: Options, delimiter: str, whole: bool = True) -> Grid:
    """From a text's or a sheet's rows. Unless they are the `whole` file, the last are no footer."""
    roles = find_roles(rows, options, delimiter, whole)
    lines = roles.lines
    check_values((len(lines), roles.width))
    parsed = _convert(lines, roles.width, options.decimal, delimiter)

    def cell(row: int, column: int) -> str:
        return lines[row].split(SEPARATOR, column + 1)[column].strip()

    def words(column: int) -> pa.Array:
        return pa.array([cell(row, column) for row in range(len(lines))], pa.string())

    notes = list(roles.notes)
    if parsed.decimal == ",":
        notes.append("read decimal commas; see `decimal`")
    return Grid(
        header=roles.names or None,
        values=parsed.values,
        kinds=parsed.kinds,
        cell=cell,
        words=words,
        row_numbers=roles.numbers,
        notes=notes,
        remarks=roles.remarks,
    )


class _Parsed(NamedTuple):
    values: np.ndarray  # these two are as in `Grid`
    kinds: np.ndarray
    decimal: str  # the mark that they were read with


def _convert(lines: list[str], width: int, decimal: str | None, delimiter: str) -> _Parsed:
    """With the given decimal mark, or else the one that reads more cells."""
    if decimal is not None:
        return _parse(lines, width, decimal)
    if delimiter != ";" and not any("," in line for line in lines):
        return _parse(lines, width, ".")
    # A few rows usually settle it. If they do not, the whole table must.
    for part in (lines[:SAMPLE], lines):
        decimal = decimal_mark(split_cells(part))
        if decimal:
            return _parse(lines, width, decimal)
    with_point = _parse(lines, width, ".")
    with_comma = _parse(lines, width, ",")
    differ = np.nan_to_num(with_point.values) != np.nan_to_num(with_comma.values)
    if not differ.any() or delimiter == ",":
        return with_point
    row, column = np.argwhere(differ)[0]
    cell = lines[row].split(SEPARATOR)[column]
    if delimiter == ";" and "," in cell:
        return with_comma
    if differ[:, differ.any(0)].all() and "." in cell:
        return with_point
    raise ValueError(
        f"{cell!r} in column {column + 1} may be a decimal or thousands; set `decimal`"
    )


def split_cells(lines: list[str]) -> pa.Array:
    """All their cells, row after row."""
    return pc.split_pattern(pa.array(lines, pa.string()), SEPARATOR).flatten()


def _parse(lines: list[str], width: int, decimal: str) -> _Parsed:
    values = np.empty((len(lines), width))
    kinds = np.zeros((len(lines), width), np.uint8)
    slow = np.zeros(width, bool)  # columns with words or gaps would slow down the rest
    start = 0
    while start < len(lines):
        size = max(1, _BLOCK // width)
        if start == 0:
            size = 20  # a short first block finds the slow columns
        part = slice(start, start + size)
        cells = split_cells(lines[part])
        count = len(lines[part])
        for columns in (~slow, slow):
            if columns.any():
                chosen = cells if columns.all() else cells.filter(np.tile(columns, count))
                numbers, found = to_numbers(chosen, decimal)
                where = slice(None) if columns.all() else columns
                values[part, where] = numbers.reshape(count, -1)
                kinds[part, where] = found.reshape(count, -1)
        slow = kinds[part].any(0)
        start = part.stop
    return _Parsed(values=values, kinds=kinds, decimal=decimal)
