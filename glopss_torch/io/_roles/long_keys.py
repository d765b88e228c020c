"""Which columns of a long table hold its times and its nodes."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._text.cells import TEXT
from .._text.grid import Grid
from .clocks import CLOCK, COUNTER, DATE_PART, is_compact_date
from .columns import DATES, NODE

_CALENDAR = re.compile(r"jan|gen|ene|[qt]1|mon(day)?$|janv|янв|1月", re.IGNORECASE)
_YEAR = re.compile(r"(?<!\d)(1[89]|20)\d\d(?!\d)")


class Key(NamedTuple):
    """One or more columns that together say which time, or which node, a row is about."""

    columns: list[int]
    codes: np.ndarray  # of each row, numbered as they first appear
    size: int  # the number of distinct values

    def first_rows(self) -> np.ndarray:
        """For each distinct value, the first row that has it."""
        rows = np.empty(self.size, np.int64)
        rows[self.codes[::-1]] = np.arange(len(self.codes) - 1, -1, -1)
        return rows

    def decides(self, values: np.ndarray) -> bool:
        """Whether rows with the same key always have the same one of these values."""
        return np.array_equal(values[self.first_rows()][self.codes], values, equal_nan=True)


class Keys(NamedTuple):
    time: Key
    node: Key


class _Columns(NamedTuple):
    """The columns that may be keys or measures, by what they hold."""

    text: dict[int, str]  # with their roles
    numeric: list[int]
    called_nodes: list[int]  # the numeric ones with a name such as `sensor`
    has_value: bool  # the user has named the measure, which is not among these

    @property
    def has_few_numbers(self) -> bool:
        return len(self.numeric) + self.has_value <= 3


class _Candidate(NamedTuple):
    keys: Keys
    filled: int  # the distinct pairs of a time and a node
    is_timed: bool  # the times are dates, or are called times
    is_named: bool  # the nodes are words, or are called nodes
    has_one_measure: bool


def key_of(grid: Grid, column: int) -> Key:
    """Number the distinct values of a column."""
    if (grid.kinds[:, column] == TEXT).any():
        coded = grid.words(column).dictionary_encode()
        codes = coded.indices.to_numpy().astype(np.int64)
        return Key(columns=[column], codes=codes, size=len(coded.dictionary))
    return _numbered([column], grid.values[:, column])


def is_row_number(grid: Grid, column: int, name: str) -> bool:
    """A column that only counts the rows, as the index that pandas writes."""
    steps = np.diff(grid.values[:, column])
    return bool((steps == 1).all() or (COUNTER.fullmatch(name) and (steps > 0).all()))


def guess_keys(
    grid: Grid, names: list[str], places: list[int], text: dict[int, str], has_value: bool
) -> Keys | None:
    """A time that repeats for each node, and a node that repeats for each time. None if wide."""
    numeric = [j for j in places if j not in text and not is_row_number(grid, j, names[j])]
    called_nodes = [j for j in numeric if names[j] and NODE.fullmatch(names[j])]
    columns = _Columns(text=text, numeric=numeric, called_nodes=called_nodes, has_value=has_value)
    if len(grid.values) < 4 or not _may_be_long(columns):
        return None
    nearly = None
    with_repeats = None
    for candidate in filter(_crosses, _candidates(grid, names, columns)):
        if _identifies_rows(candidate, columns):
            if candidate.filled == len(grid.values):
                return candidate.keys
            nearly = nearly or candidate.keys  # such as a serial that two places share
        elif _is_long_with_repeats(candidate):
            with_repeats = with_repeats or candidate.keys
    return nearly or with_repeats


def _may_be_long(columns: _Columns) -> bool:
    """Dates and four or more columns of numbers are a wide table: `date,alder,birch,cedar,elm`."""
    has_words = bool(set(columns.text.values()) - {DATES})
    return has_words or bool(columns.called_nodes) or columns.has_few_numbers


def _candidates(grid: Grid, names: list[str], columns: _Columns) -> Iterator[_Candidate]:
    """Each way to choose the two keys, the likeliest nodes first."""
    keys = _repeating_keys(grid, columns)
    named = {*columns.text, *columns.called_nodes}
    times = [
        j
        for j in keys
        if j not in columns.called_nodes and _is_time(grid, j, names[j], columns.text.get(j))
    ]
    nodes = [j for j in keys if j not in times and (j in named or columns.has_few_numbers)]
    # First those that are called nodes, then words, then those with the fewest values.
    nodes.sort(key=lambda j: (not NODE.fullmatch(names[j]), j not in columns.text, keys[j].size))
    for node in nodes:
        choices_of_time = [times] if times else [[j] for j in keys if j != node]
        for parts in choices_of_time:
            time = _joined([keys[j] for j in parts])
            yield _Candidate(
                keys=Keys(time=time, node=keys[node]),
                filled=_joined([time, keys[node]]).size,
                is_timed=bool(times),
                is_named=node in named,
                has_one_measure=columns.has_value or len({*columns.numeric} - {node, *parts}) == 1,
            )


def _repeating_keys(grid: Grid, columns: _Columns) -> dict[int, Key]:
    finite = [j for j in (*columns.text, *columns.numeric) if not np.isinf(grid.values[0, j])]
    keys = {j: key_of(grid, j) for j in finite}
    return {j: key for j, key in keys.items() if 1 < key.size <= len(grid.values) / 1.5}


def _crosses(candidate: _Candidate) -> bool:
    """Times come with several nodes, and nodes with several times.

    Where the names do not tell, most combinations must occur. That keeps `year,state,alder,birch`
    wide, if `state` is a remark on each year.
    """
    time = candidate.keys.time
    node = candidate.keys.node
    is_shared = candidate.filled >= 1.5 * max(time.size, node.size)
    is_dense = candidate.filled >= 0.6 * time.size * node.size
    is_plain = candidate.is_timed and candidate.is_named
    return (
        is_shared and (is_dense or is_plain) and (candidate.is_named or candidate.has_one_measure)
    )


def _identifies_rows(candidate: _Candidate, columns: _Columns) -> bool:
    """Nearly every row has its own time and node: `date,station,level`.

    Two columns of words beside several measures are a design, and no keys: `diet,sex,mass,length`.
    """
    time = candidate.keys.time
    node = candidate.keys.node
    is_design = not (
        candidate.is_timed
        or candidate.has_one_measure
        or node.columns[0] in columns.called_nodes
        or time.columns[0] not in columns.text
    )
    return candidate.filled >= 0.95 * len(time.codes) and not is_design


def _is_long_with_repeats(candidate: _Candidate) -> bool:
    """`date,station,level` with several readings a day, which the pivot then refuses by row."""
    return candidate.is_timed and candidate.is_named and candidate.has_one_measure


def _is_time(grid: Grid, column: int, name: str, role: str | None) -> bool:
    """By its name, or by holding dates as text, as words or as one number."""
    if role == DATES or CLOCK.fullmatch(name) or DATE_PART.fullmatch(name):
        return True
    if role is not None:
        return _is_calendar_in_words(grid.words(column)[:2000].unique().to_pylist(), name)
    is_counter = bool(name and COUNTER.fullmatch(name)) and name[-2:].lower() != "id"
    return is_counter or is_compact_date(grid.values[:, column], ordered=False)


def _is_calendar_in_words(cells: list[str], name: str) -> bool:
    """`4. tammikuuta 2021`, or the names of the months, the quarters or the weekdays."""
    if all(_YEAR.search(cell) and " " in cell for cell in cells):
        return True
    is_cycle = len(cells) in (4, 5, 7, 12) and any(map(_CALENDAR.match, cells))
    return is_cycle and not NODE.fullmatch(name)


def _numbered(columns: list[int], values: np.ndarray) -> Key:
    import pandas as pd

    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return Key(columns=columns, codes=codes, size=len(distinct))


def _joined(keys: list[Key]) -> Key:
    whole = keys[0]
    for key in keys[1:]:
        whole = _numbered(whole.columns + key.columns, whole.codes * key.size + key.codes)
    return whole
