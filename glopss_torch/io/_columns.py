"""The role of each column of a grid, and of the rows that a column's labels set apart."""

import re
from collections.abc import Sequence

import numpy as np

from ._cells import TEXT, is_date, is_marked, is_number, is_quantity
from ._clocks import CLOCK, find_clocks
from ._grid import Grid
from ._names import is_header

DATES, COUNTS, LABELS, WORDS = "dates or times", "times or row numbers", "row labels", "words"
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
    rows, label = len(grid.values), filled_columns(grid)[:1]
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
        number, cell = grid.row_numbers[ends[place]], labels[place]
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
    rest = labels[:above:-1]
    below = next(
        (i for i, c in enumerate(rest) if not (is_fact(c) or _SUMMARY.fullmatch(c))), len(rest)
    )
    return above, below


def why_skipped(label: str) -> str:
    return "sums up the others" if _SUMMARY.fullmatch(label) else "is no observation"


def text_roles(grid: Grid, columns: list[int]) -> dict[int, str]:
    """The columns of dates, labels and notes. One of numbers with a few bad cells is none."""
    found: dict[int, str] = {}
    has_kinds = grid.kinds.any(0)
    for place, j in enumerate(columns):
        if not has_kinds[j] or not len(rows := np.flatnonzero(grid.kinds[:, j] == TEXT)):
            continue
        numbers = np.count_nonzero(~np.isnan(grid.values[:, j]))
        cells = [grid.cell(row, j) for row in rows[:_PROBE].tolist()]
        if not numbers and (
            all(map(is_date, cells)) or CLOCK.fullmatch(grid.header[j] if grid.header else "")
        ):
            found[j] = DATES
        elif not numbers and place == len(found) and not all(map(is_marked, cells)):
            found[j] = LABELS
        elif 4 * numbers <= len(rows) and 2 * sum(map(is_quantity, cells)) < len(cells):
            found[j] = WORDS
    return found if len(columns) > 1 else {j: role for j, role in found.items() if role == DATES}


def other_roles(grid: Grid, columns: list[int], text: dict[int, str]) -> dict[int, str]:
    """With the `text` roles, those of the numbers that say when or which."""
    numeric = [j for j in columns if j not in text]
    first = numeric[0] if numeric else None
    clocks = find_clocks(grid.values, grid.header, numeric, first)
    return dict(sorted((text | dict.fromkeys(clocks, COUNTS)).items()))


def names_rows(grid: Grid, columns: list[int]) -> bool:
    """Whether the first column names the nodes, where they are in rows."""
    if grid.header and NODE.fullmatch(grid.header[columns[0]]):
        return True
    rows = range(min(len(grid.values), _PROBE))
    first, *rest = ([grid.cell(i, j) for i in rows] for j in columns[:20])
    if grid.header and rest and len(set(first)) == len(first) and all(map(str.isdecimal, first)):
        # Numbers are identifiers under a heading that is unlike those of the observations.
        own, *others = (re.sub(r"\d+", "0", grid.header[j]) for j in columns[:20])
        if own not in others and len(set(others)) < len(others):
            return True
    return is_header(first, rest, "column 1", "a header that calls it 'name', or with `drop`")
