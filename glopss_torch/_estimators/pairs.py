"""The pairs that a caller passes as `prior` or `allowed`."""

import torch
from torch import Tensor

from .._core.precision import widest
from .._graph import Graph
from .._signals.prepare import Signals


def weighted_pairs(
    name: str, pairs: Tensor | Graph, signals: Signals, batch: Tensor | None
) -> tuple[Tensor, Tensor]:
    """An `edge_index`, and for each edge 1, or its weight over the largest of its graph."""
    x, layout, _ = signals
    if not isinstance(pairs, Graph):
        index = torch.as_tensor(pairs, device=x.device)
        whole = not (index.is_floating_point() or index.is_complex() or index.dtype == torch.bool)
        if index.ndim != 2 or index.shape[0] != 2 or not whole or index.layout != torch.strided:
            raise ValueError(
                f"{name} is {index.dtype} of shape {tuple(index.shape)}; pass an edge_index of "
                "whole numbers, [2, edges], or Graph(adjacency)"
            )
        index = index.as_tensor() if hasattr(index, "as_tensor") else index  # PyG's `EdgeIndex`
        return index.long(), x.new_ones(index.shape[1], dtype=widest(x.device))

    owner = torch.arange(layout.graphs, device=x.device).repeat_interleave(layout.nodes)
    owner = owner if layout.mask is None else owner[layout.mask.flatten()]
    owner = owner if batch is None else batch.unique(return_inverse=True)[1]
    if pairs.num_nodes != len(owner):
        raise ValueError(
            f"{name} is a graph of {pairs.num_nodes} nodes, and x has {len(owner)}; "
            "pass one with the same nodes, and for a batch, a batch"
        )
    index, weight = (part.to(x.device) for part in pairs.edges())
    index, weight = index[:, kept := index[0] != index[1]], weight[kept].to(widest(x.device))
    if not (weight.isfinite() & (weight >= 0)).all():
        raise ValueError(f"{name} has a weight that is negative or not finite; remove that edge")
    graph = owner[index[0]]
    largest = weight.new_zeros(len(owner) + layout.graphs).scatter_reduce(0, graph, weight, "amax")
    return index, weight / largest[graph].clamp_min(torch.finfo(weight.dtype).tiny)
