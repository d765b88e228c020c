"""Batches: the caller's shape outside, one flat axis and a padding mask inside."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

_SMALL = 16  # nodes; below this, padding costs less than one more call


class Layout(NamedTuple):
    """How the caller's input was shaped. Inside, every batch is flat: `[graphs, nodes, ...]`."""

    shape: tuple[int, ...]  # [..., nodes]
    dtype: torch.dtype
    mask: Tensor | None  # [graphs, nodes]

    @property
    def graphs(self) -> int:
        return math.prod(list(self.shape[:-1]))

    @property
    def nodes(self) -> int:
        return self.shape[-1]

    @property
    def given_mask(self) -> Tensor | None:
        """The mask in the caller's batch shape."""
        return None if self.mask is None else self.unflatten(self.mask)

    def real_nodes(self, device: torch.device) -> Tensor:
        """The mask, `[graphs, nodes]`, also where the caller gave none."""
        if self.mask is not None:
            return self.mask
        return torch.ones(self.graphs, self.nodes, dtype=torch.bool, device=device)

    def restore_matrix(self, flat: Tensor) -> Tensor:
        """`restore` for `[graphs, nodes, nodes]`, less any nodes that were added inside."""
        return self.restore(flat[:, : self.nodes, : self.nodes])

    def restore(self, flat: Tensor) -> Tensor:
        """Give a result the caller's batch shape and floating dtype."""
        if flat.dtype != self.dtype and flat.is_floating_point():
            flat = flat.to(dtype=self.dtype)
        return self.unflatten(flat)

    def unflatten(self, flat: Tensor) -> Tensor:
        """Give a result the caller's batch shape."""
        if len(self.shape) == 1:
            return flat.squeeze(0)
        if len(self.shape) == 2:
            return flat
        return flat.unflatten(0, self.shape[:-1])

    def status(self, iterations: Tensor, residual: Tensor, tol: float | None) -> dict[str, Any]:
        """The keyword arguments of `Graph` beside its weights, from flat results.

        With no `tol`, any finite residual counts as converged.
        """
        residual = self.unflatten(residual)
        mask = None  # and not `given_mask`, a property that torch 2.10 cannot trace
        if self.mask is not None:
            mask = self.unflatten(self.mask)
        return {
            "mask": mask,
            "converged": residual.isfinite() if tol is None else residual.le(tol),
            "iterations": self.unflatten(iterations),
            "residual": residual.to(dtype=self.dtype),
        }

    def locate(self, graph: int) -> tuple[int, ...]:
        """The caller's index of a graph of the flat batch."""
        index: tuple[int, ...] = ()
        for size in reversed(self.shape[:-1]):
            graph, last = divmod(graph, size)
            index = (last, *index)
        return index


def node_counts(like: Tensor, mask: Tensor | None) -> Tensor:
    """The unmasked nodes of each graph, `[graphs, 1, 1]`, for `like` of `[graphs, nodes, ...]`."""
    if mask is None:
        return like.new_full((len(like), 1, 1), like.shape[1])
    return mask.sum(-1).to(like.dtype).view(-1, 1, 1)


def pair_mask(like: Tensor, mask: Tensor | None) -> Tensor:
    """True where an edge may stand, `[graphs, nodes, nodes]`: off the diagonal and the padding."""
    graphs, nodes = like.shape[:2]
    pairs = (
        torch.eye(nodes, dtype=torch.bool, device=like.device).logical_not_().expand(graphs, -1, -1)
    )
    if mask is None:
        return pairs
    return pairs & mask[:, None, :] & mask[:, :, None]


def size_groups(sizes: Sequence[int], ratio: float = 2**0.5) -> list[list[int]]:
    """The graphs, in groups worth padding to one size: the largest is `ratio` times the least."""
    groups: list[list[int]] = []
    for graph in sorted(range(len(sizes)), key=sizes.__getitem__, reverse=True):
        if not groups or sizes[groups[-1][0]] > max(_SMALL, ratio * sizes[graph]):
            groups.append([])
        groups[-1].append(graph)
    return [sorted(group) for group in groups]


def padded_rows(
    starts: Sequence[int], graphs: Sequence[int], device: torch.device
) -> tuple[Tensor, Tensor | None]:
    """The rows of some `graphs` of a ragged batch as `[graphs, nodes]`, and a mask if one is due.

    Graph g has the rows from `starts[g]` to `starts[g + 1]`. Padding repeats a graph's first row.
    """
    sizes = [starts[graph + 1] - starts[graph] for graph in graphs]
    first, size = torch.tensor([[starts[graph] for graph in graphs], sizes], device=device)
    place = torch.arange(max(sizes), device=device)
    mask = place < size[:, None]
    rows = first[:, None] + place * mask
    if min(sizes) == max(sizes):
        return rows, None
    return rows, mask


def padded_tables(tables: Sequence[Tensor]) -> tuple[Tensor, Tensor | None]:
    """Tables of equal length as `[tables, nodes, observations]`, and a mask if one is due."""
    sizes = [len(table) for table in tables]
    if min(sizes) == max(sizes):
        return torch.stack(list(tables)), None
    x = torch.nn.utils.rnn.pad_sequence(list(tables), batch_first=True)
    nodes = torch.arange(max(sizes), device=x.device)
    return x, nodes < nodes.new_tensor(sizes)[:, None]
