"""Which way a table's time runs."""

import re
import warnings

import numpy as np

from .._text.grid import Grid
from .clocks import is_compact_date, is_unix_time
from .columns import COUNTS

_WHOLE_SECONDS = re.compile(r"(\d:\d\d:\d\d)(?![.\d])")
_FRACTION = re.compile(r"(:\d\d:\d\d)[.,](\d)")
_TIME = re.compile(r"(date|time|stamp|epoch|year|zeit|datum|fecha).*|t|.*(time|date)", re.I)
_PROBE = 300  # times, spread over the table


def is_newest_first(times: list[str] | None) -> bool:
    """Whether the dates fall. Where the day and the month could swap, none of the ways may rise."""
    if not times or len(times) < 3:
        return False
    probed = times[:: 1 + len(times) // _PROBE]
    if re.match(r"\d{4}-\d\d", probed[0]) and probed[0] <= probed[-1]:  # which spares pandas
        return False
    ways = readings(probed)
    return any(map(_falls, ways)) and not any(_falls(-dates) for dates in ways)


def clock_falls(grid: Grid, roles: dict[int, str]) -> bool:
    """Whether a column of numbers that is surely a time falls. A rank or a countdown is none."""
    for column, role in roles.items():
        values = grid.values[:, column]
        if role == COUNTS and len(values) > 2 and _falls(values):
            name = grid.names[column]
            if _TIME.fullmatch(name) or is_compact_date(values) or is_unix_time(values[::-1]):
                return True
    return False


def readings(texts: list[str]) -> list[np.ndarray]:
    """The texts as moments, for each way that reads them all: the month first, or the day."""
    if not texts:
        return []
    import pandas as pd

    texts = _with_equal_precision(texts)
    ways: list[dict] = [{"dayfirst": False}, {"dayfirst": True}]
    if re.match(r"\d{4}-", texts[0]):
        ways = [{"format": "ISO8601"}, {}]
    found = []
    for way in ways:
        with warnings.catch_warnings(action="ignore"):
            dates = pd.to_datetime(texts, errors="coerce", utc=True, **way)
        if not dates.hasnans:
            found.append(np.asarray(dates.asi8))
    return found


def _falls(moments: np.ndarray) -> bool:
    """A clock may repeat, or step back once in a while, as at the end of summer time."""
    steps = np.diff(moments)
    return bool(moments[-1] < moments[0] and (steps < 0).sum() >= 20 * (steps > 0).sum())


def _with_equal_precision(texts: list[str]) -> list[str]:
    """Python writes `00:00:01` beside `00:00:01.500000`, and pandas wants one form."""
    if not any(map(_FRACTION.search, texts[:1000])):
        return texts
    return [_WHOLE_SECONDS.sub(r"\1.0", _FRACTION.sub(r"\1.\2", text)) for text in texts]
