"""From rows of cells to a rectangle of numbers: its width, its names and its decimal mark."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ._cells import SEPARATOR, Row, decimal_mark, is_marked, is_number, is_value, to_numbers
from ._header import first_row, is_blank, is_header, labels_rows
from ._limits import check_values

_BLOCK = 2**17  # cells converted at once
SAMPLE = 200  # rows that decide the width and the header
COMMENT = re.compile(rf"[ {SEPARATOR}]*(#(?!N/?A\b)|%|//)")


class Grid(NamedTuple):
    header: list[str] | None
    values: np.ndarray  # [rows, columns]; NaN for gaps and for text
    is_text: np.ndarray
    cell: Callable[[int, int], str]  # as it was written
    row_numbers: Sequence[int]
    notes: list[str]


def make_grid(rows: list[Row], header: bool | None, decimal: str | None, delimiter: str) -> Grid:
    comments = {row for row in rows if _is_comment(row)}
    body = [row for row in rows if row not in comments] if comments else rows
    if not body:
        raise ValueError("it is empty; pass a table with a column for each node")
    sample = _sample(body)
    late = sample[len(sample) // 2 :]
    spans = Counter(row.text.count(SEPARATOR) + 1 for row in late)
    span = max(spans, key=lambda width: (spans[width], width))
    width = min(span, max(row.filled for row in late))

    first = first_row(sample, width)
    below = [row.cells() for row in sample if row.number > first.number]
    names = first.cells()
    if first.filled == width - 1 and labels_rows(names, below):  # R leaves out this corner
        names = ["", *names]
    if header is None:
        header = is_header(names, below, f"row {first.number}", "`header` or `no_header`")
    if not header:
        names = _commented_header(rows, first, width)
    width = max(width, len(SEPARATOR.join(names).rstrip(SEPARATOR).split(SEPARATOR)))
    data = body[body.index(first) + header :]
    if not data:
        raise ValueError("it has a header and no data; add a row for each observation")
    if len(names) < width and header:
        raise _ragged(first, len(names), width)
    for row in rows:
        if (
            row.number > first.number
            and row in comments
            and row.filled >= max(width, 2)
            and all(map(is_value, row.cells()[1:]))
        ):
            raise ValueError(f"row {row.number} is both a comment and data; remove it or its mark")

    check_values((len(data), width))
    lines = [_fitted(row, width) for row in data]
    values, is_text, decimal = _convert(lines, width, decimal, delimiter)
    skipped = len(rows) - len(data) - bool(names)
    notes = [f"skipped {skipped} row(s) of title or comments"] * bool(skipped)
    notes += ["read decimal commas"] * (decimal == ",")

    def cell(row: int, column: int) -> str:
        return lines[row].split(SEPARATOR, column + 1)[column].strip()

    return Grid(names[:width] or None, values, is_text, cell, [row.number for row in data], notes)


def _is_comment(row: Row) -> bool:
    if not COMMENT.match(row.text):
        return False
    first, *rest = row.cells()
    return not (is_marked(first) and any(map(is_number, rest)))  # "#DIV/0!" begins with the mark


def _sample(body: list[Row]) -> list[Row]:
    """The first rows, with later ones if a long run of gaps would hide the width."""
    half = SAMPLE // 2
    resume = next((i for i in range(half, len(body)) if not is_blank(body[i])), half)
    return body[:half] + body[resume : resume + half] if resume >= SAMPLE else body[:SAMPLE]


def _commented_header(rows: list[Row], first: Row, width: int) -> list[str]:
    """The names in a comment just above the data, where `numpy.savetxt` puts them."""
    above = [row for row in rows[:SAMPLE] if row.number == first.number - 1]
    if not above or not COMMENT.match(above[0].text):
        return []
    names = above[0].cells()
    if is_marked(names[0]):
        return []
    names[0] = names[0].lstrip("#%/ ")
    names = names[1:] if len(names) > width and not names[0] else names
    return names if len(names) == len(set(names)) == width else []


def _fitted(row: Row, width: int) -> str:
    cells = row.text.count(SEPARATOR) + 1
    if cells == width:
        return row.text
    if cells < width or row.filled > width:
        raise _ragged(row, cells if cells < width else row.filled, width)
    return SEPARATOR.join(row.text.split(SEPARATOR, width)[:width])


def _ragged(row: Row, cells: int, width: int) -> ValueError:
    return ValueError(
        f"row {row.number} has {cells} cell(s) where the table has {width}, from column "
        f"{min(cells, width) + 1} on; mend or remove the row, or set `delimiter`"
    )


def _convert(
    lines: list[str], width: int, decimal: str | None, delimiter: str
) -> tuple[np.ndarray, np.ndarray, str]:
    """The values, which cells are text, and the decimal mark: the one that reads more cells."""
    if decimal is not None:
        return *_parse(lines, width, decimal), decimal
    if delimiter != ";" and not any("," in line for line in lines):
        return *_parse(lines, width, "."), "."
    # A few rows usually settle it. If they do not, the whole table must.
    for part in (lines[:SAMPLE], lines):
        if decimal := decimal_mark(split_cells(part)):
            return *_parse(lines, width, decimal), decimal
    (point, point_text), (comma, comma_text) = (_parse(lines, width, mark) for mark in ".,")
    differ = np.nan_to_num(point) != np.nan_to_num(comma)
    if not differ.any() or delimiter == ",":
        return point, point_text, "."
    row, column = np.argwhere(differ)[0]
    cell = lines[row].split(SEPARATOR)[column]
    if delimiter == ";" and "," in cell:
        return comma, comma_text, ","
    if differ[:, differ.any(0)].all() and "." in cell:
        return point, point_text, "."
    raise ValueError(
        f"{cell!r} in column {column + 1} may be a decimal or thousands; set `decimal`"
    )


def split_cells(lines: list[str]) -> pa.Array:
    return pc.split_pattern(pa.array(lines, pa.string()), SEPARATOR).flatten()


def _parse(lines: list[str], width: int, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    values, is_text = np.empty((len(lines), width)), np.zeros((len(lines), width), bool)
    slow, start = np.zeros(width, bool), 0  # columns with text or gaps would slow down the rest
    while start < len(lines):
        part = slice(start, start + (max(1, _BLOCK // width) if start else 20))
        cells = split_cells(lines[part])
        count = len(lines[part])
        for columns in (~slow, slow):
            if columns.any():
                chosen = cells if columns.all() else cells.filter(np.tile(columns, count))
                numbers, text = to_numbers(chosen, decimal)
                where = slice(None) if columns.all() else columns
                values[part, where], is_text[part, where] = (
                    numbers.reshape(count, -1),
                    text.reshape(count, -1),
                )
        slow, start = is_text[part].any(0), part.stop
    return values, is_text
