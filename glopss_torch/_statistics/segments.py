"""How alike each node's neighbourhood is in any two blocks of a table."""

import warnings

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from .._datasets.group import shares
from .._glopss.estimator import GLOPSS
from .._graph import Graph
from .._signals.prepare import constant_rows

_LEAST_COMMON = 3  # observations of a pair, under which it has no correlation
# Observations of a running mean. A shorter one makes nearby blocks alike, and raises false alarms.
_LEAST_WINDOW = 41
_RIDGE = 0.1  # of the regressions of a node on the others
_GAP_BLOCKS = 24
_UNEVEN_GAPS = 0.2  # a difference between two blocks' shares of gaps that is no chance
_OUTAGE = 0.95  # a node's share of gaps in a block
_TINY = 1e-12


def correlations(x: Tensor) -> Tensor:
    """Of `[nodes, observations]`, over the observations that each pair has in common.

    It is zero where a pair has too little in common, or a node is constant.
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
    return (covariances * scale * scale.T).where(is_known, 0.0)


def ridged_precision(covariance: Tensor, observations: int, variance: Tensor | float = 1) -> Tensor:
    """The inverse of `[nodes, nodes]`, with a ridge that grows as observations get few.

    `variance` is that of a usual node.
    """
    nodes = len(covariance)
    ridge = _RIDGE * variance + nodes / observations
    identity = torch.eye(nodes, dtype=covariance.dtype, device=covariance.device)
    return torch.linalg.inv(covariance + ridge * identity)


def graphs_of_correlations(correlation: Tensor) -> Graph:
    """What `GLOPSS` gives for standardized signals that have them, `[..., nodes, nodes]`."""
    z = (2 - (correlation + correlation.mT)).clamp_min_(0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "a graph has mean degree")  # of a few tied observations
        return GLOPSS(metric="precomputed", tol=1e-4)(z)


def with_even_gaps(x: Tensor) -> Tensor:
    """`[nodes, observations]`, with the gaps of its gappy stretches repeated in its full ones.

    Gaps blur a block's correlations, so a stretch that has more would pass for a change. A long
    outage of a node does not count, since the usual correlations stand in for it.
    """
    length = x.shape[1] // _GAP_BLOCKS
    is_gap = x[:, : length * _GAP_BLOCKS].isnan().unflatten(1, (_GAP_BLOCKS, length))
    is_gap = is_gap & (is_gap.float().mean(2, keepdim=True) < _OUTAGE)
    shares = is_gap.float().mean((0, 2))
    high = shares.sort().values[-_GAP_BLOCKS // 6]
    is_full = shares < high - _UNEVEN_GAPS
    if not is_full.any() or length < _LEAST_COMMON**2:
        return x
    donors = (shares >= high - _UNEVEN_GAPS / 2).nonzero().view(-1)
    turns = torch.arange(_GAP_BLOCKS, device=x.device) % len(donors)
    added = (is_gap[:, donors[turns]] & is_full[:, None]).flatten(1)
    return x.masked_fill(pad(added, (0, x.shape[1] - added.shape[1])), torch.nan)


def likeness(x: Tensor, lengths: list[int]) -> Tensor:
    """The inner products of each node's neighbourhoods, `[nodes, blocks, blocks]`.

    `x` is `[nodes, observations]`, and the blocks have those `lengths`. A neighbourhood is seen in
    three ways that count alike: the node's edges, the pattern of its correlations, and what its
    usual regression on the others leaves unexplained. None depends on how strong the node's links
    are in all.
    """
    local = _locally_standardized(x, window=max(lengths[0], _LEAST_WINDOW))
    local = local.where(~_stands_still(x, lengths), torch.nan)
    overall = correlations(local).fill_diagonal_(1.0)
    products = torch.stack([_mean_products(block, overall) for block in local.split(lengths, 1)])
    scale = products.diagonal(0, 1, 2).clamp_min(_TINY).rsqrt()
    correlation = (products * scale[:, None] * scale[..., None]).clamp(-1, 1)
    views = (
        shares(graphs_of_correlations(correlation).adjacency).sqrt(),
        _pattern(correlation),
        _unexplained(products, ridged_precision(overall, observations=x.shape[1])),
    )
    return torch.stack([_inner_products(view) for view in views]).sum(0)


def _locally_standardized(x: Tensor, window: int) -> Tensor:
    """By a running mean and deviation, since a short block could not spare its own."""
    centred = x - _running_mean(x, window)
    variance = _running_mean(centred.square(), window)
    return centred * variance.clamp_min(_TINY).rsqrt()


def _stands_still(x: Tensor, lengths: list[int]) -> Tensor:
    """True throughout each block in which a node has one value, as a rare count often has.

    Standardized, it would show only the running mean, which makes nearby blocks alike.
    """
    flags = [constant_rows(block)[:, None].expand_as(block) for block in x.split(lengths, 1)]
    return torch.cat(flags, 1)


def _running_mean(x: Tensor, window: int) -> Tensor:
    """Over the observations, gaps aside, within half a `window` of each."""
    places = torch.arange(x.shape[1], device="cpu")
    firsts = (places - window // 2).clamp_min(0)
    ends = (places + window // 2 + 1).clamp_max(len(places))

    def running_sum(values: Tensor) -> Tensor:
        totals = pad(values.cpu().double().cumsum(1), (1, 0))  # CUDA's is not deterministic
        return totals[:, ends] - totals[:, firsts]

    return (running_sum(x.nan_to_num()) / running_sum(~x.isnan())).to(x)


def _mean_products(x: Tensor, otherwise: Tensor) -> Tensor:
    """`[nodes, nodes]`. `otherwise` stands in for each product that a gap leaves out."""
    values = x.nan_to_num()
    seen = (~x.isnan()).to(x)
    length = x.shape[1]
    left_out = length - seen @ seen.T
    return (values @ values.T + left_out * otherwise) / length


def _unexplained(products: Tensor, precision: Tensor) -> Tensor:
    """In each block, how each node's residual goes with the other nodes, at length 1."""
    identity = torch.eye(len(precision), dtype=precision.dtype, device=precision.device)
    with_residuals = precision @ products
    return normalize(with_residuals * (1 - identity), dim=-1)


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
