"""Many tables on the same nodes, each turned into one row of values on pairs."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor, nn

from .._core.checks import NodeError, listing
from .._core.precision import widest
from .._core.progress import progress_bar
from .._estimator.base import graphs_of
from .._graph import Graph
from .._signals.named import LOOKS_LIKE_CORRELATIONS, is_correlation_matrix
from .._signals.prepare import dead_rows
from .runner import Failure, Item, as_item, in_chunks, isolating

# From tables of `[nodes, observations]` to a symmetric matrix for each, `[tables, nodes, nodes]`.
Measure = Callable[[Sequence[Tensor]], Tensor]

_MOST_AT_ONCE = 64  # tables, so that progress shows


@dataclass
class Nodes:
    """The nodes that every table must have."""

    size: int
    names: list[Any] | None
    may_lack_some: bool = False  # a node that a table lacks is then empty there
    _later_names: list[Any] | None = None  # if it has none, those of the first table that has

    def ordered(self, x: Tensor, names: list[Any] | None) -> Tensor:
        """The table's rows in our order. Raises if it has other nodes."""
        if self.names is None and names is not None:
            self._check_order(names)
        if self.names is None or names is None or names == self.names:
            if len(x) != self.size:
                raise ValueError(f"it has {len(x)} nodes, and the first table has {self.size}")
            return x
        ours = set(self.names)
        row = {name: place for place, name in enumerate(names)}
        if self.may_lack_some:
            with_empty = nn.functional.pad(x, (0, 0, 0, 1), value=torch.nan)
            return with_empty[[row.get(name, -1) for name in self.names]]
        differences = {
            "lacks": [name for name in self.names if name not in row],
            "also has": [name for name in names if name not in ours],
        }
        said = [f"{verb} {listing(map(repr, odd))}" for verb, odd in differences.items() if odd]
        if said:
            raise ValueError(f"it {' and '.join(said)}; give every table the nodes of the first")
        return x[[row[name] for name in self.names]]

    def _check_order(self, names: list[Any]) -> None:
        self._later_names = self._later_names or names
        if names != self._later_names and set(names) & set(self._later_names):
            raise ValueError(
                "its nodes' names differ from those of an earlier table, in kind or in order, and "
                "the first table has no names to match them by; give every table its names"
            )


class TableGroup:
    """A tensor of tables, a list, a mapping or a dataset of them, or one table; read on demand.

    Attributes:
        keys: Those of a mapping or a Series, or None.
    """

    def __init__(
        self, tables: Any, called: str, convert: Callable[[Any], Any] = lambda x: x
    ) -> None:
        self.called = called
        self._convert = convert  # each table, when it is read
        self.keys: list[Any] | None = None
        self._label: Callable[[int], Any] = int
        is_series = hasattr(tables, "iloc") and tables.ndim == 1
        is_table = hasattr(tables, "x") and hasattr(tables, "names")
        if isinstance(tables, Mapping) or is_series:
            self.keys = list(tables.keys())
            self._label = self.keys.__getitem__
            tables = [table for _, table in tables.items()]
        elif getattr(tables, "ndim", None) == 2 or is_table:
            tables = [tables]
        elif callable(getattr(tables, "name", None)):  # a dataset of files
            self._label = tables.name
        if not hasattr(tables, "__len__") or not len(tables):
            raise ValueError(
                f"{called} has no table; pass a list, or [tables, nodes, observations]"
            )
        self._tables = tables

    def __len__(self) -> int:
        return len(self._tables)

    def in_order_of(self, other: "TableGroup") -> "TableGroup":
        """With each table at the place of its namesake in the other group, if they share keys."""
        if self.keys is None or other.keys is None or not set(self.keys) & set(other.keys):
            return self
        alone = set(self.keys) ^ set(other.keys)
        if alone or len(set(self.keys)) < len(self.keys):
            raise ValueError(
                f"the groups' keys do not pair off ({listing(sorted(map(repr, alone)))}); "
                "give both the same keys, each once, or pass lists in the same order"
            )
        by_key = dict(zip(self.keys, self._tables, strict=True))
        return TableGroup({key: by_key[key] for key in other.keys}, self.called)

    def first_nodes(self) -> Nodes:
        """Those of the first table."""
        x, names = self._read(0)
        return Nodes(size=len(x), names=names)

    def table(self, place: int, nodes: Nodes) -> Tensor:
        """`[nodes, observations]`, with the nodes in that order."""
        x, names = self._read(place)
        try:
            return nodes.ordered(x, names)
        except ValueError as error:
            raise self._fault(place, str(error)) from None

    def all_nodes(self) -> Nodes:
        """Those that any table has, if all tables have names. A table may then lack some."""
        first = self.first_nodes()
        if first.names is None:
            return first
        names: dict[Any, None] = {}
        for place in range(len(self)):
            of_table = self._read(place)[1]
            if names and of_table is not None and not names.keys() & of_table:
                raise self._fault(place, "it shares no node with the others; name them alike")
            names |= dict.fromkeys(of_table or ())
        return Nodes(size=len(names), names=list(names), may_lack_some=True)

    def rows(
        self, nodes: Nodes, measure: Measure, progress: bool
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Each table, and its measure as a row of values on pairs."""
        items = (Item(place, self.table(place, nodes), nodes.names) for place in range(len(self)))
        square = []
        dead = []
        with progress_bar(len(self), "tables", progress) as bar:
            for chunk in in_chunks(items, _MOST_AT_ONCE):
                results = isolating(partial(_measured, measure), chunk)
                for item, result in zip(chunk, results, strict=True):
                    label = repr(self._label(item.place))
                    if isinstance(result, Failure):
                        raise self._fault(item.place, result.reason)
                    matrix, left_out = result
                    if is_correlation_matrix(item.x):
                        square.append(label)
                    if left_out:
                        dead.append(f"{listing(map(repr, left_out))} in table {label}")
                    yield item.x, matrix[upper_pairs(nodes.size, matrix.device)]
                bar.update(len(chunk))
        if square:
            warnings.warn(
                f"each of table(s) {listing(square)} of {self.called} {LOOKS_LIKE_CORRELATIONS}",
                stacklevel=2,
            )
        if dead:
            warnings.warn(
                f"in {len(dead)} table(s) of {self.called}, some nodes are constant or empty, "
                f"and their pairs are left out there: {listing(dead)}",
                stacklevel=2,
            )

    def _read(self, place: int) -> tuple[Tensor, list[Any] | None]:
        """The table and its names, with any nodes that the reader left out as empty."""
        try:
            _, x, names, empty = as_item(place, self._convert(self._tables[place]))
        except (TypeError, ValueError) as error:
            raise self._fault(place, str(error)) from None
        if len(x) < 2:
            raise self._fault(place, f"it has shape {tuple(x.shape)}; give two nodes or more")
        if names is not None and empty:
            return nn.functional.pad(x, (0, 0, 0, len(empty)), value=torch.nan), [*names, *empty]
        return x, names

    def _fault(self, place: int, reason: str) -> ValueError:
        return ValueError(f"table {self._label(place)!r} of {self.called}: {reason}")


def _measured(measure: Measure, items: list[Item]) -> list[tuple[Tensor, list[Any]]]:
    """Each table's matrix, and the dead nodes that a table on its own had to do without."""
    try:
        return [(matrix, []) for matrix in measure([item.x for item in items])]
    except ValueError:
        _, x, names, _ = items[0]
        is_dead = dead_rows(x)
        if len(items) > 1 or not 0 < is_dead.sum() < len(x) - 1:
            raise
    live = (~is_dead).nonzero().view(-1)
    try:
        (of_live,) = measure([x[live]])
    except NodeError as error:
        raise NodeError(error.problem, live[[*error.nodes]].tolist()) from None
    matrix = of_live.new_zeros(len(x), len(x))
    matrix[live[:, None], live] = of_live
    return [(matrix, list(compress(names or range(len(x)), is_dead.tolist())))]


def measure_of(estimator: Any) -> Measure:
    """An estimator's weights, or what a plain function of `[tables, nodes, observations]` gives."""

    @torch.no_grad()
    def measure(tables: Sequence[Tensor]) -> Tensor:
        tables = [x.to(tables[0].device, widest(tables[0].device)) for x in tables]
        if len({x.shape for x in tables}) == 1:
            results = [estimator(torch.stack(tables))]
        elif isinstance(estimator, nn.Module):
            results = list(graphs_of(estimator, tables))
        else:
            results = [estimator(x[None]) for x in tables]
        matrices = [found.adjacency if isinstance(found, Graph) else found for found in results]
        stacked = torch.cat([matrix.reshape(-1, *matrix.shape[-2:]) for matrix in matrices])
        if not stacked.isfinite().all():
            raise ValueError("its values on pairs are not finite; look for constant nodes and gaps")
        return stacked

    if not callable(estimator):
        raise TypeError(f"estimator={estimator!r} cannot be called; pass one, such as GLOPSS(3)")
    return measure


def matrix_of_pairs(values: Tensor, nodes: int, diagonal: float = 0.0) -> Tensor:
    """The symmetric matrix of a row of values on pairs."""
    i, j = upper_pairs(nodes, values.device)
    matrix = values.new_full((nodes, nodes), diagonal)
    return matrix.index_put_((i, j), values).index_put_((j, i), values)


def upper_pairs(nodes: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The two ends of each pair i < j, in the order of a row of values."""
    i, j = torch.triu_indices(nodes, nodes, 1, device=device)
    return i, j


def shares(weights: Tensor) -> Tensor:
    """Each weight as a share of its row's total. Noise lightens a node's weights alike."""
    return weights / weights.sum(-1, keepdim=True).clamp_min(torch.finfo(weights.dtype).tiny)
