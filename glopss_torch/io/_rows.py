"""The role of each row of a text or a sheet: comment, title, header or observation."""

import re
from collections import Counter
from itertools import takewhile
from typing import NamedTuple

from ._cells import SEPARATOR, Row, is_date, is_marked, is_missing, is_number, is_unit, is_value
from ._names import is_header, may_be_data
from ._options import Options

SAMPLE = 200  # rows that decide the width and the header
COMMENT = re.compile(rf"[ {SEPARATOR}]*(#(?!N/?A\b)|%|//|![A-Za-z ])")
_MAX_HEADER_ROWS = 12


class Roles(NamedTuple):
    names: list[str]  # empty if there are none
    lines: list[str]  # the observations, each of `width` cells
    numbers: list[int]  # their places in the file
    width: int
    notes: list[str]


def find_roles(rows: list[Row], options: Options, whole: bool = True) -> Roles:
    """Unless the rows are the `whole` file, the last of them are no footer."""
    first_wanted, last_wanted = options.rows or (0, rows[-1].number if rows else 0)
    rows = [row for row in rows if row.number <= last_wanted]
    comments = {row for row in rows if _is_comment(row)}
    body = [row for row in rows if row not in comments] if comments else rows
    if not body:
        raise ValueError("it is empty; pass a table with a column for each node")
    sample = _sample(body)
    late = sample[len(sample) // 2 :]
    spans = Counter(row.text.count(SEPARATOR) + 1 for row in late)
    span = max(spans, key=lambda width: (spans[width], width))
    width = min(span, max(row.filled for row in late))

    names, head, notes = _header(rows, sample, width, options)
    width = max(width, len(SEPARATOR.join(names).rstrip(SEPARATOR).split(SEPARATOR)))
    data = [row for row in body if row.number > head and row.number >= first_wanted]
    while whole and width > 1 and len(data) > 2 and _is_footnote(data[-1]):
        data.pop()
    if not data:
        raise ValueError("it has a header and no data; add a row for each observation")
    if 0 < len(names) < width:
        raise _ragged(Row(head, ""), len(names), width)
    for row in sorted(comments):
        is_data = row.filled >= max(width, 2) and all(map(is_value, row.cells()[1:]))
        if is_data and row.number > max(head + (not names), first_wanted):
            raise ValueError(f"row {row.number} is both a comment and data; remove it or its mark")
    if skipped := len(rows) - len(data) - bool(names):
        notes.insert(
            0, f"skipped {skipped} row(s) of title or comments; see `header_row` and `rows`"
        )
    lines = [_fitted(row, width) for row in data]
    return Roles(names[:width], lines, [row.number for row in data], width, notes)


def _header(
    rows: list[Row], sample: list[Row], width: int, options: Options
) -> tuple[list[str], int, list[str]]:
    """The names, the number of the last row above the observations, and what was guessed."""
    if options.header_row is not None:
        if not (chosen := [row for row in rows if row.number == options.header_row]):
            raise ValueError(f"row {options.header_row} is empty; set another `header_row`")
        below = [row for row in sample if row.number > options.header_row]
        more = list(takewhile(lambda row: _is_words(row, width), below))
        return _uncommented(chosen[0], width), (more or chosen)[-1].number, []

    first = _first_row(sample, width)
    below = [row for row in sample if row.number > first.number]
    names, cells = first.cells(), [row.cells() for row in below]
    if corner := first.filled == width - 1 and _labels_rows(names, cells):  # R leaves it out
        names = ["", *names]
    header = options.header
    if header is None:
        header = is_header(names, cells, f"row {first.number}", "`header` or `no_header`")
    above = [row for row in rows[: 2 * SAMPLE] if row.number < first.number][::-1]
    if not header:
        return _commented_header(above, first, width), first.number - 1, []

    higher = takewhile(
        lambda row: row in sample and row.filled >= width - 1 and _is_words(row, width), above
    )
    lower = list(takewhile(lambda row: _is_words(row, width), below))
    lower = lower if len(lower) < min(len(below), _MAX_HEADER_ROWS) else []
    block = [*list(higher)[:_MAX_HEADER_ROWS][::-1], first, *lower]
    if len(block) == 1 or corner or len(names) < width:
        return names, first.number, []
    names, used = _best_names([row.cells() for row in block], width)
    which = " and ".join(str(block[place].number) for place in used)
    return names, block[-1].number, [f"took the names from row {which}; see `header_row`"]


def _best_names(block: list[list[str]], width: int) -> tuple[list[str], list[int]]:
    """Of several rows of words, the lowest that tells the columns apart and holds no units."""
    named = [place for place, cells in enumerate(block) if not _are_units(cells[:width])]
    named = [place for place in named or [0] if any(block[place][1:])] or [0]
    for place in reversed(named):
        cells = block[place][:width]
        if all(cells[1:]) and len(set(cells)) == len(cells):
            return block[place], [place]
    if len(named) == 1:
        return block[named[0]], named
    joined = [""] * width
    for place in named:
        cell = ""
        for column, own in enumerate(block[place][:width]):
            cell = own or (cell if column > 1 and place != named[-1] else "")  # a merged cell
            joined[column] = f"{joined[column]} {cell}".strip()
    return joined, named


def _are_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(is_unit, filled)) > len(filled)


def _is_words(row: Row, width: int) -> bool:
    """Whether a row is as wide as the table, and can be no observation, not even an empty one."""
    cells = row.cells()
    if len(cells) < width or width < 2 or all(map(is_missing, cells[1:])):
        return False
    return not any(is_number(cell) or is_date(cell) or is_marked(cell) for cell in cells)


def _is_footnote(row: Row) -> bool:
    label = row.cells()[0]
    return (
        row.filled == 1
        and not re.match(r"[\d\W]", label)
        and bool(re.search(r"\w{3}[ :]", label))
        and not is_date(label)
    )


def _commented_header(above: list[Row], first: Row, width: int) -> list[str]:
    """The names in the comments just above the data, where `numpy.savetxt` puts them."""
    block: list[list[str]] = []
    for distance, row in enumerate(above, 1):
        names = _uncommented(row, width)
        adjacent = row.number == first.number - distance and COMMENT.match(row.text)
        if not adjacent or is_marked(row.cells()[0]) or len(names) != width:
            break
        block.insert(0, names)
    names = _best_names(block, width)[0] if block else []
    return names if len(set(names)) == width else []


def _uncommented(row: Row, width: int) -> list[str]:
    names = row.cells()
    if COMMENT.match(row.text):
        each = all(name.startswith("#") for name in names)
        names = [name.lstrip("#%/! ") if each or not j else name for j, name in enumerate(names)]
    return names[1:] if len(names) > width and not names[0] else names


def _is_comment(row: Row) -> bool:
    if not COMMENT.match(row.text):
        return False
    first, *rest = row.cells()
    return not (is_marked(first) and any(map(is_number, rest)))  # "#DIV/0!" begins with the mark


def _sample(body: list[Row]) -> list[Row]:
    """The first rows, with later ones if a long run of gaps would hide the width."""
    half = SAMPLE // 2
    resume = next((i for i in range(half, len(body)) if not _is_blank(body[i])), half)
    return body[:half] + body[resume : resume + half] if resume >= SAMPLE else body[:SAMPLE]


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
        f"{min(cells, width) + 1} on; mend it, or set `delimiter`, or `rows` if a second "
        "table starts there"
    )


def _first_row(rows: list[Row], width: int) -> Row:
    """Where the header or the data begin, below any title."""
    late = [row.cells() for row in rows[len(rows) // 2 :][-20:]]
    wordy = {
        j for j in range(1, min(width, 50)) if _holds_words([c[j] for c in late if j < len(c)])
    }
    # Columns of notes and of keys would make an observation look like a header.
    bare = [_without(row, wordy) if len(wordy) < width - 1 else row for row in rows]
    for index, row in enumerate(rows[:-1]):
        later = _past_gaps(bare[index + 1 :], width)
        if later[1:] and _is_blank(later[0]) and _mostly_values(later[1].cells()):
            later = later[1:]  # pandas names its index in a row of its own
        if _begins_data(bare[index], later[0], width):
            return row
        # Of two rows of words, the second is the header unless it repeats itself, as units do.
        names = later[0].cells()[: later[0].filled]
        is_title = (
            len(set(names)) == len(names)
            and not _mostly_values(names)
            and not may_be_data(names, [below.cells() for below in later[1:2]])
        )
        if not is_title and (row.filled >= width - 1 > 1 or row.filled == width):
            return row
    return rows[-1] if _mostly_values(rows[-1].cells()) else rows[0]


def _holds_words(cells: list[str]) -> bool:
    return (
        any(cells)
        and not any(is_number(cell) or is_date(cell) for cell in cells)
        and not all(map(is_missing, cells))
    )


def _without(row: Row, wordy: set[int]) -> Row:
    """With gaps in those columns, if the row has a number elsewhere."""
    if not wordy or not any(map(is_number, (cells := row.cells())[:50])):
        return row
    return Row(row.number, SEPARATOR.join("NA" if j in wordy else c for j, c in enumerate(cells)))


def _is_blank(row: Row) -> bool:
    """Whether a row holds nothing past its first cell, which may be a date or a label."""
    return all(map(is_missing, row.cells()[1:]))


def _past_gaps(rows: list[Row], width: int) -> list[Row]:
    """The rows without their leading blank observations, such as differencing leaves."""
    for index, row in enumerate(rows):
        if len(row.cells()) < width or not _is_blank(row):
            ours, theirs = rows[0].cells()[0], row.cells()[0]
            alike = all(kind(ours) == kind(theirs) for kind in (is_value, is_date))
            return rows[index:] if alike else rows
    return rows


def _begins_data(row: Row, after: Row, width: int) -> bool:
    label, *rest = cells = row.cells()
    if not _mostly_values(cells[: row.filled]):
        return False
    if row.filled < width <= after.filled and not any(map(is_number, after.cells())):
        return False  # such as the table's size, above its header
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


def _labels_rows(names: list[str], below: list[list[str]]) -> bool:
    labels = [row[0] for row in below]
    counted = labels == [str(number + 1) for number in range(len(labels))]
    short = all(len(names) < len(row) for row in below)
    return short and not all(map(is_value, names)) and (counted or not any(map(is_value, labels)))
