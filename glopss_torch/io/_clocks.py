"""Which columns of numbers say when, and not how much."""

import re
from collections.abc import Sequence

import numpy as np

CLOCK = re.compile(  # whatever its values, unless it is a `_namesake`
    r"(date|time|datetime|timestamp|date.time|year|month|week|day|hour|minute|seconds?|index|row)"
    r"([ _]*[(\[].*[)\]]|_(s|ms|utc))?|unnamed: 0|__index_level_\d+__",
    re.IGNORECASE,
)
_COUNTED = re.compile(r"year|month|week|day|hour|minute|seconds?|index|row", re.IGNORECASE)
DATE_PART = re.compile(  # if it holds whole numbers that mostly rise
    r"#?(yy|yyyy|yr|mm|mo|mon|dd|dy|da|hh|hr|mn|min|ss|sec|doy|dow|weekday|quarter|qtr|jahr|monat"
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


def find_clocks(
    values: np.ndarray, names: Sequence[str] | None, columns: list[int], first: int | None
) -> list[int]:
    """Those of the `columns` of `values`. `first` is the leftmost if only labels precede it."""
    with np.errstate(all="ignore"):  # an infinite cell gets its own message later
        head = values[:_PROBE, columns]
        steps = np.diff(head, axis=0)
        up, down = (steps >= 0).sum(0), (steps <= 0).sum(0)
        ordered = np.maximum(up, down) >= 0.7 * len(steps)
        # Where most columns only rise, they are totals so far.
        few = (steps > 0).all(0).sum() <= max(2, len(columns) // 2) or len(steps) < 2
        found: list[int] = []
        parts = []
        for place, j in enumerate(columns):
            name, column = names[j] if names else None, values[:, j]
            leading = first is not None and place == len(found) and columns[0] == first
            if name and not (leading or ordered[place]) and _namesake(name, column):
                continue
            if name is not None and (CLOCK.fullmatch(name) or (leading and not name)):
                found.append(j)
            elif ordered[place] and np.isfinite(column).all():
                if _is_clock(column, name, few, leading, place >= len(columns) - 2):
                    found.append(j)
                if _is_whole(column) and column.min() >= 0 and column.max() <= 2400:
                    parts.append(j)
        named = [j for j in parts if names and DATE_PART.fullmatch(names[j]) and len(values) > 2]
        joint = _date_in_parts(values, parts) or _date_in_parts(values[::-1], parts)
        return _with_constant_parts(values, {*found, *named, *joint}, parts, bool(joint))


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


def _is_clock(column: np.ndarray, name: str | None, few: bool, leading: bool, last: bool) -> bool:
    steps, rows = np.diff(column), len(column)
    if name is not None and COUNTER.fullmatch(name) and (steps >= 0).all():
        strict = (steps > 0).all()
        if strict or (rows > 9 and (steps > 0).mean() > 0.3 and len(name) > 3):
            return True
    if rows > 4 and is_compact_date(column):
        return True
    if rows > 9 and _is_cycle(column, steps):
        return True
    steps = -steps if rows > 9 and (steps < 0).all() else steps
    if rows < 3 or not (steps > 0).all():
        return False
    usual = np.median(steps)
    multiples = np.abs(steps / usual - np.round(steps / usual)) <= 1e-3  # some frames may be lost
    even = bool(multiples.all() and (np.round(steps / usual) == 1).mean() >= 0.75)
    if column[0] in (0, 1) and column[-1] - column[0] == rows - 1 and even:
        return few and rows > (2 if leading else 4)
    if rows <= 9 or not few:
        return False
    unix = any(
        low <= column[0] <= column[-1] <= min(high, 2 * column[0]) for low, high in _UNIX_TIMES
    )
    if even or (unix and (leading or last)) or (leading and name is None and _is_whole(column)):
        return True
    # A clock's jitter does not add up, as the increments of a real total do.
    drift = column - np.linspace(column[0], column[-1], rows)
    jitter = steps.std() / usual
    steady = jitter < 0.02 or (jitter < 0.3 and drift.std() < 0.9 * steps.std())
    return steady and (leading or last or jitter < 0.005)


def _is_cycle(column: np.ndarray, steps: np.ndarray) -> bool:
    """Whether it counts evenly and starts again, as the hour of the day does."""
    wraps = steps < 0
    if not 0 < wraps.mean() <= 0.25 or np.ptp(steps[~wraps]) or not steps[~wraps][0]:
        return False
    return _is_whole(column) and bool((column[1:][wraps] == column.min()).all())


def _date_in_parts(values: np.ndarray, candidates: list[int]) -> list[int]:
    """Columns that count like an odometer: each starts again when the one before moves on."""
    steps = {j: np.diff(values[:, j]) for j in candidates[:40]}
    for coarsest in sorted(steps, key=lambda j: np.count_nonzero(steps[j])):
        chain, moved = [coarsest], steps[coarsest] != 0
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
    while beside := {j for j in pending if {j - 1, j + 1} & found}:
        found, pending = found | beside, pending - beside
    return sorted(found)
