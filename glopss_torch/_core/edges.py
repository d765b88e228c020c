"""Sparse weights, and PyG's form of them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

if TYPE_CHECKING:
    from torch_geometric.data import Data

_MAX_DENSE_NODES = 20_000


class EdgeList(NamedTuple):
    """Sparse weights, each pair once. Node i of graph b is numbered b·nodes + i."""

    source: Tensor
    target: Tensor
    weight: Tensor
    shape: tuple[int, ...]  # [..., nodes]
    # The sorted `edge_index`, and each of its edges' place in this list, if the solver has them.
    directed: tuple[Tensor, Tensor] | None = None

    def both_directions(self) -> tuple[Tensor, Tensor]:
        """A sorted `edge_index`, `[2, edges]`, and its weights."""
        nodes = math.prod(self.shape)
        index, place = self.directed or both_directions(self.source, self.target, nodes)
        return index.clone(), self.weight.index_select(0, place)

    def dense(self) -> Tensor:
        """The symmetric weights, `[..., nodes, nodes]`."""
        nodes = self.shape[-1]
        if nodes > _MAX_DENSE_NODES:
            raise MemoryError(
                f"the adjacency of {nodes:,} nodes is too large, as the limit is "
                f"{_MAX_DENSE_NODES:,}; use edge_index and edge_weight"
            )
        entries = self.source * nodes + self.target % max(nodes, 1)
        upper = self.weight.new_zeros(*self.shape, nodes)
        upper = upper.flatten().scatter_add(0, entries, self.weight).view_as(upper)
        return upper + upper.mT

    def of_graphs(self, chosen: Tensor) -> EdgeList:
        """The edges of some graphs. `chosen` has their flat numbers, in the new batch shape."""
        nodes = self.shape[-1]
        numbers = chosen.flatten()
        owner, order = (self.source // max(nodes, 1)).sort(stable=True)
        starts = torch.searchsorted(owner, numbers)
        counts = torch.searchsorted(owner, numbers, right=True) - starts
        new_owner = torch.repeat_interleave(counts)
        new_starts = counts.cumsum(0) - counts
        place = torch.arange(len(new_owner), device=order.device)
        edges = order[place + (starts - new_starts)[new_owner]]
        shift = (new_owner - numbers[new_owner]) * nodes
        return EdgeList(
            source=self.source[edges] + shift,
            target=self.target[edges] + shift,
            weight=self.weight[edges],
            shape=(*chosen.shape, nodes),
        )


def both_directions(source: Tensor, target: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """A sorted `edge_index`, and for each of its edges the place of its pair."""
    index = torch.stack([torch.cat([source, target]), torch.cat([target, source])])
    order = index[1].add(index[0], alpha=nodes).argsort()
    return index[:, order], order % max(len(source), 1)


def with_edges(data: Data, index: Tensor, weight: Tensor) -> Data:
    """Give a `Data` these sorted edges. A `Batch` also learns where each graph's edges are."""
    data.edge_index = index
    data.edge_weight = weight
    if hasattr(data, "num_graphs") and "ptr" in data:
        cuts = torch.searchsorted(index[0].contiguous(), data.ptr).cpu()
        bookkeeping = {
            "_slice_dict": {"edge_index": cuts, "edge_weight": cuts},
            "_inc_dict": {"edge_index": data.ptr[:-1].cpu(), "edge_weight": 0 * cuts[:-1]},
        }
        for name, of_edges in bookkeeping.items():
            kept = {key: value for key, value in getattr(data, name, {}).items() if key in data}
            setattr(data, name, kept | of_edges)
    return data
