"""The role of each column of a grid, and of the rows that a column's labels set apart."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from .._text.cells import TEXT, is_address, is_date, is_marked, is_number, is_quantity
from .._text.grid import Grid
from .._text.names import is_header
from .clocks import CLOCK, DATE_PART, find_clocks, is_compact_date, is_identifier

DATES = "dates or times"
COUNTS = "times or row numbers"
LABELS = "row labels"
WORDS = "words"
ADDRESSES = "addresses"
IDENTIFIERS = "identifiers"
NODE = re.compile(
    r"|id|unnamed: 0|(node|station|sensor|site|name|symbol|ticker|channel|region|device|variable"
    r"|location|country|gene|probe)([_ ]?(id|name|code|no|number))?|id_ref",
    re.IGNORECASE,
)
_SUMMARY = re.compile(
    r"((grand )?totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|std|stdev|count)[.:]?",
    re.IGNORECASE,
)
_FACT = re.compile(
    r"(lat|latitude|lon|long|longitude|elev|elevation|altitude|units?|easting|northing)\b.{0,12}",
    re.IGNORECASE,
)
_NOTES = re.compile(r"(note|comment|remark|flag|description)s?", re.IGNORECASE)
_PROBE = 200  # cells of a column that are looked at as text
_MAX_FACTS = 40
_MOST_ANSWERS = 12  # distinct words in a column of answers


def filled_columns(grid: Grid) -> list[int]:
    """Those with a name or a cell."""
    names = grid.header or [""] * grid.values.shape[1]
    return [
        j
        for j, name in enumerate(names)
        if (name and not _NOTES.fullmatch(name))
        or not np.isnan(grid.values[0, j])
        or grid.kinds[:, j].any()
        or not np.isnan(grid.values[:, j]).all()
    ]


def observed_rows(grid: Grid) -> Grid:
    """Without the facts about the nodes that stand above or below the observations."""
    rows = len(grid.values)
    label = filled_columns(grid)[:1]
    if not label or grid.values.shape[1] < 2 or not (grid.kinds[:, label[0]] == TEXT).any():
        return grid
    ends = sorted({*range(min(rows, _MAX_FACTS)), *range(max(rows - _MAX_FACTS, 0), rows)})
    labels = [grid.cell(row, label[0]) for row in ends]
    name = grid.header[label[0]] if grid.header else ""
    counted = grid.values[:, label][~np.isnan(grid.values[:, label[0]])]
    is_clock = len(counted) > rows / 2 and bool(find_clocks(counted, [name], [0], 0))
    above, below = observed_span(labels, is_clock)
    notes = []
    for place in (*range(above), *range(len(ends) - 1, len(ends) - 1 - below, -1)):
        number = grid.row_numbers[ends[place]]
        cell = labels[place]
        notes.append(f"skipped row {number} ({cell!r}), which {why_skipped(cell)}; see `rows`")
    return grid.rows(above, rows - below, notes) if notes else grid


def observed_span(labels: Sequence[str], numbered: bool = False) -> tuple[int, int]:
    """How many of the first labels, and of the last, are not those of observations."""

    def is_time(label: str) -> bool:  # also a date in words that we do not know
        return is_date(label) or bool(re.search(r"(?<!\d)(1[89]|20)\d\d(?!\d)", label))

    timed = numbered or 2 * sum(map(is_time, labels)) > len(labels)

    def is_fact(label: str) -> bool:
        other = timed and label and not (is_time(label) or is_number(label) or is_marked(label))
        return bool(_FACT.fullmatch(label) or (other and re.search(r"[^\W\d]", label)))

    above = next((i for i, label in enumerate(labels) if not is_fact(label)), 0)
    footer = takewhile(lambda label: is_fact(label) or _SUMMARY.fullmatch(label), labels[:above:-1])
    return above, len(list(footer))


def why_skipped(label: str) -> str:
    """For the note on a row or a column that `observed_span` leaves out."""
    if _SUMMARY.fullmatch(label):
        return "sums up the others"
    return "is no observation"


def text_roles(grid: Grid, columns: list[int]) -> dict[int, str]:
    """The columns of dates, labels and notes. One of numbers with a few bad cells is none."""
    found: dict[int, str] = {}
    has_kinds = grid.kinds.any(0)
    for place, j in enumerate(columns):
        if (has_kinds[j] or grid.values[0, j] >= 1e9) and _holds_addresses(grid, j):
            found[j] = ADDRESSES
        elif has_kinds[j]:
            role = _text_role(grid, j, is_leading=place == len(found))
            if role:
                found[j] = role
    if len(columns) > 1:
        return found
    return {j: role for j, role in found.items() if role == DATES}


def _text_role(grid: Grid, column: int, is_leading: bool) -> str | None:
    rows = np.flatnonzero(grid.kinds[:, column] == TEXT)
    if not len(rows):
        return None
    numbers = np.count_nonzero(~np.isnan(grid.values[:, column]))
    cells = [grid.cell(row, column) for row in rows[:_PROBE].tolist()]
    if not numbers and (all(map(is_date, cells)) or CLOCK.fullmatch(grid.names[column])):
        return DATES
    if not numbers and is_leading and not all(map(is_marked, cells)):
        return LABELS
    are_words = 4 * numbers <= len(rows) and 2 * sum(map(is_quantity, cells)) < len(cells)
    return WORDS if are_words else None


def _holds_addresses(grid: Grid, column: int) -> bool:
    """`192.0.2.1`, which with decimal commas could pass for a number in thousands."""
    cells = [grid.cell(row, column) for row in range(min(len(grid.values), 20))]
    addresses = sum(map(is_address, cells))
    return addresses > 0 and addresses == sum("." in cell for cell in cells)


def check_not_answers_in_words(grid: Grid, columns: list[int], text: dict[int, str]) -> None:
    """Refuse a survey whose columns share a few words: `never,sometimes,often`."""
    wordy = [j for j in columns if text.get(j) in (WORDS, LABELS)]
    if len(wordy) < max(2, len(columns) - len(text) + 1):
        return
    rows = range(min(len(grid.values), _PROBE))
    vocabularies = [{grid.cell(row, j) for row in rows} - {""} for j in wordy[:40]]
    uses = Counter(word for words in vocabularies if len(words) <= _MOST_ANSWERS for word in words)
    shared = [
        word for word, count in uses.most_common(3) if count > 1 and 2 * count > len(vocabularies)
    ]
    if len(shared) > 1:
        raise ValueError(
            f"its answers are words, such as {' and '.join(map(repr, sorted(shared)))}, and a "
            "graph needs numbers; give each word its number on the scale, or use `select`"
        )


def other_roles(grid: Grid, columns: list[int], text: dict[int, str]) -> dict[int, str]:
    """With the `text` roles, those of the numbers that say when or which."""
    numeric = [j for j in columns if j not in text]
    first = numeric[0] if numeric else None
    clocks = find_clocks(grid.values, grid.header, numeric, first)
    identifiers = [j for j in numeric if is_identifier(grid.names[j], grid.values[:, j])]
    roles = text | dict.fromkeys(identifiers, IDENTIFIERS) | dict.fromkeys(clocks, COUNTS)
    return dict(sorted(roles.items()))


def row_times(grid: Grid, roles: dict[int, str]) -> list[str] | None:
    """Each row's date as text, from the columns of dates, or else from a date in numbers."""
    dated = [j for j, role in roles.items() if role == DATES]
    if dated:
        return _joined([grid.words(j).to_pylist() for j in dated[:2]], " ")
    counted = [j for j, role in roles.items() if role == COUNTS]
    parts = [j for j in counted if _is_calendar_number(grid.names[j], grid.values[:, j])]
    if not parts:
        return None
    return _joined(
        [[f"{value:02.15g}" for value in grid.values[:, j].tolist()] for j in parts], "-"
    )


def _is_calendar_number(name: str, column: np.ndarray) -> bool:
    """`20210104`, or a column such as `year` or `month`."""
    is_called_so = re.fullmatch(r"date|year|month|week|day|hour", name, re.IGNORECASE)
    return bool(is_called_so or DATE_PART.fullmatch(name)) or is_compact_date(column)


def _joined(columns: list[list[str]], separator: str) -> list[str]:
    if len(columns) == 1:
        return columns[0]
    return list(map(separator.join, zip(*columns, strict=True)))


def column_of_names(grid: Grid, columns: list[int], text: dict[int, str]) -> int | None:
    """Where the nodes are in rows: the column that names them, if there is one.

    Of several columns of labels, it is the first that tells all rows apart.

    ```
    District,Station,1/4/21,1/5/21
    ,alder,28.7,40.3
    north,birch,39.9,42.9
    ```
    """
    labels = list(takewhile(lambda j: text.get(j) == LABELS, columns))
    if len(labels) > 1:
        for j in labels:
            cells = grid.words(j).to_pylist()
            if all(cells) and len(set(cells)) == len(cells):
                return j
    if columns and _first_column_names_rows(grid, columns):
        return columns[0]
    return None


def _first_column_names_rows(grid: Grid, columns: list[int]) -> bool:
    if grid.header and NODE.fullmatch(grid.header[columns[0]]):
        return True
    rows = range(min(len(grid.values), _PROBE))
    first, *others = ([grid.cell(i, j) for i in rows] for j in columns[:20])
    if (
        grid.header
        and others
        and _are_numeric_identifiers(first, [grid.header[j] for j in columns[:20]])
    ):
        return True
    return is_header(first, others, "column 1", "a header that calls it 'name', or with `drop`")


def _are_numeric_identifiers(cells: list[str], headings: list[str]) -> bool:
    """Distinct whole numbers, under a heading unlike those of the observations: `Entrez,S1,S2`."""
    first, *others = (re.sub(r"\d+", "0", heading) for heading in headings)
    is_unlike = first not in others and len(set(others)) < len(others)
    return is_unlike and len(set(cells)) == len(cells) and all(map(str.isdecimal, cells))
