"""Whether a row, or a column, holds names or data."""

import re

import numpy as np
import pyarrow as pa

from ._cells import (
    decimal_mark,
    has_sign,
    is_date,
    is_marked,
    is_missing,
    is_number,
    is_value,
    to_numbers,
)


def is_header(first: list[str], below: list[list[str]], place: str, remedy: str) -> bool:
    """Whether the cells of `first` name those `below` them, and are no data themselves."""
    # "5%" is a name above plain numbers.
    signed = {j for row in below[:9] for j, cell in enumerate(row[:50]) if has_sign(cell)}
    first = [f"x{j}" if has_sign(cell) and not signed else cell for j, cell in enumerate(first)]
    named = _reads_as_names(first, below, place, remedy)
    if named and may_be_data(first, below):
        raise ValueError(f"{place} may hold names or faulty data; mend it, or say so with {remedy}")
    return named


def may_be_data(cells: list[str], below: list[list[str]]) -> bool:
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
    whole = all(re.fullmatch(r"[0-9]{1,30}", first[j]) for j in numbers)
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
