"""Batches: the caller's shape outside, one flat axis and a padding mask inside."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._graph import EdgeList

_SMALL = 16  # nodes; below this, padding costs less than one more call


class Layout(NamedTuple):
    """How the caller's input was shaped. Inside, every batch is flat: `[graphs, nodes, ...]`."""

    shape: tuple[int, ...]  # [..., nodes]
    dtype: torch.dtype
    mask: Tensor | None  # [graphs, nodes]

    @property
    def graphs(self) -> int:
        return math.prod(self.shape[:-1])

    @property
    def nodes(self) -> int:
        return self.shape[-1]

    def restore(self, flat: Tensor) -> Tensor:
        """Give a result the caller's batch shape and floating dtype."""
        if flat.dtype != self.dtype and flat.is_floating_point():
            flat = flat.to(self.dtype)
        if len(self.shape) == 1:
            return flat.squeeze(0)
        return flat if len(self.shape) == 2 else flat.unflatten(0, self.shape[:-1])

    def fields(
        self, weights: Tensor | EdgeList, converged: Tensor, iterations: Tensor, residual: Tensor
    ) -> dict[str, Any]:
        """The arguments of `Graph`, from flat results."""
        if isinstance(weights, EdgeList):
            weights = weights._replace(weight=weights.weight.to(self.dtype))
        return {
            "adjacency": self.restore(weights) if isinstance(weights, Tensor) else weights,
            "mask": None if self.mask is None else self.restore(self.mask),
            "converged": self.restore(converged),
            "iterations": self.restore(iterations),
            "residual": self.restore(residual),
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
    return pairs if mask is None else pairs & mask[:, None, :] & mask[:, :, None]


def size_class(sizes: Tensor) -> Tensor:
    """Graphs of one class are worth padding to one size: it at most doubles their pairs."""
    return (2 * sizes.clamp_min(_SMALL).log2()).ceil().long()
