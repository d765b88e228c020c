"""Tell the title, the header and the first observation of a table apart."""

import re

import numpy as np
import pyarrow as pa

from ._cells import (
    Row,
    decimal_mark,
    is_date,
    is_marked,
    is_missing,
    is_number,
    is_value,
    to_numbers,
)


def is_header(first: list[str], below: list[list[str]], place: str, remedy: str) -> bool:
    """Whether the cells of `first` name those `below` them, and are no data themselves."""
    named = _reads_as_names(first, below, place, remedy)
    if named and _may_be_data(first, below):
        raise ValueError(f"{place} may hold names or faulty data; mend it, or say so with {remedy}")
    return named


def _may_be_data(cells: list[str], below: list[list[str]]) -> bool:
    """Whether words have a date like the rows below, or are numbers with marks on them."""
    if cells and below and is_date(cells[0]) and is_date(below[0][0]):
        return True
    return any(map(is_marked, cells)) and all(is_value(c) or is_marked(c) for c in cells[1:])


def _reads_as_names(first: list[str], below: list[list[str]], place: str, remedy: str) -> bool:
    if first and not any(map(is_value, first)):
        return True
    columns = [
        [row[j] for row in below if j < len(row) and not is_missing(row[j])]
        for j in range(len(first))
    ]
    numeric = [
        j for j, cells in enumerate(columns) if 2 * sum(map(is_number, cells[:9])) > len(cells[:9])
    ]
    words = [j for j in numeric if not is_value(first[j])]
    numbers = [j for j in numeric if is_number(first[j])]
    if not numeric:
        return not all(map(is_value, first))
    whole = all(re.fullmatch(r"[0-9]+", first[j]) for j in numbers)
    distinct = len({first[j] for j in numbers}) == len(numbers)
    if words:  # or else a slip in the first row of data
        return (
            len(words) >= len(numbers)
            or words == [0]
            or (whole and distinct and _fractional(columns, numbers))
        )
    if (
        columns[0]
        and 0 not in numeric
        and (not first[0] or is_date(columns[0][0]) != is_date(first[0]))
    ):
        return True
    if not (whole and distinct and len(numbers) > 1):
        return False
    names = [int(first[j]) for j in numbers]
    counts_up = names[0] <= 1 and names == list(range(names[0], names[0] + len(names)))
    fractional = _fractional(columns, numbers)
    cells = [pa.array(columns[j], pa.string()) for j in numbers]
    sizes = [np.abs(to_numbers(each, decimal_mark(each) or ".")[0]) for each in cells]
    apart = all(
        name > 10 * np.nan_to_num(size).max() for name, size in zip(names, sizes, strict=True)
    )
    if (apart and (fractional or len(below) > 2)) or (counts_up and (fractional or len(names) > 4)):
        return True
    if (
        fractional
        and len(names) > 3
        and not any(re.fullmatch(r"[0-9]+", cell) for j in numbers for cell in columns[j])
    ):
        return True
    if fractional:
        raise ValueError(f"{place} may hold numeric names or data; say which with {remedy}")
    return False


def _fractional(columns: list[list[str]], chosen: list[int]) -> bool:
    cells = [cell for j in chosen for cell in columns[j][:20]]
    return sum(bool(re.search(r"[.,][0-9]", cell)) for cell in cells) > 0.7 * len(cells)


def first_row(rows: list[Row], width: int) -> Row:
    """Where the header or the data begin, below any title."""
    for index, row in enumerate(rows[:-1]):
        later = _past_gaps(rows[index + 1 :], width)
        if _begins_data(row, later[0], width):
            return row
        # Of two rows of words, the second is the header unless it repeats itself, as units do.
        names = later[0].cells()[: later[0].filled]
        is_title = (
            len(set(names)) == len(names)
            and not _mostly_values(names)
            and not _may_be_data(names, [below.cells() for below in later[1:2]])
        )
        if not is_title and (row.filled >= width - 1 > 1 or row.filled == width):
            return row
    return rows[-1] if _mostly_values(rows[-1].cells()) else rows[0]


def is_blank(row: Row) -> bool:
    """Whether a row holds nothing past its first cell, which may be a date or a label."""
    return all(map(is_missing, row.cells()[1:]))


def _past_gaps(rows: list[Row], width: int) -> list[Row]:
    """The rows without their leading blank observations, such as differencing leaves."""
    for index, row in enumerate(rows):
        if len(row.cells()) < width or not is_blank(row):
            ours, theirs = rows[0].cells()[0], row.cells()[0]
            alike = all(kind(ours) == kind(theirs) for kind in (is_value, is_date))
            return rows[index:] if alike else rows
    return rows


def _begins_data(row: Row, after: Row, width: int) -> bool:
    label, *rest = cells = row.cells()
    if not _mostly_values(cells[: row.filled]):
        return False
    if row.filled >= width or all(map(is_value, cells)):
        return True
    # It ends in gaps, as a padded title does too: "Rate,100,,".
    return (
        len(cells) >= width
        and all(map(is_value, rest))
        and _mostly_values(after.cells())
        and (is_date(label) or row.filled > 2)
    )


def _mostly_values(cells: list[str]) -> bool:
    cells = cells[:50]
    values = sum(is_value(cell) or is_date(cell) for cell in cells)
    return 2 * values >= len(cells) and any(map(is_number, cells))


def labels_rows(names: list[str], below: list[list[str]]) -> bool:
    labels = [row[0] for row in below]
    counted = labels == [str(number + 1) for number in range(len(labels))]
    short = all(len(names) < len(row) for row in below)
    return short and not all(map(is_value, names)) and (counted or not any(map(is_value, labels)))
