"""Scores of an estimated graph against the true one, one for each graph of a batch.

Each takes a `Graph` or a matrix, `[..., nodes, nodes]`. A true edge is a positive weight.
"""

import torch
from torch import Tensor

from ._core.checks import as_tensor
from ._graph import Graph

__all__ = ["average_precision", "f_score", "relative_error"]


def f_score(estimate: Graph | Tensor, truth: Graph | Tensor, *, threshold: float = 0.0) -> Tensor:
    """The harmonic mean of precision and recall. It is 1 if neither graph has an edge.

    Args:
        threshold: Count only the weights above this fraction of the graph's largest.

    Example:
        >>> path = torch.tensor([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
        >>> f_score(1 - torch.eye(3), path)
        tensor(0.8000)
    """
    weights, true = _pairs(estimate, truth)
    found = weights > 0
    if threshold:
        found = weights > threshold * weights.amax(-1, keepdim=True)
    total = found.sum(-1) + (true > 0).sum(-1)
    hits = (found & (true > 0)).sum(-1).to(weights)
    return torch.where(total > 0, 2 * hits / total, 1.0)


def average_precision(estimate: Graph | Tensor, truth: Graph | Tensor) -> Tensor:
    """The mean precision at each true edge, with pairs ranked by weight. Ties rank together.

    A `Graph` that has a `probability` is ranked by that. With no true edge the result is NaN.
    Padding is left out if either argument is a `Graph` with a mask.
    """
    scores, true = _pairs(getattr(estimate, "probability", estimate), truth)
    for graph in (estimate, truth):
        if isinstance(graph, Graph) and graph.mask is not None:
            real = _upper(graph.mask[..., :, None] & graph.mask[..., None, :])
            scores = scores.where(real.to(scores.device), -torch.inf)
    falling, order = (-scores).sort(-1)
    is_edge = (true > 0).gather(-1, order)
    ranks = torch.searchsorted(falling.contiguous(), falling.contiguous(), right=True)
    precision = is_edge.cumsum(-1).gather(-1, ranks - 1).to(scores) / ranks
    return (precision * is_edge).sum(-1) / is_edge.sum(-1)


def relative_error(estimate: Graph | Tensor, truth: Graph | Tensor) -> Tensor:
    """‖ŵ − w‖ / ‖w‖ over the pairs. It is differentiable."""
    weights, true = _pairs(estimate, truth)
    return (weights - true).norm(dim=-1) / true.norm(dim=-1)


def _pairs(estimate: Graph | Tensor, truth: Graph | Tensor) -> list[Tensor]:
    first, second = (
        graph.adjacency if isinstance(graph, Graph) else as_tensor("the graph", graph)
        for graph in (estimate, truth)
    )
    if (
        first.ndim < 2
        or first.shape[-2:] != second.shape[-2:]
        or first.shape[-1] != first.shape[-2]
    ):
        raise ValueError(
            f"the graphs have shapes {tuple(first.shape)} and {tuple(second.shape)}; "
            "pass two of [..., nodes, nodes]"
        )
    return list(torch.broadcast_tensors(_upper(first), _upper(second.to(first.device))))


def _upper(matrix: Tensor) -> Tensor:
    nodes = matrix.shape[-1]
    i, j = torch.triu_indices(nodes, nodes, 1, device=matrix.device)
    return matrix[..., i, j]
