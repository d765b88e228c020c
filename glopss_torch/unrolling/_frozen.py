"""The inputs that released weights were trained on. Never change what these return.

They began as copies of the exact solvers' own scale and first guess, which are free to change.
`tests/test_stored.py` pins them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._admm.step import ADMMProblem
from .._core.layout import node_counts, pair_mask
from .._core.precision import lower_median

_NO_PAIR = 1e6  # the cost that stands for one
_OUTLIER = 100.0  # times the usual cost to a nearest neighbour
_SWEEPS = 4  # of Jacobi's method; the first guess alone is too dense on large graphs


def nearest_distances(z: Tensor, mask: Tensor | None, count: int) -> Tensor:
    """Each node's `count` smallest distances in rising order, infinite where there are no more."""
    return z.where(pair_mask(z, mask), torch.inf).topk(count, largest=False).values


def costs(z: Tensor, mask: Tensor | None, degree: float | None) -> Tensor:
    """`z` at the scale that the closed form of `_exact.degree` picks for `degree`."""
    others = node_counts(z, mask) - 1
    most = others.clamp_min(1)
    target = (most / 2).clamp(1, 6) if degree is None else most.clamp_max(degree)
    near = nearest_distances(z, mask, min(max(round(degree or 6), 1) + 1, z.shape[1] - 1))
    near = near.where(near.isfinite(), 0.0)
    rank = torch.arange(1, near.shape[-1] + 1, device=z.device)
    k = target.round().clamp_min(1)
    spread = k * near - (near * (rank <= k)).sum(-1, keepdim=True)
    usable = ((rank == k) | (rank == k + 1)) & (spread > 1e-8 * near)
    q = (near * spread * usable).sum(-1, keepdim=True) / 2
    valid = q > 0
    log_q = q.where(valid, 1.0).log()
    middle = lower_median(log_q.where(valid, torch.nan).mT).nan_to_num()
    log_q = middle + (log_q - middle).clamp(-math.log(100), math.log(100))
    informed = valid.sum(-2, keepdim=True)
    scale = 2.4 * (-(log_q * valid).sum(-2, keepdim=True) / informed.clamp_min(1) / 2).exp()
    farthest = near.amax((-2, -1), keepdim=True)
    complete = most.rsqrt() / farthest.where(farthest > 0, 1.0)
    return z * torch.where((target >= others) | (informed == 0), complete, scale)


def outliers(cost: Tensor, mask: Tensor | None) -> Tensor:
    """Nodes so far from all others that a few layers would never join them, `[graphs, nodes]`."""
    nearest = nearest_distances(cost.detach(), mask, 1)[..., 0].nan_to_num(posinf=torch.nan)
    return nearest > _OUTLIER * lower_median(nearest).clamp_min(1)


class Rough(NamedTuple):
    """A rough solution, for a few times the work of one iteration."""

    dual: Tensor  # λ, [graphs, nodes, 1]; 1 on padding
    max_degree: Tensor  # a smooth count of the busiest node's neighbours, [graphs]


def rough_solution(problem: ADMMProblem) -> Rough:
    """A first guess of λ, improved by a few sweeps."""
    cost = (problem.half_z / 2).clamp_max(_NO_PAIR).where(problem.pairs > 0, _NO_PAIR)
    real = problem.nodes[..., None] > 0
    dual = _root(cost.amin(-1, keepdim=True).where(real, 0.0) / 2, 1 / 3)
    dual = _root(dual + (cost - (dual + dual.mT)).amin(-1, keepdim=True), 2 / 3).where(real, 1.0)
    for _ in range(_SWEEPS):
        slack = dual + dual.mT - cost
        # A pair counts by how its slack compares with an ordinary weight of its lighter node.
        near = (12 * slack * dual.maximum(dual.mT) - 1).sigmoid().sum(-1, keepdim=True)
        shortfall = 1 - dual * slack.relu().sum(-1, keepdim=True) / 2
        dual = dual * (shortfall * real / (1 + dual.square() * near)).tanh().exp()
    return Rough(dual, 2 + near.amax((1, 2)))


def _root(gap: Tensor, product: float) -> Tensor:
    return (gap + (gap.square() + 4 * product).sqrt()) / 2
