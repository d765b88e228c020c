"""What stands above and below a table, and rows that are shorter than it."""

import re

from .cells import SEPARATOR, Row, is_date, is_missing, is_number, is_value

_LEAST_SHORT_ROWS = 3


def without_preamble(sample: list[Row], width: int) -> list[Row]:
    """The first rows, from below the last that has numbers and is no part of the table."""
    is_labelled = _has_labels(sample)
    start = 0
    for place, row in enumerate(sample[: len(sample) // 2 + 1]):
        if _heads_wider_table(row, sample[start:place], width):
            return sample[place:]
        if not is_labelled and _is_setting(row, width):
            start = place + 1
        elif row.filled == width and _is_observation(row):
            break
    return sample[start:] or sample


def _heads_wider_table(row: Row, above: list[Row], width: int) -> bool:
    """A header below a smaller table of numbers.

    ```
    month,year
    1,2001
    2,2002
    alder,birch,cedar
    28.7,39.9,34.3
    ```
    """
    is_header = row.filled == width and not any(map(is_value, row.cells()[1:width]))
    has_rows = any(_is_observation(other) for other in above)
    return is_header and has_rows and all(other.filled != width for other in above)


def _is_setting(row: Row, width: int) -> bool:
    """A labelled row of numbers, of another width, above a table that has no labels.

    ```
    SETTINGS,0.0,1.5,3.0,4.5,6.0,7.5
    28.7,39.9,34.3
    ```
    """
    label, *others = row.cells()
    return abs(row.filled - width) > 1 and _is_word(label) and any(map(is_number, others))


def without_footer(rows: list[Row], width: int) -> list[Row]:
    """The rows without the footnotes or the legend below them."""
    if width < 2:
        return rows
    is_labelled = _has_labels(rows[:20])
    end = len(rows)
    while end > 2 and _may_be_footer(rows[end - 1], width, is_labelled):
        end -= 1
    return rows[:end] if _is_legend(rows[end:]) else rows


def _may_be_footer(row: Row, width: int, is_labelled: bool) -> bool:
    """It begins with a word and does not fill the table's width, such as `Made up, 2021`."""
    label, *others = row.cells()[: row.filled]
    if not _is_word(label):
        return False
    if any(map(is_value, others)):
        return row.filled < width and not is_labelled
    return bool(others) or not is_labelled or _is_prose(label)


def _is_legend(rows: list[Row]) -> bool:
    """Most rows are prose, such as `oak: height of the oak (m)`. A second table's are not."""
    prose = sum(any(map(_is_prose, row.cells())) for row in rows)
    with_numbers = sum(any(map(is_number, row.cells())) for row in rows)
    return prose > 0 and prose >= with_numbers


def padded_short_rows(rows: list[Row], width: int, delimiter: str) -> tuple[list[Row], list[str]]:
    """Fill up the rows of a writer that leaves out empty cells at the end, and say so.

    ```
    alder,birch,cedar
    28.7,39.9,34.3
    40.3,42.9
    47.8
    ```

    One or two short rows are more likely damage, and between spaces nothing tells which cell is
    missing. Those are left to be refused, and so is a block of them that may be a second table.
    """
    short = [row for row in rows if row.span < width]
    if len(short) < _LEAST_SHORT_ROWS or len(short) == len(rows) or delimiter == " ":
        return rows, []
    above = rows[rows.index(short[0]) - 1]
    is_set_apart = short == rows[-len(short) :] and short[0].number > above.number + 1
    if is_set_apart or not all(_is_observation(row) or row.filled == 1 for row in short):
        return rows, []
    padded = [row._replace(text=row.text + SEPARATOR * (width - row.span)) for row in rows]
    note = (
        f"{len(short):,} row(s), from row {short[0].number} on, end early; "
        "took their last cells for gaps; see `rows`"
    )
    return padded, [note]


def _is_observation(row: Row) -> bool:
    cells = row.cells()[: row.filled][:50]
    values = sum(is_value(cell) or is_date(cell) for cell in cells)
    return 2 * values >= len(cells) and any(map(is_number, cells))


def _has_labels(rows: list[Row]) -> bool:
    """Whether the later rows begin with words."""
    late = rows[len(rows) // 2 :][:20]
    return 2 * sum(_is_word(row.cells()[0]) for row in late) > len(late)


def _is_word(cell: str) -> bool:
    has_letter = bool(re.search(r"[^\W\d]", cell))
    return has_letter and not (
        is_missing(cell) or is_number(cell) or is_date(cell) or cell[0].isdigit()
    )


def _is_prose(cell: str) -> bool:
    return _is_word(cell) and bool(re.search(r"\w{3}[ :=]|\w ?[:=] ", cell))
