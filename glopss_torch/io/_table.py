"""From a rectangle of cells to named nodes with sound values."""

import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from torch import Tensor

from .._core.checks import both_ends, listing
from ._options import Options, check_known
from ._roles.columns import (
    LABELS,
    check_not_answers_in_words,
    column_of_names,
    filled_columns,
    observed_rows,
    observed_span,
    other_roles,
    row_times,
    text_roles,
    why_skipped,
)
from ._roles.doubts import ANNOTATION, doubts, note_on_non_signals
from ._roles.gaps import gap_codes, given_codes, with_gaps
from ._roles.long import Pivot, find_pivot, pivoted
from ._roles.order import clock_falls, is_newest_first
from ._text.cells import MONEY, NUMBER, PERCENT, TEXT, is_date
from ._text.grid import Grid

_PROBE = 200  # labels that are looked at


@dataclass(frozen=True, repr=False)
class Table:
    """Signals from a file, ready for an estimator.

    Attributes:
        x: `[nodes, observations]`, float64, NaN where a value is missing.
        names: One for each node. A table with no header has "0", "1", ...
        notes: What was skipped or guessed, in words, each with the option that overrules it.
        times: Each observation's date as the file has it, or None if it has no dates.
        empty_nodes: The names of the nodes that were left out, since they have no value.
    """

    x: Tensor
    names: list[str]
    notes: list[str]
    times: list[str] | None = None
    empty_nodes: tuple[str, ...] = ()

    @property
    def num_missing(self) -> int:
        return int(self.x.isnan().sum())

    def __repr__(self) -> str:
        lines = [*contents_of(self), *self.notes]
        return "Table(\n" + "".join(f"  {line}\n" for line in lines) + ")"


def contents_of(table: Table) -> list[str]:
    """What was read, in two lines: its size with the first and the last time, and its nodes."""
    size = f"{len(table.names):,} nodes and {table.x.shape[-1]:,} observations"
    if table.times:
        size += f", from {table.times[0]} to {table.times[-1]}"
    return [size, f"nodes: {both_ends(table.names)}"]


class _Nodes(NamedTuple):
    x: np.ndarray  # [nodes, observations]
    names: list[str]
    places: list[str]  # where each stands in the file
    notes: list[str]
    times: list[str] | None
    corner: str | None = None  # the first column's heading, if each other column is a node
    labels: Sequence[str] = ()  # and its first cells, if they are labels
    is_newest_first: bool = False  # by a clock in numbers


def make_table(grid: Grid, options: Options) -> Table:
    """Find the nodes in a grid, and the gaps in their values."""
    if not grid.values.size:
        raise ValueError("it is empty; pass a table with a column for each node")
    codes, gap_words = given_codes(options.missing or ())
    grid = _without_words(grid, gap_words)
    if not options.by_rows and options.rows is None:
        grid = observed_rows(grid)
    nodes = _in_rows(grid, options) if options.by_rows else _in_columns(grid, options)
    x = nodes.x
    times = nodes.times
    names = nodes.names
    _check_names(names, nodes.places)

    least = np.fmin.reduce(x, 1)
    most = x.max(1)  # the quicker form, which is NaN for a node with a gap
    has_gaps = bool(np.isnan(most).any())
    if has_gaps:
        most = np.fmax.reduce(x, 1)
    if options.missing is None:
        codes_by_node, notes_on_doubtful_codes = gap_codes(x, least, most, grid.remarks)
    else:
        codes_by_node = dict.fromkeys(range(len(x)), codes)
        notes_on_doubtful_codes = []
    notes_on_codes = with_gaps(x, codes_by_node)  # which changes x in place
    corner = None if times else nodes.corner  # dates at the side settle which way it lies
    notes = grid.notes + nodes.notes + notes_on_codes + notes_on_doubtful_codes
    notes += doubts(x, names, corner, nodes.labels)

    gaps = np.isnan(x) if has_gaps or notes_on_codes else np.zeros((len(x), 1), bool)
    if gaps.all():
        raise ValueError("it has no value; check `delimiter`, `missing`, `select` and `drop`")
    empty_nodes = tuple(compress(names, gaps.all(1)))
    if empty_nodes:
        notes.append(f"skipped {listing(map(repr, empty_nodes), 40)}, with no value")
        x = x[~gaps.all(1)]
        names = list(compress(names, ~gaps.all(1)))
    if options.select is None:
        notes += note_on_non_signals(x, names)
    is_empty = gaps.all(0)
    if is_empty.any():
        notes.append(f"skipped {is_empty.sum()} observation(s) with no value")
        x = x[:, ~is_empty]
        times = times and list(compress(times, ~is_empty))
    if nodes.is_newest_first or is_newest_first(times):
        notes.append("its rows run from the newest to the oldest, so they were put in time order")
        x = x[:, ::-1].copy()
        times = times and times[::-1]
    return Table(
        x=torch.from_numpy(x), names=names, notes=notes, times=times, empty_nodes=empty_nodes
    )


def _without_words(grid: Grid, gaps: list[str]) -> Grid:
    """With the user's words for a gap as gaps."""
    if not gaps:
        return grid
    kinds = grid.kinds.copy()
    for column in np.flatnonzero((kinds == TEXT).any(0)).tolist():
        kinds[pc.is_in(grid.words(column), pa.array(gaps)).to_numpy(False), column] = NUMBER
    return grid._replace(kinds=kinds)


def _in_columns(grid: Grid, options: Options) -> _Nodes:
    names = grid.names
    columns = filled_columns(grid)
    kept = [j for j in columns if names[j] not in options.drop]
    text = text_roles(grid, columns)  # the columns with no numbers, and what each holds
    kept_text = {j: text[j] for j in kept if j in text}
    if options.select is None:
        check_not_answers_in_words(grid, kept, kept_text)
    pivot = find_pivot(grid, kept, kept_text, options)
    if pivot:
        return _in_long_table(grid, pivot, options)

    check_known(options.drop, names)
    roles = other_roles(grid, columns, text) if options.select is None else {}
    notes = [
        f"skipped column {grid.column(j)}, which holds {role}; see `select`"
        for j, role in roles.items()
        if j in kept
    ]
    corner = names[columns[0]] if columns else None
    labels = []
    if columns and text.get(columns[0]) == LABELS:
        labels = [grid.cell(row, columns[0]) for row in range(min(len(grid.values), _PROBE))]
    columns = [j for j in columns if j not in roles]
    if grid.header is None:
        notes.append("found no names, so the nodes are numbered from 0; see `header`")
        if options.select is None and not options.drop:
            names = [str(place) for place in np.cumsum(np.isin(range(len(names)), columns)) - 1]
    columns = _choose(names, columns, options.select, options.drop)
    _check_no_annotation(grid, columns)
    values, notes_on_signs = _sound_values(grid, columns)
    return _Nodes(
        x=values.T,
        names=[names[j] for j in columns],
        places=[f"column {j + 1}" for j in columns],
        notes=notes + notes_on_signs,
        times=grid.times or row_times(grid, text | roles),
        corner=corner,
        labels=labels,
        is_newest_first=clock_falls(grid, roles),
    )


def _in_long_table(grid: Grid, pivot: Pivot, options: Options) -> _Nodes:
    values, notes_on_signs = _sound_values(grid, [pivot.value])
    wide = pivoted(grid, pivot, values[:, 0], options.repeats)
    check_known(options.drop, wide.names + grid.names)
    selects_columns = options.select and set(options.select) <= set(grid.names)
    select = None if selects_columns else options.select
    nodes = _choose(wide.names, range(len(wide.names)), select, options.drop)
    return _Nodes(
        x=wide.x[nodes],
        names=[wide.names[node] for node in nodes],
        places=["a node"] * len(nodes),
        notes=[wide.note, *notes_on_signs],
        times=wide.times,
    )


def _in_rows(grid: Grid, options: Options) -> _Nodes:
    rows = range(len(grid.values))
    labels = grid.names
    columns = filled_columns(grid)
    text = text_roles(grid, columns)
    naming = column_of_names(grid, columns, text)
    names = [str(i) if naming is None else grid.cell(i, naming) for i in rows]
    check_known(options.drop, names + labels)
    columns = [j for j in columns if j != naming]
    skipped = {j: f"holds {text[j]}" for j in columns if j in text}
    skipped |= _facts_at_the_sides(grid, columns)
    notes = [f"skipped column {grid.column(j)}, which {skipped[j]}" for j in sorted(skipped)]
    if naming is None:
        notes.append("found no names, so the nodes are numbered from 0")
    dropped = set(options.drop) if grid.header else set()
    columns = [j for j in columns if j not in skipped and labels[j] not in dropped]
    nodes = _choose(names, rows, options.select, options.drop)
    _check_no_annotation(grid, columns, [j for j in skipped if j in text])
    values, notes_on_signs = _sound_values(grid, columns, node_rows=nodes)
    return _Nodes(
        x=values,
        names=[names[i] for i in nodes],
        places=[f"row {grid.row_numbers[i]}" for i in nodes],
        notes=notes + notes_on_signs,
        times=[labels[j] for j in columns] if is_date(labels[columns[0]]) else None,
    )


def _facts_at_the_sides(grid: Grid, columns: list[int]) -> dict[int, str]:
    """With nodes in rows: columns such as `Latitude` and `Total`, and why each is skipped."""
    if not grid.header:
        return {}
    before, after = observed_span([grid.header[j] for j in columns])
    sides = columns[:before] + columns[len(columns) - after :]
    return {j: why_skipped(grid.header[j]) for j in sides}


def _check_no_annotation(grid: Grid, columns: list[int], skipped: Sequence[int] = ()) -> None:
    """Refuse once for all the columns that describe a gene, as featureCounts writes them."""
    if not grid.header:
        return
    kept = [grid.header[j] for j in columns if ANNOTATION.fullmatch(grid.header[j])]
    has_words = any(ANNOTATION.fullmatch(grid.header[j]) for j in skipped)
    if {"start", "end"} <= {name.lower() for name in kept} and (has_words or len(kept) > 2):
        raise ValueError(
            f"its columns {listing(map(repr, kept))} describe the rows, and hold no signal; "
            f"pass `drop` {shlex.join(kept)}, and if each row is a node, `nodes_in` rows"
        )


def _choose(
    names: list[str], places: Sequence[int], select: Sequence[str] | None, drop: Sequence[str]
) -> list[int]:
    if select is not None:
        check_known(select, names)
        order = {name: rank for rank, name in enumerate(select)}
        places = sorted((j for j in places if names[j] in order), key=lambda j: order[names[j]])
    return [place for place in places if names[place] not in drop]


def _sound_values(
    grid: Grid, columns: list[int], node_rows: list[int] | None = None
) -> tuple[np.ndarray, list[str]]:
    """The checked cells of those columns, and notes. With nodes in rows, only the `node_rows`."""
    if node_rows == [] or not columns:
        raise ValueError("no numbers are left in it; check `delimiter`, `select` and `drop`")
    adjacent = columns == list(range(columns[0], columns[0] + len(columns)))
    chosen = slice(columns[0], columns[-1] + 1) if adjacent else columns
    values = grid.values[:, chosen]
    kinds = grid.kinds[:, chosen]
    if node_rows is not None:
        values = values[node_rows]
        kinds = kinds[node_rows]
    faulty, problem = _faulty_cells(values, kinds, axis=0 if node_rows is None else 1)
    if faulty.any():
        i, j = divmod(int(faulty.argmax()), len(columns))
        row = i if node_rows is None else node_rows[i]
        if i == 0 and not grid.header:
            problem += ", or set `header` if this row holds names"
        raise ValueError(
            f"row {grid.row_numbers[row]}, column {grid.column(columns[j])} holds "
            f"{grid.cell(row, columns[j])[:40]!r}, which {problem}"
        )
    signs = {"percent": PERCENT, "currency": MONEY} if kinds.any() else {}
    found = [name for name, kind in signs.items() if (kinds == kind).any()]
    return values, [f"read numbers without their {name} signs" for name in found]


def _faulty_cells(values: np.ndarray, kinds: np.ndarray, axis: int) -> tuple[np.ndarray, str]:
    """Which cells cannot be used, and what is wrong with them. Observations run along `axis`."""
    has_kinds = kinds.any()
    faulty = np.isinf(values) | (kinds == TEXT) if has_kinds else np.isinf(values)
    if not has_kinds or faulty.any():
        return faulty, "is no finite number; mend or empty the cell, or `drop` the column"
    is_plain = (kinds == NUMBER) & (np.nan_to_num(values) != 0)
    faulty = is_plain & (kinds == PERCENT).any(axis, keepdims=True)
    return faulty, "has no percent sign where others have; write them alike"


def _check_names(names: list[str], places: list[str]) -> None:
    counts = Counter(names)
    for name, place in zip(names, places, strict=True):
        if not name:
            raise ValueError(f"{place} has no name; give it one")
        if counts[name] > 1:
            other = [other for same, other in zip(names, places, strict=True) if same == name][1]
            raise ValueError(
                f"{place} and {other} are both {name!r}; rename one, or leave both out with "
                "`drop` or `select`"
            )
