"""From a rectangle of cells to named nodes: which columns are signals, and are they sound."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ._cells import is_date
from ._grid import Grid
from ._header import is_header

_CLOCK = re.compile(
    r"(date|time|datetime|timestamp|date.time|year|month|week|day|hour|minute|seconds?|index|row)"
    r"([ _]*[(\[].*[)\]]|_(s|ms|utc))?|unnamed: 0|__index_level_\d+__",
    re.IGNORECASE,
)
_COUNTER = re.compile(r"|#|t|id|no\.?|step|sample|frame|epoch|obs", re.IGNORECASE)
_NODE = re.compile(r"|id|name|node|station|sensor|unnamed: 0", re.IGNORECASE)
_SUMMARY = re.compile(
    r"((grand )?totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|std|stdev|count)[.:]?",
    re.IGNORECASE,
)
_PROBE = 200  # cells of a column that are looked at as text


@dataclass(frozen=True)
class Table:
    """Signals from a file, ready for an estimator.

    Attributes:
        x: `[nodes, observations]`, float64, NaN where a value is missing.
        names: One for each node. A table with no header has "0", "1", ...
        notes: What was skipped or assumed, in words.
    """

    x: Tensor
    names: list[str]
    notes: list[str]

    @property
    def num_missing(self) -> int:
        return int(self.x.isnan().sum())


def make_table(
    grid: Grid, nodes_in: str, select: Sequence[str] | None, drop: Sequence[str]
) -> Table:
    labels = grid.header or [str(column) for column in range(grid.values.shape[1])]
    grid = _without_summaries(grid, nodes_in == "rows")
    rows, width = grid.values.shape
    if not rows * width:
        raise ValueError("it is empty; pass a table with a column for each node")
    notes, by_rows = list(grid.notes), nodes_in == "rows"
    columns = [
        j
        for j in range(width)
        if (grid.header and labels[j])
        or grid.is_text[:, j].any()
        or not np.isnan(grid.values[:, j]).all()
    ]

    if by_rows:
        named = bool(columns) and _names_rows(grid, columns)
        names = [grid.cell(i, columns[0]) if named else str(i) for i in range(rows)]
        _check_known(drop, names + labels)
        columns = [j for j in columns[named:] if not (grid.header and labels[j] in drop)]
        kept = nodes = _choose(names, range(rows), select, drop)
    else:
        _check_known(drop, labels)
        named, names = grid.header is not None, labels
        if select is None:
            for j, kind in _indexes(grid, columns, drop).items():
                columns.remove(j)
                notes.append(f"skipped column {_column(grid, j)}, which holds {kind}")
        if not named and select is None and not drop:
            names = [str(place) for place in np.cumsum(np.isin(range(width), columns)) - 1]
        kept, columns = list(range(rows)), _choose(names, columns, select, drop)
        nodes = columns
    notes += ["found no names, so the nodes are numbered from 0"] * (not named)

    values = _sound_values(grid, kept, columns)
    x = values if by_rows else values.T
    gaps = np.isnan(x)
    _check_nodes([(names[node], node) for node in nodes], gaps.all(1), grid, by_rows)
    if (empty := gaps.all(0)).any():
        notes.append(f"skipped {empty.sum()} observation(s) with no value")
        x = x[:, ~empty]
    return Table(torch.from_numpy(x), [names[node] for node in nodes], notes)


def _without_summaries(grid: Grid, by_rows: bool) -> Grid:
    """Cut off the last observations, if they are labelled as totals or means of the others."""
    rows, width = grid.values.shape
    notes = list(grid.notes)
    while by_rows and grid.header and width > 1 and _SUMMARY.fullmatch(grid.header[width - 1]):
        width -= 1
        notes.append(f"skipped column {_column(grid, width)}, which sums up the others")
    while not by_rows and rows > 1 and grid.is_text[rows - 1, :1].any():
        if not _SUMMARY.fullmatch(label := grid.cell(rows - 1, 0)):
            break
        rows -= 1
        notes.append(f"skipped row {grid.row_numbers[rows]} ({label!r}), which sums up the others")
    values, is_text = grid.values[:rows, :width], grid.is_text[:rows, :width]
    header = grid.header and grid.header[:width]
    return grid._replace(header=header, values=values, is_text=is_text, notes=notes)


def _column(grid: Grid, column: int) -> str:
    name = grid.header[column] if grid.header else ""
    return f"{column + 1} ({name!r})" if name else str(column + 1)


def _indexes(grid: Grid, columns: list[int], drop: Sequence[str]) -> dict[int, str]:
    """The columns that say when or which, and not how much."""
    rows = len(grid.values)
    found: dict[int, str] = {}
    with np.errstate(invalid="ignore"):  # an infinite cell gets its own message later
        steps = np.diff(grid.values[:_PROBE], axis=0)
        rising, has_text = (steps > 0).all(0), grid.is_text.any(0)
        even = rising & (np.abs(steps - steps[:1]) <= 1e-3 * steps[:1]).all(0)
    for place, j in enumerate(columns):
        name, values = grid.header[j] if grid.header else None, grid.values[:, j]
        leading = place == len(found)
        clock = name and _CLOCK.fullmatch(name)
        counter = name is not None and _COUNTER.fullmatch(name)
        if name in drop:
            continue
        if has_text[j] and np.isnan(values).all():
            cells = [grid.cell(i, j) for i in np.flatnonzero(grid.is_text[:, j])[:_PROBE]]
            if all(map(is_date, cells)) or clock:
                found[j] = "dates or times"
            elif leading and len(columns) > 1:
                found[j] = "row labels"
        elif clock or (counter and (rising[j] or (leading and not name))):
            found[j] = "times or row numbers"
        elif (
            rising[j]
            and (np.diff(values) > 0).all()
            and (rising.sum() <= max(2, len(columns) // 2))
        ):
            counts = even[j] and values[0] in (0, 1) and values[-1] - values[0] == rows - 1
            whole = (values == values.round()).all()
            if (counts and rows > (2 if leading else 4)) or (
                leading and rows > 9 and (even[j] or whole)
            ):
                found[j] = "times or row numbers"
    return found


def _names_rows(grid: Grid, columns: list[int]) -> bool:
    """Whether the first column names the nodes, where they are in rows."""
    if grid.header and _NODE.fullmatch(grid.header[columns[0]]):
        return True
    first, *rest = (
        [grid.cell(i, j) for i in range(min(len(grid.values), _PROBE))] for j in columns[:20]
    )
    return is_header(first, rest, "column 1", "a header that calls it 'name', or with `drop`")


def _check_known(wanted: Sequence[str], names: Sequence[str]) -> None:
    if unknown := sorted(set(wanted) - set(names)):
        some = ", ".join(map(repr, names[:8])) + ", ..." * (len(names) > 8)
        raise ValueError(f"nothing is called {unknown[0]!r}; the names are {some}")


def _choose(
    names: list[str], places: Sequence[int], select: Sequence[str] | None, drop: Sequence[str]
) -> list[int]:
    if select is not None:
        _check_known(select, names)
        order = {name: rank for rank, name in enumerate(select)}
        places = sorted((j for j in places if names[j] in order), key=lambda j: order[names[j]])
    return [place for place in places if names[place] not in drop]


def _sound_values(grid: Grid, rows: list[int], columns: list[int]) -> np.ndarray:
    if not (rows and columns):
        raise ValueError("no numbers are left in it; check `delimiter`, `select` and `drop`")
    values, is_text = grid.values, grid.is_text
    if columns != list(range(values.shape[1])):
        values, is_text = values.take(columns, 1), is_text.take(columns, 1)
    if rows != list(range(len(values))):
        values, is_text = values[rows], is_text[rows]
    if (faulty := is_text | np.isinf(values)).any():
        i, j = divmod(int(faulty.argmax()), len(columns))
        raise ValueError(
            f"row {grid.row_numbers[rows[i]]}, column {_column(grid, columns[j])} holds "
            f"{grid.cell(rows[i], columns[j])[:40]!r}, which is no finite number; "
            "mend or empty the cell, or `drop` the column"
            + (", or set `header` if this row holds names" if not (i or grid.header) else "")
        )
    return values


def _check_nodes(
    nodes: list[tuple[str, int]], empty: np.ndarray, grid: Grid, by_rows: bool
) -> None:
    counts = Counter(name for name, _ in nodes)

    def where(place: int) -> str:
        return f"row {grid.row_numbers[place]}" if by_rows else f"column {place + 1}"

    for (name, place), is_empty in zip(nodes, empty, strict=True):
        if not name:
            raise ValueError(f"{where(place)} has no name; give it one")
        if counts[name] > 1:
            other = [other for same, other in nodes if same == name][1]
            raise ValueError(f"{where(place)} and {where(other)} are both {name!r}; rename one")
        if is_empty:
            raise ValueError(f"{where(place)} ({name!r}) has no value; `drop` it")
