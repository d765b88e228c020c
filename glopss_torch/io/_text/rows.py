"""The role of each row of a text or a sheet: comment, title, header or observation."""

import re
from collections import Counter
from itertools import pairwise, takewhile
from typing import NamedTuple

from ..._core.checks import listing
from .._options import Options
from .cells import SEPARATOR, Row, is_date, is_marked, is_missing, is_number, is_unit, is_value
from .margins import padded_short_rows, without_footer, without_preamble
from .names import is_header, may_be_data

SAMPLE = 200  # rows that decide the width and the header
COMMENT = re.compile(rf"[ {SEPARATOR}]*(#(?!N/?A\b|NULL!)|%|//|![A-Za-z ])")
_MAX_HEADER_ROWS = 12


class Roles(NamedTuple):
    names: list[str]  # empty if there are none
    lines: list[str]  # the observations, each of `width` cells
    numbers: list[int]  # their places in the file
    width: int
    notes: list[str]
    remarks: list[str]  # the other lines, such as titles and comments


class _Rectangle(NamedTuple):
    lines: list[str]  # the rows' texts, at one width
    width: int  # less any columns that no row reaches
    notes: list[str]


class _Header(NamedTuple):
    names: list[str]
    end: int  # the number of the last row above the observations
    notes: list[str]


def find_roles(rows: list[Row], options: Options, delimiter: str, whole: bool) -> Roles:
    """Unless the rows are the `whole` file, the last of them are no footer."""
    last = rows[-1].number if rows else 0
    first_wanted, last_wanted = options.rows or (0, last)
    rows = [row for row in rows if row.number <= last_wanted]
    comments = {row for row in rows if COMMENT.match(row.text) and not _is_error_value(row)}
    body = [row for row in rows if row not in comments] if comments else rows
    if not body:
        raise ValueError("it is empty; pass a table with a column for each node")
    sample = _sample(body)
    _check_one_table(sample)
    width = _usual_width(sample)
    header = _header(rows, sample, width, options)
    width = max(width, len(SEPARATOR.join(header.names).rstrip(SEPARATOR).split(SEPARATOR)))
    data = _data_rows(body, max(header.end + 1, first_wanted), width, whole)
    if 0 < len(header.names) < width:
        raise _ragged(header.end, len(header.names), width)
    _check_comments(comments, width, below=max(header.end + (not header.names), first_wanted))

    notes = header.notes
    skipped = len(rows) - len(data) - bool(header.names)
    if skipped:
        notes = [
            f"skipped {skipped} row(s) of title or comments; see `header_row` and `rows`",
            *notes,
        ]
    rectangle = _rectangle(data, header.names, width, delimiter)
    around = [row for row in rows if not data[0].number <= row.number <= data[-1].number]
    return Roles(
        names=header.names[: rectangle.width],
        lines=rectangle.lines,
        numbers=[row.number for row in data],
        width=rectangle.width,
        notes=notes + rectangle.notes,
        remarks=[row.text.replace(SEPARATOR, " ")[:500] for row in around[: 5 * SAMPLE]],
    )


def _check_one_table(sample: list[Row]) -> None:
    """Refuse records of several kinds and widths that take turns: `CPU,7,10,43`, `MEM,941,138`."""
    late = sample[len(sample) // 2 :]
    tags = [row.cells()[0] for row in late]
    kinds = set(zip(tags, (row.span for row in late), strict=True))
    is_tagged = len(kinds) == len(set(tags)) <= len(late) / 3 and not any(map(is_value, tags))
    takes_turns = sum(tag != following for tag, following in pairwise(tags)) > len(late) / 2
    if is_tagged and takes_turns and len({span for _, span in kinds}) > 1:
        raise ValueError(
            f"several tables are interleaved in it, in rows that begin "
            f"{listing(sorted(set(tags)))}; save the rows of one of them as a file"
        )


def _data_rows(body: list[Row], first_number: int, width: int, whole: bool) -> list[Row]:
    """The rows from that number on, without any footer."""
    data = [row for row in body if row.number >= first_number]
    if whole:
        data = without_footer(data, width)
    if not data:
        raise ValueError("it has a header and no data; add a row for each observation")
    return data


def _usual_width(sample: list[Row]) -> int:
    """That of most later rows, without the cells that all of them leave empty at the end."""
    late = sample[len(sample) // 2 :]
    if not any(map(is_number, late[-1].cells()[:50])):  # a legend may be long
        with_numbers = [row for row in sample if any(map(is_number, row.cells()[:50]))]
        late = with_numbers[len(with_numbers) // 2 :] or late
    spans = Counter(row.span for row in late)
    span = max(spans, key=lambda width: (spans[width], width))
    early = [row for row in sample if row.span == span and _mostly_values(row.cells())]
    return min(span, max(row.filled for row in late + early))


def _check_comments(comments: set[Row], width: int, below: int) -> None:
    """An observation that is commented out may be meant either way: `#3,28.7,39.9`."""
    for row in sorted(comments):
        is_data = row.filled >= max(width, 2) and all(map(is_value, row.cells()[1:]))
        if is_data and row.number > below:
            raise ValueError(f"row {row.number} is both a comment and data; remove it or its mark")


def _rectangle(data: list[Row], names: list[str], width: int, delimiter: str) -> _Rectangle:
    if all(row.span == width for row in data):
        return _Rectangle(lines=[row.text for row in data], width=width, notes=[])
    data, notes = padded_short_rows(data, width, delimiter) if names else (data, [])
    used = min(width, max(row.filled for row in data)) if notes else width
    notes += [f"skipped column {name!r}, which has no value" for name in names[used:width]]
    return _Rectangle(lines=[_fitted(row, used) for row in data], width=used, notes=notes)


def _header(rows: list[Row], sample: list[Row], width: int, options: Options) -> _Header:
    if options.header_row is not None:
        return _given_header(rows, sample, width, options.header_row)
    sample = without_preamble(sample, width)
    first = _first_row(sample, width)
    below = [row for row in sample if row.number > first.number]
    names = first.cells()
    cells = [row.cells() for row in below]
    lacks_corner = first.filled == width - 1 and _labels_rows(names, cells)  # as R writes it
    if lacks_corner:
        names = ["", *names]
    has_header = options.header
    if has_header is None:
        remedy = "`header` or `no_header`, or set `header_row`"
        has_header = is_header(names, cells, f"row {first.number}", remedy)
    above = [row for row in rows[: 2 * SAMPLE] if row.number < first.number][::-1]
    if not has_header:
        return _Header(_commented_header(above, first, width), end=first.number - 1, notes=[])
    in_table = list(takewhile(sample.__contains__, above))
    if _repeats_names(first, width) and not in_table:
        in_table = [row for row in above[:1] if not COMMENT.match(row.text)]
    block = _header_block(first, in_table, below, width)
    if len(block) == 1 or lacks_corner or len(names) < width:
        return _Header(names, end=first.number, notes=[])
    names, used = _best_names([row.cells() for row in block], width)
    which = " and ".join(str(block[place].number) for place in used)
    note = f"took the names from row {which}; see `header_row`"
    return _Header(names, end=block[-1].number, notes=[note])


def _given_header(rows: list[Row], sample: list[Row], width: int, number: int) -> _Header:
    """The user's row. Further rows of words below it, such as units, are passed over."""
    chosen = [row for row in rows if row.number == number]
    if not chosen:
        raise ValueError(f"row {number} is empty; set another `header_row`")
    below = [row for row in sample if row.number > number]
    further = list(takewhile(lambda row: _is_words(row, width), below))
    if not (len(further) < len(below)):
        further = []
    return _Header(_uncommented(chosen[0], width), end=(further or chosen)[-1].number, notes=[])


def _repeats_names(row: Row, width: int) -> bool:
    """Names such as `X,Y,Z,X,Y,Z` need the row of merged cells above them."""
    names = [name for name in row.cells()[:width] if name]
    return len(set(names)) < len(names)


def _header_block(first: Row, above: list[Row], below: list[Row], width: int) -> list[Row]:
    """The rows of words next to `first`, from the top down. `above` runs upward."""
    least_filled = width // 2 if _repeats_names(first, width) else width - 1
    higher = list(
        takewhile(lambda row: row.filled >= least_filled and _is_words(row, width), above)
    )
    lower = list(takewhile(lambda row: _is_words(row, width), below))
    if len(lower) >= min(len(below), _MAX_HEADER_ROWS):  # the table itself is words
        lower = []
    return [*higher[:_MAX_HEADER_ROWS][::-1], first, *lower]


def _best_names(block: list[list[str]], width: int) -> tuple[list[str], list[int]]:
    """The names in several rows of words, and which rows they came from.

    Rows of units and of descriptions are set aside. Of the others, the lowest that has a distinct
    name for each column gives the names. If none has, they are joined, as in `Open a`.
    """
    if _is_survey_export(block):
        return block[0], [0]
    named = [place for place, cells in enumerate(block) if not _are_units(cells[:width])]
    named = [place for place in named if not _are_descriptions(block[place])] or named
    named = [place for place in named if any(block[place][1:])]
    if not named:
        named = [0]
    for place in reversed(named):
        cells = block[place][:width]
        if all(cells[1:]) and len(set(cells)) == len(cells):
            return block[place], [place]
    if len(named) == 1:
        return block[named[0]], named
    return _joined_names([block[place] for place in named], width), named


def _joined_names(block: list[list[str]], width: int) -> list[str]:
    """An empty cell in an upper row repeats the one to its left, as a merged cell does."""
    joined = [""] * width
    for depth, cells in enumerate(block, 1):
        word = ""
        for column, cell in enumerate(cells[:width]):
            is_merged = not cell and column > 1 and depth < len(block)
            if not (is_merged):
                word = cell
            joined[column] = f"{joined[column]} {word}".strip()
    return joined


def _is_survey_export(block: list[list[str]]) -> bool:
    """Names, then questions, then a row such as `{"ImportId":"QID1"}`."""
    return 2 * sum(cell.startswith("{") for cell in block[-1]) > len(block[-1])


def _are_descriptions(cells: list[str]) -> bool:
    """Sentences, such as `How much do you like the oak?`."""
    return 2 * sum(cell.count(" ") >= 4 or cell.endswith("?") for cell in cells) > len(cells)


def _are_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(is_unit, filled)) > len(filled)


def _is_words(row: Row, width: int) -> bool:
    """Whether a row is as wide as the table, and can be no observation, not even an empty one."""
    cells = row.cells()
    if len(cells) < width or width < 2 or all(map(is_missing, cells[1:])):
        return False
    return not any(is_number(cell) or is_date(cell) or is_marked(cell) for cell in cells)


def _commented_header(above: list[Row], first: Row, width: int) -> list[str]:
    """The names in the comments just above the data, where `numpy.savetxt` puts them."""
    block: list[list[str]] = []
    end = first.number
    if above and above[0].number == end - 2 and above[0].span == width > 2:  # past a blank line
        end -= 1
    for distance, row in enumerate(above, 1):
        names = _uncommented(row, width)
        adjacent = row.number == end - distance and COMMENT.match(row.text)
        if not adjacent or is_marked(row.cells()[0]) or len(names) != width:
            break
        block.insert(0, names)
    names = _best_names(block, width)[0] if block else []
    return names if len(set(names)) == width else []


def _uncommented(row: Row, width: int) -> list[str]:
    names = row.cells()
    if COMMENT.match(row.text):
        all_marked = all(name.startswith("#") for name in names)
        names = [
            name.lstrip("#%/! ") if all_marked or not j else name for j, name in enumerate(names)
        ]
    return names[1:] if len(names) > width and not names[0] else names


def _is_error_value(row: Row) -> bool:
    """An observation whose first cell only looks like a comment: `#DIV/0!,39.9,34.3`."""
    first, *others = row.cells()
    return is_marked(first) and any(map(is_number, others))


def _sample(body: list[Row]) -> list[Row]:
    """The first rows, with later ones if a long run of gaps would hide the width."""
    half = SAMPLE // 2
    resume = next((i for i in range(half, len(body)) if not _is_blank(body[i])), half)
    if resume >= SAMPLE:
        return body[:half] + body[resume : resume + half]
    return body[:SAMPLE]


def _fitted(row: Row, width: int) -> str:
    cells = row.span
    if cells == width:
        return row.text
    if cells < width or row.filled > width:
        raise _ragged(row.number, cells if cells < width else row.filled, width)
    return SEPARATOR.join(row.text.split(SEPARATOR, width)[:width])


def _ragged(number: int, cells: int, width: int) -> ValueError:
    return ValueError(
        f"row {number} has {cells} cell(s) where the table has {width}, from column "
        f"{min(cells, width) + 1} on; mend it, or set `delimiter`, or `rows` if a second "
        "table starts there, or `header_row` if the table starts lower"
    )


def _first_row(rows: list[Row], width: int) -> Row:
    """Where the header or the data begin, below any title."""
    bare = _without_wordy_columns(rows, width)
    for index, row in enumerate(rows[:-1]):
        later = _past_gaps(bare[index + 1 :], width)
        if later[1:] and _is_blank(later[0]) and _mostly_values(later[1].cells()):
            later = later[1:]  # pandas names its index in a row of its own
        is_wide = row.filled >= width - 1 > 1 or row.filled == width
        if _begins_data(bare[index], later[0], width) or (is_wide and not _has_header_next(later)):
            return row
    return rows[-1] if _mostly_values(rows[-1].cells()) else rows[0]


def _has_header_next(later: list[Row]) -> bool:
    """Of two rows of words, the second is the header unless it repeats itself, as units do."""
    names = later[0].cells()[: later[0].filled]
    return (
        len(set(names)) == len(names)
        and not _mostly_values(names)
        and not may_be_data(names, [below.cells() for below in later[1:2]])
    )


def _without_wordy_columns(rows: list[Row], width: int) -> list[Row]:
    """Columns of notes and of keys would make an observation look like a header."""
    late = [row.cells() for row in rows[len(rows) // 2 :][-20:]]
    wordy = {
        j for j in range(1, min(width, 50)) if _holds_words([c[j] for c in late if j < len(c)])
    }
    if len(wordy) < width - 1:
        return [_without(row, wordy) for row in rows]
    return rows


def _holds_words(cells: list[str]) -> bool:
    return (
        any(cells)
        and not any(is_number(cell) or is_date(cell) for cell in cells)
        and not all(map(is_missing, cells))
    )


def _without(row: Row, wordy: set[int]) -> Row:
    """With gaps in those columns, if the row has a number elsewhere."""
    if not wordy or not any(map(is_number, row.cells()[:50])):
        return row
    cells = row.cells()
    return Row(row.number, SEPARATOR.join("NA" if j in wordy else c for j, c in enumerate(cells)))


def _is_blank(row: Row) -> bool:
    """Whether a row holds nothing past its first cell, which may be a date or a label."""
    return all(map(is_missing, row.cells()[1:]))


def _past_gaps(rows: list[Row], width: int) -> list[Row]:
    """The rows without their leading blank observations, such as differencing leaves."""
    for index, row in enumerate(rows):
        if len(row.cells()) < width or not _is_blank(row):
            ours = rows[0].cells()[0]
            theirs = row.cells()[0]
            alike = all(kind(ours) == kind(theirs) for kind in (is_value, is_date))
            return rows[index:] if alike else rows
    return rows


def _begins_data(row: Row, after: Row, width: int) -> bool:
    label, *others = cells = row.cells()
    if not _mostly_values(cells[: row.filled]):
        return False
    if row.filled < width <= after.filled and not any(map(is_number, after.cells())):
        return False  # such as the table's size, above its header
    if row.filled >= width or all(map(is_value, cells)):
        return True
    # It ends in gaps, as a padded title does too: "Rate,100,,".
    return (
        len(cells) >= width
        and all(map(is_value, others))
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
