"""From a rectangle of cells to named nodes with sound values."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from torch import Tensor

from ._cells import MONEY, NUMBER, PERCENT, TEXT
from ._columns import (
    filled_columns,
    names_rows,
    observed_rows,
    observed_span,
    other_roles,
    text_roles,
    why_skipped,
)
from ._gaps import gap_codes, given_codes, with_gaps
from ._grid import Grid
from ._long import find_pivot, pivoted
from ._options import Options


@dataclass(frozen=True)
class Table:
    """Signals from a file, ready for an estimator.

    Attributes:
        x: `[nodes, observations]`, float64, NaN where a value is missing.
        names: One for each node. A table with no header has "0", "1", ...
        notes: What was skipped or guessed, in words, each with the option that overrules it.
    """

    x: Tensor
    names: list[str]
    notes: list[str]

    @property
    def num_missing(self) -> int:
        return int(self.x.isnan().sum())


class _Nodes(NamedTuple):
    x: np.ndarray  # [nodes, observations]
    names: list[str]
    places: list[str]  # where each stands in the file
    notes: list[str]


def make_table(grid: Grid, options: Options) -> Table:
    if not grid.values.size:
        raise ValueError("it is empty; pass a table with a column for each node")
    codes, gap_words = given_codes(options.missing or ())
    grid = _without_words(grid, gap_words)
    if not options.by_rows and options.rows is None:
        grid = observed_rows(grid)
    x, names, places, notes = (_in_rows if options.by_rows else _in_columns)(grid, options)

    least, most = x.min(1), x.max(1)
    if not (complete := not np.isnan(least).any()):
        least, most = np.fmin.reduce(x, 1), np.fmax.reduce(x, 1)
    found = (
        gap_codes(x, least, most)
        if options.missing is None
        else dict.fromkeys(range(len(x)), codes)
    )
    notes = grid.notes + notes + (replaced := with_gaps(x, found))
    gaps = np.zeros((len(x), 1), bool) if complete and not replaced else np.isnan(x)
    _check_nodes(names, places, gaps.all(1))
    if (empty := gaps.all(0)).any():
        notes.append(f"skipped {empty.sum()} observation(s) with no value")
        x = x[:, ~empty]
    return Table(torch.from_numpy(x), names, notes)


def _without_words(grid: Grid, gaps: list[str]) -> Grid:
    """With the user's words for a gap as gaps."""
    kinds = grid.kinds.copy() if gaps else grid.kinds
    for column in np.flatnonzero((kinds == TEXT).any(0)).tolist() if gaps else ():
        kinds[pc.is_in(grid.words(column), pa.array(gaps)).to_numpy(False), column] = NUMBER
    return grid._replace(kinds=kinds)


def _in_columns(grid: Grid, options: Options) -> _Nodes:
    select, drop, width = options.select, options.drop, grid.values.shape[1]
    names = grid.header or [str(column) for column in range(width)]
    columns = filled_columns(grid)
    kept = [j for j in columns if names[j] not in drop]
    text = text_roles(grid, columns)
    if pivot := find_pivot(grid, kept, {j: text[j] for j in text if j in kept}, options):
        values, notes = _sound_values(grid, None, [pivot.value])
        x, nodes, note = pivoted(grid, pivot, values[:, 0], options.repeats)
        _check_known(drop, nodes + names)
        select = None if select and set(select) <= set(names) else select
        order = _choose(nodes, range(len(nodes)), select, drop)
        return _Nodes(x[order], [nodes[i] for i in order], ["a node"] * len(order), [note, *notes])

    _check_known(drop, names)
    roles = other_roles(grid, columns, text) if select is None else {}
    notes = [
        f"skipped column {grid.column(j)}, which holds {role}; see `select`"
        for j, role in roles.items()
        if j in kept
    ]
    columns = [j for j in columns if j not in roles]
    if grid.header is None:
        notes.append("found no names, so the nodes are numbered from 0; see `header`")
        if select is None and not drop:
            names = [str(place) for place in np.cumsum(np.isin(range(width), columns)) - 1]
    columns = _choose(names, columns, select, drop)
    values, signs = _sound_values(grid, None, columns)
    places = [f"column {j + 1}" for j in columns]
    return _Nodes(values.T, [names[j] for j in columns], places, notes + signs)


def _in_rows(grid: Grid, options: Options) -> _Nodes:
    rows, width = grid.values.shape
    labels, columns = grid.header or [str(column) for column in range(width)], filled_columns(grid)
    named = bool(columns) and names_rows(grid, columns)
    names = [grid.cell(i, columns[0]) if named else str(i) for i in range(rows)]
    _check_known(options.drop, names + labels)
    skipped = {j: f"holds {role}" for j, role in text_roles(grid, columns).items()}
    columns = columns[named:]
    if grid.header:
        above, below = observed_span([labels[j] for j in columns])
        skipped |= {
            j: why_skipped(labels[j]) for j in columns[:above] + columns[len(columns) - below :]
        }
    notes = [
        f"skipped column {grid.column(j)}, which {skipped[j]}" for j in columns if j in skipped
    ]
    notes += ["found no names, so the nodes are numbered from 0"] * (not named)
    columns = [
        j for j in columns if j not in skipped and not (grid.header and labels[j] in options.drop)
    ]
    nodes = _choose(names, range(rows), options.select, options.drop)
    values, signs = _sound_values(grid, nodes, columns, axis=1)
    places = [f"row {grid.row_numbers[i]}" for i in nodes]
    return _Nodes(values, [names[i] for i in nodes], places, notes + signs)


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


def _sound_values(
    grid: Grid, rows: list[int] | None, columns: list[int], axis: int = 0
) -> tuple[np.ndarray, list[str]]:
    """The cells of those `rows`, or of all, whose observations run along `axis`; and notes."""
    if rows == [] or not columns:
        raise ValueError("no numbers are left in it; check `delimiter`, `select` and `drop`")
    adjacent = columns == list(range(columns[0], columns[0] + len(columns)))
    chosen = slice(columns[0], columns[-1] + 1) if adjacent else columns
    values, kinds = grid.values[:, chosen], grid.kinds[:, chosen]
    if rows is not None:
        values, kinds = values[rows], kinds[rows]
    marked = bool(kinds.any())
    faulty = np.isinf(values)
    problem = "is no finite number; mend or empty the cell, or `drop` the column"
    if marked and not (faulty := faulty | (kinds == TEXT)).any():
        plain = (kinds == NUMBER) & (np.nan_to_num(values) != 0)
        faulty = plain & (kinds == PERCENT).any(axis, keepdims=True)
        problem = "has no percent sign where others have; write them alike"
    if faulty.any():
        i, j = divmod(int(faulty.argmax()), len(columns))
        row = i if rows is None else rows[i]
        raise ValueError(
            f"row {grid.row_numbers[row]}, column {grid.column(columns[j])} holds "
            f"{grid.cell(row, columns[j])[:40]!r}, which {problem}"
            + (", or set `header` if this row holds names" if not (i or grid.header) else "")
        )
    signs = {"percent": PERCENT, "currency": MONEY}.items() if marked else ()
    return values, [
        f"read numbers without their {name} signs" for name, kind in signs if (kinds == kind).any()
    ]


def _check_nodes(names: list[str], places: list[str], empty: np.ndarray) -> None:
    counts = Counter(names)
    for name, place, is_empty in zip(names, places, empty, strict=True):
        if not name:
            raise ValueError(f"{place} has no name; give it one")
        if counts[name] > 1:
            other = [other for same, other in zip(names, places, strict=True) if same == name][1]
            raise ValueError(f"{place} and {other} are both {name!r}; rename one")
        if is_empty:
            raise ValueError(f"{place} ({name!r}) has no value; `drop` it")
