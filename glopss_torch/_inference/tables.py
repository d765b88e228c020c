"""Many tables on the same nodes, each turned into one row of values on pairs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._core.checks import NodeError, as_tensor, listing
from .._core.precision import widest
from .._estimators.base import graphs_of
from .._graph import Graph
from .._signals.named import split_names

# From tables of `[nodes, observations]` to a symmetric matrix for each, `[tables, nodes, nodes]`.
Measure = Callable[[Sequence[Tensor]], Tensor]

_HELD_VALUES = 2**22  # of the signals and the matrices that are worked on at once
_MOST_AT_ONCE = 64  # tables, so that progress shows


class Nodes(NamedTuple):
    """The nodes that every table must have."""

    size: int
    names: list[Any] | None

    def ordered(self, x: Tensor, names: list[Any] | None) -> Tensor:
        """The table's rows in our order. Raises if it has other nodes."""
        if self.names is None or names is None or names == self.names:
            if len(x) != self.size:
                raise ValueError(f"it has {len(x)} nodes, and the first table has {self.size}")
            return x
        ours = set(self.names)
        row = {name: place for place, name in enumerate(names)}
        differences = {
            "lacks": [name for name in self.names if name not in row],
            "also has": [name for name in names if name not in ours],
        }
        said = [f"{verb} {listing(map(repr, odd))}" for verb, odd in differences.items() if odd]
        if said:
            raise ValueError(f"it {' and '.join(said)}; give every table the nodes of the first")
        return x[[row[name] for name in self.names]]


class TableGroup:
    """A tensor of tables, a list, a mapping or a dataset of them, or one table; read on demand."""

    def __init__(self, tables: Any, called: str) -> None:
        self.called = called
        self._label: Callable[[int], Any] = int
        if isinstance(tables, Mapping):
            self._label = list(tables).__getitem__
            tables = list(tables.values())
        elif getattr(tables, "ndim", None) == 2 or (
            hasattr(tables, "x") and hasattr(tables, "names")
        ):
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

    def matrices(self, nodes: Nodes, measure: Measure) -> Iterator[Tensor]:
        """The measure of every table, some at a time."""
        waiting: dict[int, Tensor] = {}
        held = 0
        for place in range(len(self)):
            waiting[place] = self.table(place, nodes)
            held += waiting[place].numel() + nodes.size**2
            if held > _HELD_VALUES or len(waiting) == _MOST_AT_ONCE or place == len(self) - 1:
                yield self._measured(waiting, nodes, measure)
                waiting = {}
                held = 0

    def _read(self, place: int) -> tuple[Tensor, list[Any] | None]:
        try:
            x, names = split_names(self._tables[place])
            x = as_tensor("it", x)
        except (TypeError, ValueError) as error:
            raise self._fault(place, str(error)) from None
        if x.ndim != 2 or len(x) < 2:
            raise self._fault(
                place,
                f"it has shape {tuple(x.shape)}; give two nodes or more, "
                "each with its observations",
            )
        return x.detach(), names

    def _measured(self, tables: dict[int, Tensor], nodes: Nodes, measure: Measure) -> Tensor:
        try:
            return measure(list(tables.values()))
        except ValueError as error:
            if len(tables) == 1:
                names = nodes.names or range(nodes.size)
                reason = error.named(names) if isinstance(error, NodeError) else str(error)
                raise self._fault(next(iter(tables)), reason) from None
        return torch.cat(
            [self._measured({place: x}, nodes, measure) for place, x in tables.items()]
        )

    def _fault(self, place: int, reason: str) -> ValueError:
        return ValueError(f"table {self._label(place)!r} of {self.called}: {reason}")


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


def upper_pairs(nodes: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The two ends of each pair i < j, in the order of a row of values."""
    i, j = torch.triu_indices(nodes, nodes, 1, device=device)
    return i, j


def shares(weights: Tensor) -> Tensor:
    """Each weight as a share of its row's total. Noise lightens a node's weights alike."""
    return weights / weights.sum(-1, keepdim=True).clamp_min(torch.finfo(weights.dtype).tiny)
