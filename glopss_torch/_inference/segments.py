"""How alike each node's neighbourhood is in any two blocks of a table."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .._estimators.glopss import GLOPSS
from .._graph import Graph
from .tables import shares

_LEAST_COMMON = 3  # observations of a pair, under which it has no correlation
_TINY = 1e-12


def correlations(x: Tensor, otherwise: Any = 0.0) -> Tensor:
    """Of `[nodes, observations]`, over the observations that each pair has in common.

    `otherwise` stands in where a pair has too little in common, or a node is constant.
    """
    values = x.nan_to_num()
    seen = (~x.isnan()).to(x)
    counts = seen @ seen.T
    sums = values @ seen.T
    squares = values.square() @ seen.T
    variances = squares - sums.square() / counts.clamp_min(1)
    covariances = values @ values.T - sums * sums.T / counts.clamp_min(1)
    varies = variances > 1e-9 * squares
    scale = variances.where(varies, 1.0).rsqrt()
    is_known = varies & varies.T & (counts >= _LEAST_COMMON)
    return (covariances * scale * scale.T).where(is_known, otherwise)


def graphs_of_correlations(correlation: Tensor) -> Graph:
    """What `GLOPSS` gives for standardized signals that have them, `[..., nodes, nodes]`."""
    z = (2 - correlation - correlation.mT).clamp_min_(0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "a graph has mean degree")  # of a few tied observations
        return GLOPSS(metric="precomputed", tol=1e-4)(z)


def likeness(blocks: list[Tensor]) -> Tensor:
    """The inner products of each node's neighbourhoods, `[nodes, blocks, blocks]`.

    A neighbourhood is seen in two ways that count alike: the node's edges, and the pattern of its
    correlations. Neither depends on how strong the node's links are in all.
    """
    overall = correlations(torch.cat(blocks, 1))
    by_block = torch.stack([correlations(block, overall) for block in blocks])
    edges = shares(graphs_of_correlations(by_block).adjacency).sqrt()
    return _inner_products(edges) + _inner_products(_pattern(by_block))


def _pattern(correlation: Tensor) -> Tensor:
    """Each row without its own node, centred, and of length 1."""
    nodes = correlation.shape[-1]
    others = ~torch.eye(nodes, dtype=torch.bool, device=correlation.device)
    mean = (correlation * others).sum(-1, keepdim=True) / (nodes - 1)
    centred = (correlation - mean) * others
    return centred / centred.norm(dim=-1, keepdim=True).clamp_min(_TINY)


def _inner_products(rows: Tensor) -> Tensor:
    """Of `[blocks, nodes, nodes]` about its mean over the blocks. Each node's have a trace of 1."""
    by_node = (rows - rows.mean(0)).transpose(0, 1)
    total = by_node.square().sum((1, 2), keepdim=True)
    return by_node @ by_node.mT * (total > _TINY) / total.clamp_min(_TINY)
