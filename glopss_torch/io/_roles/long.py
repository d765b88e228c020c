"""Long tables, with one value to a row: recognise them, and pivot them."""

import unicodedata
from typing import NamedTuple

import numpy as np

from ..._core.checks import listing
from .._limits import check_values
from .._options import Options
from .._text.cells import TEXT, is_date
from .._text.grid import Grid
from .long_keys import Key, Keys, guess_keys, is_row_number, key_of
from .order import readings

_MAX_COLUMNS = 30  # a wider table is taken to be wide


class Pivot(NamedTuple):
    """The columns of a long table. A `Key` numbers the distinct values of its columns."""

    time: Key
    node: Key
    value: int  # the column of the measure


class Pivoted(NamedTuple):
    x: np.ndarray  # [nodes, observations]
    names: list[str]
    times: list[str] | None
    note: str


def find_pivot(
    grid: Grid, columns: list[int], text: dict[int, str], options: Options
) -> Pivot | None:
    """The columns of a long table, or None for a wide one.

    `columns` are those to consider. `text` has those of them that hold no numbers, each with what
    it does hold, such as dates.
    """
    names = grid.names
    if _is_wide_by_options(names, len(columns), options):
        return None
    value = _named_measure(names, options)
    others = [j for j in columns if names[j] != value]
    keys = _keys(grid, others, text, options, has_value=value is not None)
    if keys is None:
        return None
    if value is not None:
        return Pivot(keys.time, keys.node, value=_column_called(value, names))
    measure = _only_measure(grid, [j for j in others if j not in text], keys)
    if measure is None:
        return None
    return Pivot(keys.time, keys.node, value=measure)


def _is_wide_by_options(names: list[str], width: int, options: Options) -> bool:
    """The user says so, or selects several columns, or there are too many for a long table."""
    if options.long or options.value:
        return options.long is False
    selected = [name for name in options.select or () if name in names]
    return options.long is False or len(selected) > 1 or width > _MAX_COLUMNS


def _named_measure(names: list[str], options: Options) -> str | None:
    """`value`, or else the one column that the user selects."""
    if options.value:
        _column_called(options.value, names)
        return options.value
    selected = options.select or ()
    return selected[0] if len(selected) == 1 and selected[0] in names else None


def _keys(
    grid: Grid, columns: list[int], text: dict[int, str], options: Options, has_value: bool
) -> Keys | None:
    """The user's, or else our guess."""
    if not isinstance(options.long, bool | None):
        time, node = (key_of(grid, _column_called(name, grid.names)) for name in options.long)
        return Keys(time=time, node=node)
    keys = guess_keys(grid, grid.names, columns, text, has_value)
    if keys is None and (options.long or options.value):
        raise ValueError("its times and nodes are unclear; name their columns with `long`")
    return keys


def _only_measure(grid: Grid, numeric: list[int], keys: Keys) -> int | None:
    """The column that varies with both keys. In `date,station,level,height`, a height is a fact."""
    names = grid.names
    others = [j for j in numeric if j not in (*keys.time.columns, *keys.node.columns)]
    measures = [j for j in others if not is_row_number(grid, j, names[j])]
    varying = [j for j in measures if not any(key.decides(grid.values[:, j]) for key in keys)]
    measures = varying or measures
    if len(measures) > 1:
        raise ValueError(
            f"it looks like a long table with the measures "
            f"{', '.join(repr(names[j]) for j in measures)}; "
            "pick one with `value`, or set `no_long` if those are the nodes"
        )
    return measures[0] if measures else None


def _column_called(name: str, names: list[str]) -> int:
    if name not in names:
        raise ValueError(f"no column is called {name!r}; the names are {listing(names)}")
    return names.index(name)


def pivoted(grid: Grid, pivot: Pivot, values: np.ndarray, repeats: str) -> Pivoted:
    """The table with a row for each node, from the measure's `values`."""
    time = pivot.time
    node = pivot.node
    check_values((node.size, time.size))
    labels = _time_labels(grid, time)
    order = _time_order(grid, time, labels)
    rank_of_time = order.argsort()
    places = node.codes * time.size + rank_of_time[time.codes]  # of each row, in the flat result
    seen = ~np.isnan(values)
    counts = np.bincount(places[seen], minlength=node.size * time.size)
    if repeats == "raise" and counts.max() > 1:
        first, second = (grid.row_numbers[i] for i in np.flatnonzero(places == counts.argmax())[:2])
        raise ValueError(
            f"rows {first} and {second} have the same time and node, in the columns "
            f"{', '.join(map(grid.column, [*time.columns, *node.columns]))}; remove one, "
            "name other columns with `long`, or set `repeats` to mean"
        )
    with np.errstate(invalid="ignore"):
        x = np.bincount(places[seen], values[seen], len(counts)) / counts
    x = x.reshape(node.size, time.size)
    names = _node_names(grid, node)
    _check_spelling(names, x)
    if "" in names and np.isnan(x[names.index("")]).all():  # rows with no node and no value
        x = np.delete(x, names.index(""), 0)
        names.remove("")
    note = (
        f"pivoted a long table: times in column {', '.join(map(grid.column, time.columns))}, "
        f"nodes in {grid.column(node.columns[0])}, values in {grid.column(pivot.value)}; "
        "see `long` and `no_long`"
    )
    times = [labels[place] for place in order.tolist()] if labels and is_date(labels[0]) else None
    return Pivoted(x=x, names=names, times=times, note=note)


def _node_names(grid: Grid, node: Key) -> list[str]:
    (column,) = node.columns
    if (grid.kinds[:, column] == TEXT).any():
        return grid.words(column).take(node.first_rows()).to_pylist()
    return [grid.cell(row, column).removesuffix(".0") for row in node.first_rows().tolist()]


def _check_spelling(names: list[str], x: np.ndarray) -> None:
    """Two names that look alike and never have a value together are probably one node."""
    first: dict[str, int] = {}
    for node, name in enumerate(names):
        other = first.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), node)
        if other != node and np.isnan(x[node] + x[other]).all():
            raise ValueError(f"{names[other]!r} and {name!r} seem to be one node; spell them alike")


def _time_labels(grid: Grid, time: Key) -> list[str] | None:
    """Each distinct time as text, if all its columns are text."""
    rows = time.first_rows()
    if not all((grid.kinds[rows, j] == TEXT).all() for j in time.columns):
        return None
    parts = [grid.words(j).take(rows).to_pylist() for j in time.columns]
    return list(map(" ".join, zip(*parts, strict=True)))


def _time_order(grid: Grid, time: Key, labels: list[str] | None) -> np.ndarray:
    """The distinct times from first to last. They stay as they come unless their order is plain."""
    column = time.columns[0]
    if len(time.columns) == 1 and not (grid.kinds[:, column] == TEXT).any():
        return grid.values[time.first_rows(), column].argsort(kind="stable")
    orders = [dates.argsort() for dates in readings(labels or [])]
    is_plain = orders and all(np.array_equal(order, orders[0]) for order in orders)
    return orders[0] if is_plain else np.arange(time.size)
