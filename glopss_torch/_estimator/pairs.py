"""The pairs that a caller passes as `prior` or `allowed`."""

from typing import Any

import torch
from torch import Tensor

from .._core.precision import widest
from .._exact.known import check_pairs
from .._graph import Graph
from .._signals.prepare import Signals

# An `edge_index` in the numbering of the result, alone or with its weights, or a graph.
Pairs = Tensor | tuple[Tensor, Tensor] | Graph | None


def given_pairs(prior: Pairs, allowed: Pairs) -> dict[str, Pairs]:
    """As keyword arguments, without those that are None."""
    both = {"prior": prior, "allowed": allowed}
    return {name: pairs for name, pairs in both.items() if pairs is not None}


def _as_edge_index(name: str, pairs: Any, device: torch.device) -> Tensor:
    """A plain tensor of whole numbers, `[2, edges]`."""
    index = torch.as_tensor(pairs, device=device)
    is_whole = not (index.is_floating_point() or index.is_complex() or index.dtype == torch.bool)
    has_two_rows = index.ndim == 2 and index.shape[0] == 2
    if not (is_whole and has_two_rows and index.layout == torch.strided):
        raise ValueError(
            f"{name} is {index.dtype} of shape {tuple(index.shape)}; pass an edge_index of "
            "whole numbers, [2, edges], or Graph(adjacency)"
        )
    index = index.as_tensor() if hasattr(index, "as_tensor") else index  # PyG's `EdgeIndex`
    return index.long()


def edges_of(
    name: str, pairs: Any, nodes: int, device: torch.device
) -> tuple[Tensor, Tensor | None]:
    """The caller's pairs among that many nodes, as an `edge_index` and any weights."""
    if isinstance(pairs, Graph):
        if pairs.num_nodes != nodes:
            raise ValueError(
                f"{name} is a graph of {pairs.num_nodes} nodes, and x has {nodes}; "
                "pass one with the same nodes, and for a batch, a batch"
            )
        pairs = pairs.edges()
    if not _has_weights(pairs):
        return _as_edge_index(name, pairs, device), None
    index = _as_edge_index(name, pairs[0], device)
    weight = torch.as_tensor(pairs[1], device=device)
    if weight.shape != index.shape[1:]:
        raise ValueError(
            f"{name} has {index.shape[1]} edges, and weights of shape {tuple(weight.shape)}; "
            "pass one weight for each edge"
        )
    return index, weight


def _has_weights(pairs: Any) -> bool:
    """Whether they are `(edge_index, edge_weight)`, and not `(sources, targets)`."""
    return isinstance(pairs, tuple | list) and len(pairs) == 2 and getattr(pairs[0], "ndim", 1) == 2


def weighted_pairs(
    name: str, pairs: Pairs, signals: Signals, batch: Tensor | None
) -> tuple[Tensor, Tensor]:
    """An `edge_index`, and for each edge 1, or its weight over the largest of its graph."""
    device = signals.given.device
    if not (isinstance(pairs, Graph) or _has_weights(pairs)):
        index = _as_edge_index(name, pairs, device)
        return index, index.new_ones(index.shape[1], dtype=widest(device))

    owner = _owners(signals, batch)
    index, weight = edges_of(name, pairs, len(owner), device)
    assert weight is not None
    check_pairs(name, index, owner)
    is_no_loop = index[0] != index[1]
    index = index[:, is_no_loop]
    weight = weight[is_no_loop].to(widest(device))
    if not (weight.isfinite() & (weight >= 0)).all():
        raise ValueError(f"{name} has a weight that is negative or not finite; remove that edge")
    graph = owner[index[0]]
    largest = weight.new_zeros(len(owner) + signals.layout.graphs)
    largest = largest.scatter_reduce(0, graph, weight, "amax")
    return index, weight / largest[graph].clamp_min(torch.finfo(weight.dtype).tiny)


def allowed_matrices(pairs: Pairs, signals: Signals) -> Tensor:
    """The pairs as symmetric booleans, `[graphs, nodes, nodes]`."""
    layout = signals.layout
    index, _ = weighted_pairs("allowed", pairs, signals, None)
    check_pairs("allowed", index, _owners(signals, None))
    rows = torch.arange(layout.graphs * layout.nodes, device=index.device)
    is_allowed = index.new_zeros(len(rows), layout.nodes, dtype=torch.bool)
    if layout.mask is not None:
        rows = rows[layout.mask.flatten()]
    source, target = rows[index]
    is_allowed[source, target % layout.nodes] = True
    is_allowed = is_allowed.view(layout.graphs, layout.nodes, layout.nodes)
    return is_allowed | is_allowed.mT


def _owners(signals: Signals, batch: Tensor | None) -> Tensor:
    """The graph of each unmasked node."""
    if batch is not None:
        return batch.unique(return_inverse=True)[1]
    layout = signals.layout
    owner = torch.arange(layout.graphs, device=signals.given.device).repeat_interleave(layout.nodes)
    return owner if layout.mask is None else owner[layout.mask.flatten()]
