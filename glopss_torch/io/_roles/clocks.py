"""Which columns of numbers say when, and not how much."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

CLOCK = re.compile(  # whatever its values, unless it is a `_namesake`
    r"(date|time|datetime|timestamp|date.time|year|month|week|day|hour|minute|seconds?|index|row)"
    r"([ _]*[(\[].*[)\]]|_(s|ms|utc))?|unnamed: 0|__index_level_\d+__",
    re.IGNORECASE,
)
_COUNTED = re.compile(r"year|month|week|day|hour|minute|seconds?|index|row", re.IGNORECASE)
DATE_PART = re.compile(  # if it holds whole numbers that mostly rise
    r"#?(yy|yyyy|yr|mm|mo|mon|mnth|mth|dd|dy|da|hh|hr|mn|min|ss|sec|doy|dow|weekday|quarter|qtr|jahr|monat"
    r"|woche|tag|stunde|ann[ée]e|an|mois|semaine|jour|heure|a[ñn]o|m[eê]s|semana|d[ií]a|hora|anno"
    r"|mese|giorno|ora|jaar|maand|dag|uur|år|månad|rok|год|месяц|день|час|[年月日时時分])",
    re.IGNORECASE,
)
COUNTER = re.compile(  # if it only rises
    r"|#|t|t[_ ]?[(\[]?[mun]?s[)\]]?|[kin]|nr|no\.?|tr|ts|ms"
    r"|(.*[_ ])?id|(?-i:.*[a-z]I[Dd])|(.*[_ ])?(idx|num|no|nr)"
    r"|(step|sample|frame|epoch|obs|tick|trial|scan|record|seq|iteration|cycle)s?"
    r"([_ #.]?(n\w{0,5}|#))?"
    r"|.*(time|date|clock|elapsed|stamp|index|zeit|datum|temps|tiempo|fecha|tijd|время|дата|时间|日期).*",
    re.IGNORECASE,
)
_IDENTIFIER = re.compile(
    r"(subject|subj|participant|patient|respondent|person|session)"
    r"([_ .]?(id|no|nr|num(ber)?|code))?"
    r"|(site|station|user|case|animal|record)[_ .]?(id|no|nr|num(ber)?|code)",
    re.IGNORECASE,
)
_ID = re.compile(r"(.*[_ .])?id|(?-i:.*[a-z]I[Dd])", re.IGNORECASE)
_PLACE = re.compile(r"site|station|stn", re.IGNORECASE)
_PROBE = 200  # rows that rule out nearly every column
_YEARS = 1700, 2200
_UNIX_TIMES = [(3e8 * 1000**k, 4.2e9 * 1000**k) for k in range(4)]  # in seconds to nanoseconds
_DATE_FORMATS = {
    6: ("%Y%m", "%y%m%d"),
    7: ("%Y%j",),
    8: ("%Y%m%d", "%d%m%Y", "%m%d%Y"),
    10: ("%Y%m%d%H",),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}


class _OrderedColumn(NamedTuple):
    """A column of finite numbers that mostly rise or mostly fall, and where it stands."""

    values: np.ndarray
    steps: np.ndarray
    name: str | None
    is_leading: bool  # only labels and clocks precede it
    is_last: bool  # or the one before
    rises_alone: bool  # where most columns only rise, they are totals so far

    @property
    def is_at_an_end(self) -> bool:
        return self.is_leading or self.is_last


def find_clocks(
    values: np.ndarray, names: Sequence[str] | None, columns: list[int], first: int | None
) -> list[int]:
    """Those of the `columns` of `values`. `first` is the leftmost if only labels precede it."""
    values = _without_empty_rows(values, columns)
    with np.errstate(all="ignore"):  # an infinite cell gets its own message later
        steps = np.diff(values[:_PROBE, columns], axis=0)
        is_ordered = np.maximum((steps >= 0).sum(0), (steps <= 0).sum(0)) >= 0.7 * len(steps)
        rises_alone = (steps > 0).all(0).sum() <= max(2, len(columns) // 2) or len(steps) < 2
        found: list[int] = []
        parts = []
        for place, j in enumerate(columns):
            name = names[j] if names else None
            cells = values[:, j]
            is_leading = place == len(found) and columns[0] == first
            is_subframe = j - 1 in found and _is_subframe(name, cells)
            if is_subframe or _is_called_a_clock(name, cells, is_leading, is_ordered[place]):
                found.append(j)
            elif is_ordered[place] and np.isfinite(cells).all():
                is_last = place >= len(columns) - 2
                column = _OrderedColumn(
                    cells, np.diff(cells), name, is_leading, is_last, rises_alone
                )
                if _is_clock(column):
                    found.append(j)
                if _may_be_date_part(cells):
                    parts.append(j)
        return _with_date_parts(values, names, found, parts)


def _without_empty_rows(values: np.ndarray, columns: list[int]) -> np.ndarray:
    """A row of nothing but gaps, such as `-,-,-` for the units, does not interrupt a clock."""
    suspects = np.flatnonzero(np.isnan(values[:, columns[:1]]))
    empty = suspects[np.isnan(values[suspects][:, columns]).all(1)]
    if 0 < len(empty) < len(values):
        return np.delete(values, empty, 0)
    return values


def is_identifier(name: str, column: np.ndarray) -> bool:
    """Whole numbers under a name such as `subject` or `site_no`, or under `id`.

    `ID` may also be Idaho's counts, so an `id` must differ in every row, or come in runs, or give
    each of its values equally many rows.
    """
    is_called_so = bool(_IDENTIFIER.fullmatch(name))
    if _PLACE.fullmatch(name):  # the number of the one station that the file is about
        is_called_so = bool((column == column[0]).all())
    if not (is_called_so or _ID.fullmatch(name)):
        return False
    values = column[np.isfinite(column)]
    if not len(values) or not _is_whole(values):
        return False
    _, counts = np.unique(values, return_counts=True)
    in_runs = np.count_nonzero(np.diff(values)) + 1 == len(counts)
    return bool(is_called_so or in_runs or counts.min() == counts.max() or _counts_again(values))


def _counts_again(values: np.ndarray) -> bool:
    """It goes up by one, and starts again for each wave or cohort: `1, 2, 3, 1, 2, 3, 4`."""
    return len(values) > 9 and bool((np.diff(values) == 1).mean() >= 0.8)


def is_compact_date(column: np.ndarray, ordered: bool = True) -> bool:
    """Whether the numbers spell dates such as 2021033018, and perhaps that those are in order."""
    if not 1e4 <= column.min() <= column.max() < 1e14 or not _is_whole(column[:_PROBE]):
        return False
    import pandas as pd

    digits = len(f"{column.max():.0f}")
    texts = [f"{value:0{digits}.0f}" for value in column[:: 1 + len(column) // 2000]]
    for form in _DATE_FORMATS.get(digits, ()):
        dates = pd.to_datetime(texts, format=form, errors="coerce")
        valid = not dates.hasnans and _YEARS[0] <= dates.year.min() <= dates.year.max() <= _YEARS[1]
        if valid and list(dates.strftime(form)) == texts and dates.nunique() > 2:
            return not ordered or dates.is_monotonic_increasing or dates.is_monotonic_decreasing
    return False


def _is_whole(column: np.ndarray) -> bool:
    return bool((column == column.round()).all())


def _namesake(name: str, column: np.ndarray) -> bool:
    """Whether it only has a counter's name, as the airport DAY or a stock index does.

    A counter in shuffled rows still steps evenly once it is sorted.
    """
    if not _COUNTED.fullmatch(name):
        return False
    steps = np.diff(np.unique(column[np.isfinite(column)]))
    return len(steps) > 9 and np.isclose(steps, steps.min()).mean() < 0.5


def _is_called_a_clock(
    name: str | None, column: np.ndarray, is_leading: bool, is_ordered: bool
) -> bool:
    """`time`, `year` or `index`, or the empty name that pandas gives its index."""
    if name is None:
        return False
    if not name:
        return is_leading
    return bool(CLOCK.fullmatch(name)) and (is_leading or is_ordered or not _namesake(name, column))


def _is_subframe(name: str | None, column: np.ndarray) -> bool:
    """The counter within a frame, which motion capture writes after it: `Frame,Sub Frame`."""
    is_called_so = re.fullmatch(r"sub[ _]?(frame|sample)|part", name or "", re.IGNORECASE)
    return bool(is_called_so) and _is_whole(column)


def _is_clock(column: _OrderedColumn) -> bool:
    if len(column.values) > 4 and is_compact_date(column.values):
        return True
    if _is_called_a_counter(column) or _is_cycle(column):
        return True
    if len(column.values) > 9 and (column.steps < 0).all():  # the newest row comes first
        column = column._replace(steps=-column.steps)
    if _counts_the_rows(column):
        return True
    if len(column.values) <= 9 or not column.rises_alone:
        return False
    if (column.steps > 0).all():
        return any(rule(column) for rule in (_ticks_evenly, _is_unix_time, _is_key, _jitters))
    return any(rule(column) for rule in (_is_unix_time, _ticks_but_steps_back, _ticks_coarsely))


def _is_called_a_counter(column: _OrderedColumn) -> bool:
    """`frame`, `t` or `elapsed`, if it rises. Under a longer name it may repeat, or step back."""
    if column.name is None or not COUNTER.fullmatch(column.name):
        return False
    if (column.steps > 0).all():
        return True
    mostly_rises = (column.steps > 0).mean() > 0.3 and (column.steps < 0).mean() <= 0.05
    return len(column.values) > 9 and len(column.name) > 3 and bool(mostly_rises)


def _is_cycle(column: _OrderedColumn) -> bool:
    """It counts evenly and starts again, as the hour of the day does: `22, 23, 0, 1`."""
    wraps = column.steps < 0
    if len(column.values) <= 9 or not 0 < wraps.mean() <= 0.25:
        return False
    onward = column.steps[~wraps]
    restarts = (column.values[1:][wraps] == column.values.min()).all()
    return bool(onward[0] and not np.ptp(onward) and restarts) and _is_whole(column.values)


def _counts_the_rows(column: _OrderedColumn) -> bool:
    """`0, 1, 2, 3` or `1, 2, 3, 4`, even in a table of a few rows."""
    rows = len(column.values)
    first = column.values[0]
    if first not in (0, 1) or column.values[-1] - first != rows - 1:
        return False
    is_long_enough = rows > (2 if column.is_leading else 4)
    is_rising = bool((column.steps > 0).all())
    return column.rises_alone and is_long_enough and is_rising and _ticks_evenly(column)


def _ticks_evenly(column: _OrderedColumn) -> bool:
    """Equal steps, though some frames may be lost: `310, 312, 314, 318, 320`."""
    ticks = column.steps / np.median(column.steps)
    are_multiples = np.abs(ticks - np.round(ticks)) <= 1e-3
    return bool(are_multiples.all() and (np.round(ticks) == 1).mean() >= 0.75)


def is_unix_time(values: np.ndarray) -> bool:
    """Whether they rise through seconds since 1970, or their thousandths: `1700000000007`."""
    first = values[0]
    last = values[-1]
    return any(low <= first < last <= min(high, 2 * first) for low, high in _UNIX_TIMES)


def _is_unix_time(column: _OrderedColumn) -> bool:
    """Such times, at one end of the table."""
    mostly_rises = bool((column.steps < 0).mean() <= 0.05)
    return column.is_at_an_end and mostly_rises and is_unix_time(column.values)


def _is_key(column: _OrderedColumn) -> bool:
    """Rising whole numbers, in the first column of a table with no header: `3, 4, 9, 11`."""
    return column.is_leading and column.name is None and _is_whole(column.values)


def _jitters(column: _OrderedColumn) -> bool:
    """`0.001, 0.021, 0.040, 0.062`. A clock's jitter does not add up, as a real total's would."""
    values = column.values
    drift = values - np.linspace(values[0], values[-1], len(values))
    jitter = column.steps.std() / np.median(column.steps)
    is_steady = jitter < 0.02 or (jitter < 0.3 and drift.std() < 0.9 * column.steps.std())
    return bool(is_steady and (column.is_at_an_end or jitter < 0.005))


def _ticks_but_steps_back(column: _OrderedColumn) -> bool:
    """Equal steps but for a rare repeat or step back, as when summer time ends: `2, 3, 2, 3, 4`."""
    usual = np.median(column.steps)
    is_usual = np.abs(column.steps - usual) <= 1e-3 * usual
    return bool(column.is_at_an_end and usual > 0 and is_usual.mean() >= 0.85)


def _ticks_coarsely(column: _OrderedColumn) -> bool:
    """A clock that is slower than the rows, so that each tick repeats: `0, 0, 7, 7, 14, 14`."""
    moves = np.flatnonzero(column.steps)
    if not column.is_at_an_end or len(moves) < 5 or (column.steps < 0).any():
        return False
    rows_per_tick = np.diff(moves)
    return bool(np.ptp(rows_per_tick) <= 1) and _ticks_evenly(
        column._replace(steps=column.steps[moves])
    )


def _may_be_date_part(column: np.ndarray) -> bool:
    return _is_whole(column) and column.min() >= 0 and column.max() <= 2400


def _with_date_parts(
    values: np.ndarray, names: Sequence[str] | None, found: list[int], parts: list[int]
) -> list[int]:
    """Add the columns of a date in parts, known by their names or by how they count."""
    named = [j for j in parts if names and DATE_PART.fullmatch(names[j]) and len(values) > 2]
    joint = _date_in_parts(values, parts) or _date_in_parts(values[::-1], parts)
    return _with_constant_parts(values, {*found, *named, *joint}, parts, in_parts=bool(joint))


def _date_in_parts(values: np.ndarray, candidates: list[int]) -> list[int]:
    """Columns that count like an odometer: each starts again when the one before moves on."""
    steps = {j: np.diff(values[:, j]) for j in candidates[:40]}
    for coarsest in sorted(steps, key=lambda j: np.count_nonzero(steps[j])):
        chain = [coarsest]
        moved = steps[coarsest] != 0
        if (steps[coarsest] < 0).any() or not moved.any():
            continue
        for j in sorted(steps.keys() - {coarsest}, key=lambda j: np.count_nonzero(steps[j])):
            rises = (steps[j][~moved] >= 0).all() and (steps[j][~moved] > 0).any()
            if rises and (steps[j][moved] < 0).mean() >= 0.6 and values[:, j].max() > 1:
                chain.append(j)
                moved = moved | (steps[j] != 0)
        if len(chain) > 1 and moved.mean() >= 0.9 and (steps[chain[-1]] > 0).sum() >= 6:
            return chain
    return []


def _with_constant_parts(
    values: np.ndarray, found: set[int], parts: list[int], in_parts: bool
) -> list[int]:
    """Add the constant columns beside a clock, such as a year that never changes."""
    constant = {j for j in parts if not np.ptp(values[:, j])}
    years = {j for j in constant if _YEARS[0] <= values[0, j] <= _YEARS[1]}
    small = {j for j in constant if values[0, j] < 60 and (in_parts or years)}
    pending = (years | small) - found
    for _ in range(len(pending)):
        found |= {j for j in pending if {j - 1, j + 1} & found}
    return sorted(found)
