"""Long tables, with one value to a row: find their keys, and pivot them."""

import re
import unicodedata
import warnings
from typing import NamedTuple

import numpy as np

from ._cells import TEXT
from ._clocks import CLOCK, COUNTER, DATE_PART, is_compact_date
from ._columns import DATES, NODE
from ._grid import Grid
from ._limits import check_values
from ._options import Options

_MAX_COLUMNS = 30  # a wider table is taken to be wide
_CALENDAR = re.compile(r"jan|gen|ene|[qt]1|mon(day)?$|janv|янв|1月", re.IGNORECASE)


class Key(NamedTuple):
    columns: list[int]
    codes: np.ndarray  # numbered as they first appear
    size: int

    def first_rows(self) -> np.ndarray:
        rows = np.empty(self.size, np.int64)
        rows[self.codes[::-1]] = np.arange(len(self.codes) - 1, -1, -1)
        return rows

    def decides(self, values: np.ndarray) -> bool:
        return np.array_equal(values[self.first_rows()][self.codes], values, equal_nan=True)


class Pivot(NamedTuple):
    time: Key
    node: Key
    value: int


def find_pivot(
    grid: Grid, columns: list[int], text: dict[int, str], options: Options
) -> Pivot | None:
    """None for a wide table."""
    names = grid.header or [str(j) for j in range(grid.values.shape[1])]
    chosen = [name for name in options.select or () if name in names]
    value = options.value or (chosen[0] if len(options.select or ()) == len(chosen) == 1 else None)
    asked = bool(options.long or options.value)
    if options.long is False or (not asked and (len(chosen) > 1 or len(columns) > _MAX_COLUMNS)):
        return None
    for name in (*(() if isinstance(options.long, bool | None) else options.long), value):
        if name is not None and name not in names:
            raise ValueError(f"no column is called {name!r}; the names are {', '.join(names[:8])}")
    others = [j for j in columns if names[j] != value]
    if isinstance(options.long, bool | None):
        keys = _guess_keys(grid, names, others, text, value is not None)
    else:
        keys = _key(grid, names.index(options.long[0])), _key(grid, names.index(options.long[1]))
    if keys is None:
        if asked:
            raise ValueError("its times and nodes are unclear; name their columns with `long`")
        return None
    if value is not None:
        return Pivot(*keys, names.index(value))
    rest = [j for j in others if j not in (*text, *keys[0].columns, *keys[1].columns)]
    measures = [j for j in rest if not _is_row_number(grid, j, names[j])]
    varying = [j for j in measures if not any(key.decides(grid.values[:, j]) for key in keys)]
    if len(measures := varying or measures) > 1:
        listed = ", ".join(repr(names[j]) for j in measures)
        raise ValueError(
            f"it looks like a long table with the measures {listed}; "
            "pick one with `value`, or set `no_long` if those are the nodes"
        )
    return Pivot(*keys, measures[0]) if measures else None


def pivoted(
    grid: Grid, pivot: Pivot, values: np.ndarray, repeats: str
) -> tuple[np.ndarray, list[str], str]:
    """`[nodes, observations]`, the names, and a note."""
    time, node, _ = pivot
    check_values((node.size, time.size))
    places, seen = node.codes * time.size + _in_order(grid, time)[time.codes], ~np.isnan(values)
    counts = np.bincount(places[seen], minlength=node.size * time.size)
    if repeats == "raise" and counts.max() > 1:
        first, second = (grid.row_numbers[i] for i in np.flatnonzero(places == counts.argmax())[:2])
        raise ValueError(
            f"rows {first} and {second} have the same time and node; remove one, name other "
            "columns with `long`, or set `repeats` to mean"
        )
    with np.errstate(invalid="ignore"):
        x = np.bincount(places[seen], values[seen], len(counts)) / counts
    (column,), rows = node.columns, node.first_rows()
    if (grid.kinds[:, column] == TEXT).any():
        names = grid.words(column).take(rows).to_pylist()
    else:
        names = [grid.cell(row, column).removesuffix(".0") for row in rows.tolist()]
    x = x.reshape(node.size, time.size)
    _check_spelling(names, x)
    if "" in names and np.isnan(x[names.index("")]).all():  # rows with no node and no value
        x, names = np.delete(x, names.index(""), 0), [name for name in names if name]
    note = (
        f"pivoted a long table: times in column {', '.join(map(grid.column, time.columns))}, "
        f"nodes in {grid.column(column)}, values in {grid.column(pivot.value)}; "
        "see `long` and `no_long`"
    )
    return x, names, note


def _check_spelling(names: list[str], x: np.ndarray) -> None:
    """Two names that look alike and never have a value together are probably one node."""
    first: dict[str, int] = {}
    for node, name in enumerate(names):
        other = first.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), node)
        if other != node and np.isnan(x[node] + x[other]).all():
            raise ValueError(f"{names[other]!r} and {name!r} seem to be one node; spell them alike")


def _key(grid: Grid, column: int) -> Key:
    if (grid.kinds[:, column] == TEXT).any():
        coded = grid.words(column).dictionary_encode()
        return Key([column], coded.indices.to_numpy().astype(np.int64), len(coded.dictionary))
    return _numbered([column], grid.values[:, column])


def _numbered(columns: list[int], values: np.ndarray) -> Key:
    import pandas as pd

    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return Key(columns, codes, len(distinct))


def _joined(keys: list[Key]) -> Key:
    whole = keys[0]
    for key in keys[1:]:
        whole = _numbered(whole.columns + key.columns, whole.codes * key.size + key.codes)
    return whole


def _is_row_number(grid: Grid, column: int, name: str) -> bool:
    steps = np.diff(grid.values[:, column])
    return bool((steps == 1).all() or (COUNTER.fullmatch(name) and (steps > 0).all()))


def _guess_keys(
    grid: Grid, names: list[str], columns: list[int], text: dict[int, str], has_value: bool
) -> tuple[Key, Key] | None:
    """A time that repeats for each node, and a node that repeats for each time."""
    rows = len(grid.values)
    numeric = [j for j in columns if j not in text and not _is_row_number(grid, j, names[j])]
    called = [j for j in numeric if NODE.fullmatch(names[j]) and names[j]]
    few_numbers = len(numeric) + has_value <= 3
    if rows < 4 or not (called or few_numbers or set(text.values()) - {DATES}):
        return None
    keys = {j: _key(grid, j) for j in (*text, *numeric) if not np.isinf(grid.values[0, j])}
    keys = {j: key for j, key in keys.items() if 1 < key.size <= rows / 1.5}
    times = [j for j in keys if j not in called and _is_time(grid, j, names[j], text.get(j))]
    nodes = [j for j in keys if j not in times and (j in text or j in called or few_numbers)]
    nodes.sort(key=lambda j: (not NODE.fullmatch(names[j]), j not in text, keys[j].size))
    repeated = None
    for node in nodes:
        for parts in [times] if times else [[j] for j in keys if j != node]:
            time = _joined([keys[j] for j in parts])
            filled = _joined([time, keys[node]]).size
            is_named, only_measure = (
                node in text or node in called,
                has_value or len({*numeric} - {node, *parts}) == 1,
            )
            shared = filled >= 1.5 * time.size and filled >= 1.5 * keys[node].size
            dense = (bool(times) and is_named) or filled >= 0.6 * time.size * keys[node].size
            if not (shared and dense and (is_named or only_measure)):
                continue
            if filled >= 0.95 * rows and (
                times or only_measure or node in called or parts[0] not in text
            ):
                return time, keys[node]
            if times and is_named and only_measure:
                repeated = repeated or (time, keys[node])
    return repeated


def _is_time(grid: Grid, column: int, name: str, role: str | None) -> bool:
    if role == DATES or CLOCK.fullmatch(name) or DATE_PART.fullmatch(name):
        return True
    if role is not None:  # the names of months or of weekdays, or dates in other words
        cells = grid.words(column)[:2000].unique().to_pylist()
        dated = all(
            re.search(r"(?<!\d)(1[89]|20)\d\d(?!\d)", cell) and " " in cell for cell in cells
        )
        return dated or (
            len(cells) in (4, 5, 7, 12)
            and any(map(_CALENDAR.match, cells))
            and not NODE.fullmatch(name)
        )
    values = grid.values[:, column]
    return bool(name and COUNTER.fullmatch(name) and name[-2:].lower() != "id") or is_compact_date(
        values, False
    )


def _in_order(grid: Grid, time: Key) -> np.ndarray:
    """Each time's place. Times stay as they come unless their order is plain."""
    import pandas as pd

    rows, column = time.first_rows(), time.columns[0]
    orders = []
    if len(time.columns) == 1 and not (grid.kinds[:, column] == TEXT).any():
        orders.append(grid.values[rows, column].argsort(kind="stable"))
    elif all((grid.kinds[rows, j] == TEXT).all() for j in time.columns):
        parts = [grid.words(j).take(rows).to_pylist() for j in time.columns]
        texts = list(map(" ".join, zip(*parts, strict=True)))
        iso = re.match(r"\d{4}-", texts[0])
        for day_first in [False] if iso else [False, True]:
            with warnings.catch_warnings(action="ignore"):
                dates = pd.to_datetime(texts, dayfirst=day_first, errors="coerce", utc=True)
            if not dates.hasnans:
                orders.append(np.asarray(dates.argsort()))
    clear = orders and all(np.array_equal(order, orders[0]) for order in orders)
    return orders[0].argsort() if clear else np.arange(time.size)
