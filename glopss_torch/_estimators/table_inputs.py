"""What the general weights see of a table. They were trained on it, so never change it.

Everything comes from ranks, so units and increasing distortions do not matter. There are two views:
the levels, and what is new in each observation. If the rows are no time series, the two agree.
"""

import math

import torch
from torch import Tensor

from .._solve import solve
from ..preprocessing import innovations, normal_scores
from .frozen import costs, nearest_distances
from .pair_network import PairSpace

NUM_INPUTS = 63

_RIDGES = (0.03, 0.3, 3.0)
_LEAST_DISTANCE = 1e-4


def table_features(x: Tensor, space: PairSpace) -> Tensor:
    """`[pairs, graphs, inputs]`, from normal scores that are NaN in gaps."""
    seen, mask = ~x.isnan(), space.nodes > 0
    levels, news = (_unit_rows(view, mask) for view in (x, normal_scores(innovations(x))))
    observed, correlations = seen.sum(-1).to(x), []
    pairs: list[Tensor] = []
    nodes: list[Tensor] = []
    for view in (levels, news):
        correlations.append(view @ view.mT)
        of_pairs, of_nodes = _of_view(view, correlations[-1], space)
        pairs, nodes = pairs + of_pairs, nodes + of_nodes

    both = sum(correlations[1:], correlations[0]) / 2
    partial = _partial(both, _RIDGES[-1], space)
    pairs += [_against_best(partial, space), *_ranks(-partial, space)]
    pairs += _exact([*correlations, both, both], (4, 4, 2, 8), mask)

    # One step later: plainly, and given all other nodes.
    lagged = news[..., 1:] @ news[..., :-1].mT
    precision = torch.linalg.inv(correlations[1] + torch.diag_embed(0 * observed + _RIDGES[1]))
    given = lagged @ precision * precision.diagonal(0, 1, 2).rsqrt()[:, None]
    for values in (lagged, given):
        values = (values * math.sqrt(x.shape[-1])).asinh() / 2
        pairs += [values.maximum(values.mT), values.minimum(values.mT)]

    distinct = (x.sort(-1).values.diff(dim=-1) > 0).sum(-1) + 1
    nodes += [(distinct / observed.clamp_min(1)).log() / 2, 3 * (1 - observed / x.shape[-1])]
    size = (space.counts.log() - math.log(30)).clamp(-1.4, 1.7)
    length = torch.full_like(size, min(math.log(x.shape[-1] / 300), 2.6) / 1.5)
    by_node = torch.stack(nodes, -1).transpose(0, 1).float()
    first, second = (by_node.index_select(0, end) for end in (space.i, space.j))
    whole = torch.cat([size, length], -1).transpose(0, 1).float().expand(len(first), -1, -1)
    by_pair = space.pairs(torch.stack([each.float() for each in pairs], 1))
    features = torch.cat([by_pair, (first + second) / 2, (first - second).abs(), whole], -1)
    return features.where(space.real > 0, 0.0).clamp(-8, 8)


def _unit_rows(x: Tensor, mask: Tensor) -> Tensor:
    x = ((x - x.nanmean(-1, keepdim=True)) * mask[..., None]).nan_to_num()
    return x / x.norm(dim=-1, keepdim=True).clamp_min(1e-9)


def _of_view(x: Tensor, r: Tensor, space: PairSpace) -> tuple[list[Tensor], list[Tensor]]:
    """Features of pairs and of nodes, from unit rows and their correlations."""
    # The deviation of a correlation when one series is shifted by a random lag.
    power = torch.fft.fft(x).abs().square() / x.shape[-1]
    chance = (power @ power.mT).clamp_min(0.25 / x.shape[-1]).sqrt()

    common = x.sum(1, keepdim=True)
    loading = x @ (common / common.norm(dim=-1, keepdim=True).clamp_min(1e-9)).mT
    rest = (1 - loading.square()).clamp_min(1e-6).rsqrt()
    beyond = (r - loading * loading.mT) * rest * rest.mT + 1 / (space.counts - 1)

    z, mask = _distances(r), space.nodes > 0
    near = nearest_distances(z, mask, min(3, z.shape[1] - 1)).clamp_max(4).log().mean(-1)
    pairs = [
        r.clamp(-0.999, 0.999).atanh(),
        (r / chance).asinh() / 2,
        2 * beyond,
        (beyond / chance).asinh() / 2,
        (3 * (z.log() - (near[:, None] + near[..., None]) / 2)).asinh(),
        *_ranks(z, space),
    ]
    for ridge in _RIDGES:
        partial = _partial(r, ridge, space)
        significance = (partial * (1 + ridge) * x.shape[-1] ** 0.5).asinh() / 2
        pairs += [_against_best(partial, space), significance]
    memory = (x[..., 1:] * x[..., :-1]).sum(-1).clamp(-0.99, 0.999).atanh()
    typical = (chance * space.grid).sum(-1) / (space.counts[..., 0] - 1)
    return pairs, [memory, 2 * loading[..., 0], near / 2, (typical + 1e-3).log() / 2 + 1]


def _distances(r: Tensor) -> Tensor:
    return (2 - r - r.mT).clamp_min(0) + _LEAST_DISTANCE


def _partial(r: Tensor, ridge: float, space: PairSpace) -> Tensor:
    precision = torch.linalg.inv(r + ridge * torch.eye(r.shape[1], dtype=r.dtype, device=r.device))
    scale = precision.diagonal(0, 1, 2).rsqrt()
    return -precision * scale[:, None] * scale[..., None] * space.grid


def _against_best(values: Tensor, space: PairSpace) -> Tensor:
    """Each value over the largest few of its two nodes."""
    best = values.abs().topk(min(3, space.size)).values.mean(-1).clamp_min(1e-6).rsqrt()
    return 2 * values * best[:, None] * best[..., None]


def _ranks(z: Tensor, space: PairSpace) -> list[Tensor]:
    """The better and the worse of the places that two nodes have among each other's nearest."""
    z = z.where(space.grid > 0, torch.inf).contiguous()
    rank = (torch.searchsorted(z.sort(-1).values, z - 1e-9) + 1.0).log().clamp_max(4) - 2
    return [rank.minimum(rank.mT), rank.maximum(rank.mT)]


def _exact(correlations: list[Tensor], degrees: tuple[int, ...], mask: Tensor) -> list[Tensor]:
    """The exact solver's slack, which ranks absent pairs too, and its weights."""
    each = zip(correlations, degrees, strict=True)
    cost = torch.stack([costs(_distances(r), mask, degree) for r, degree in each])
    cost = cost.clamp_max(1e4)  # a pair this far apart is no edge, however much farther it is
    weights = solve(4 * cost, mask.expand(len(cost), -1, -1), tol=1e-7).adjacency
    dual = 1 / weights.sum(-1, keepdim=True).where(mask[..., None], 1.0).clamp_min(1e-9)
    slack = (dual + dual.mT - cost).asinh() / 1.5
    return [*slack, *(4 * weights * (dual * dual.mT).sqrt())]
