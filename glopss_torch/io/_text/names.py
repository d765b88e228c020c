"""Whether a row, or a column, holds names or data."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from .cells import (
    decimal_mark,
    has_sign,
    is_date,
    is_marked,
    is_missing,
    is_number,
    is_value,
    to_numbers,
)


class _Column(NamedTuple):
    top: str  # the cell that may be a name
    cells: list[str]  # those below it, without the gaps

    @property
    def is_numeric(self) -> bool:
        return 2 * sum(map(is_number, self.cells[:9])) > len(self.cells[:9])


def is_header(first: list[str], below: list[list[str]], place: str, remedy: str) -> bool:
    """Whether the cells of `first` name those `below` them, and are no data themselves."""
    # "5%" is a name above plain numbers.
    sample = (cell for row in below[:9] for cell in row[:50])
    if any(map(has_sign, first)) and not any(map(has_sign, sample)):
        first = [f"x{j}" if has_sign(cell) else cell for j, cell in enumerate(first)]
    is_named = _reads_as_names(first, below)
    if is_named is None:
        raise ValueError(f"{place} may hold numeric names or data; say which with {remedy}")
    if is_named and may_be_data(first, below):
        raise ValueError(f"{place} may hold names or faulty data; mend it, or say so with {remedy}")
    return is_named


def may_be_data(cells: list[str], below: list[list[str]]) -> bool:
    """Whether words have a date like the rows below, or are numbers with marks on them."""
    if cells and below and is_date(cells[0]) and is_date(below[0][0]):
        return True
    return any(map(is_marked, cells)) and all(is_value(c) or is_marked(c) for c in cells[1:])


def _reads_as_names(first: list[str], below: list[list[str]]) -> bool | None:
    """None if it cannot be told."""
    if first and not any(map(is_value, first)):
        return True
    columns = [_column(top, j, below) for j, top in enumerate(first)]
    numeric = [column for column in columns if column.is_numeric]
    if not numeric:
        return not all(map(is_value, first))
    under_numbers = [column for column in numeric if is_number(column.top)]
    if not all(is_value(column.top) for column in numeric):
        return _has_words_above_numbers(columns, under_numbers)
    if _has_corner(columns[0]):
        return True
    return _are_numeric_names(under_numbers, rows=len(below))


def _column(top: str, place: int, below: list[list[str]]) -> _Column:
    cells = [row[place] for row in below if place < len(row)]
    return _Column(top, [cell for cell in cells if not is_missing(cell)])


def _has_words_above_numbers(columns: list[_Column], under_numbers: list[_Column]) -> bool:
    """`alder,birch,7` and `time,101,102` are names. `28.7,oops,34.3` is data with a slip."""
    words = [
        j for j, column in enumerate(columns) if column.is_numeric and not is_value(column.top)
    ]
    if len(words) >= len(under_numbers) or words == [0]:
        return True
    return _are_distinct_integers(under_numbers) and _have_fractions(under_numbers)


def _has_corner(column: _Column) -> bool:
    """Above the labels or the dates there is nothing, or a word.

    ```
    ,101,102
    2021-01-04,28.7,39.9
    ```
    """
    if not column.cells or column.is_numeric:
        return False
    return not column.top or is_date(column.cells[0]) != is_date(column.top)


def _are_numeric_names(columns: list[_Column], rows: int) -> bool | None:
    """For a first row of nothing but numbers. None if it cannot be told."""
    if len(columns) < 2 or not _are_distinct_integers(columns):
        return False
    have_fractions = _have_fractions(columns)
    if _are_far_larger(columns) and (have_fractions or rows > 2):
        return True
    if _count_up(columns) and (have_fractions or len(columns) > 4):
        return True
    if not have_fractions:
        return False
    return True if _are_the_only_integers(columns) else None


def _are_far_larger(columns: list[_Column]) -> bool:
    """Identifiers of sensors above their readings: `773869,767541` above `64.4,67.6`."""
    for column in columns:
        cells = pa.array(column.cells, pa.string())
        values, _ = to_numbers(cells, decimal_mark(cells) or ".")
        if int(column.top) <= 10 * np.abs(np.nan_to_num(values)).max():
            return False
    return True


def _count_up(columns: list[_Column]) -> bool:
    """What pandas writes above a bare array: `0,1,2,3`."""
    names = [int(column.top) for column in columns]
    return names[0] <= 1 and names == list(range(names[0], names[0] + len(names)))


def _are_the_only_integers(columns: list[_Column]) -> bool:
    """Four or more, above cells that all have decimals: `12,7,40,33` above `28.0,39.9,...`."""
    below = (cell for column in columns for cell in column.cells)
    return len(columns) > 3 and not any(re.fullmatch(r"[0-9]+", cell) for cell in below)


def _are_distinct_integers(columns: list[_Column]) -> bool:
    tops = [column.top for column in columns]
    return all(re.fullmatch(r"[0-9]{1,30}", top) for top in tops) and len(set(tops)) == len(tops)


def _have_fractions(columns: list[_Column]) -> bool:
    cells = [cell for column in columns for cell in column.cells[:20]]
    return sum(bool(re.search(r"[.,][0-9]", cell)) for cell in cells) > 0.7 * len(cells)
