"""Choose the scale of the distances that gives a mean degree.

A node whose sorted distances are z₁ ≤ z₂ ≤ ... keeps about k neighbours when the cost is
2z/√q, for q between q_k and q_{k+1}, where q_k = z_k Σ_{j≤k} (z_k − z_j) (Kalofolias and
Perraudin, "Large scale graph learning from smooth signals").
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

DEFAULT_DEGREE = 6.0

_CALIBRATION = 1.2  # with this, the paper's families come within about 5% of degree 6
_TIED = 1e-8  # a spread of distances this small, beside the distance itself, is rounding
_CLIP = 100.0  # no node's q counts for more than this factor from the median
_CLOSE_ENOUGH = 0.1  # relative miss in the mean degree
_RUNG = 2 ** (1 / 8)
_MAX_JUMP = 24  # rungs
_POWER = 1.1  # the degree falls as the factor to a power: 0.7 on a line, 1.5 in many dimensions
_MAX_ROUNDS = 12


def target_degree(degree: float | None, counts: Tensor) -> Tensor:
    """What each graph of `counts` nodes is asked for. The default leaves half the pairs empty."""
    others = (counts - 1).clamp_min(1)
    if degree is None:
        return (others / 2).clamp(1, DEFAULT_DEGREE)
    return others.clamp_max(degree)


def neighbours_needed(degree: float | None, nodes: int) -> int:
    return min(max(round(degree or DEFAULT_DEGREE), 1) + 1, nodes - 1)


def closed_form(nearest: Tensor, counts: Tensor, target: Tensor) -> Tensor:
    """The factor from distances to costs, `[graphs, 1, 1]`, differentiable in `nearest`.

    Args:
        nearest: Each node's smallest distances in rising order, infinite where there are no more.
    """
    z = nearest.where(nearest.isfinite(), 0.0)
    rank = torch.arange(1, z.shape[-1] + 1, device=z.device)
    k = target.round().clamp_min(1)
    spread = rank * z - z.cumsum(-1)
    usable = ((rank == k) | (rank == k + 1)) & (spread > _TIED * z)
    q = (z * spread * usable).sum(-1, keepdim=True) / 2

    # A clipped geometric mean, since ties send q to zero and an outlier sends it far up.
    valid = q > 0
    log_q = q.where(valid, 1.0).log()
    middle = log_q.where(valid, torch.nan).nanmedian(-2, keepdim=True).values.nan_to_num()
    log_q = middle + (log_q - middle).clamp(-math.log(_CLIP), math.log(_CLIP))
    informed = valid.sum(-2, keepdim=True)
    mean = (log_q * valid).sum(-2, keepdim=True) / informed.clamp_min(1)
    scale = 2 * _CALIBRATION * (-mean / 2).exp()

    # A cost below 1/√(nodes − 1) on every pair gives the complete graph.
    farthest = z.amax((-2, -1), keepdim=True)
    complete = (counts - 1).clamp_min(1).rsqrt() / farthest.where(farthest > 0, 1.0)
    return torch.where((target >= counts - 1) | (informed == 0), complete, scale)


def correction(mean_degrees: Callable[[Tensor, Tensor | None], Tensor], target: Tensor) -> Tensor:
    """The factor on the closed form that brings each graph near its `target`, `[graphs, 1, 1]`.

    It comes from a fixed ladder, so it is constant under small changes of the signals and has
    no part in the gradient.

    Args:
        mean_degrees: Solves the given graphs (None: all) at the given factors, and returns every
            graph's mean degree, NaN where there is nothing to correct. Each graph's last solve
            is at its returned factor.
    """
    found = mean_degrees(torch.ones_like(target), None).view_as(target)
    rung, best = torch.zeros_like(target), torch.zeros_like(target)
    best_miss = (found / target - 1).abs()
    too_dense, too_sparse = rung - torch.inf, rung + torch.inf  # the bracket
    searching = best_miss > _CLOSE_ENOUGH

    def visit(moved: Tensor) -> Tensor:
        return mean_degrees(_RUNG**rung, moved.view(-1).nonzero().view(-1)).view_as(target)

    for _ in range(_MAX_ROUNDS):
        too_dense = torch.where(found > target, rung, too_dense)
        too_sparse = torch.where(found < target, rung, too_sparse)
        searching &= too_sparse - too_dense > 1
        if not searching.any():
            break
        jump = ((found / target).log() / (_POWER * math.log(_RUNG))).clamp(-_MAX_JUMP, _MAX_JUMP)
        guess = (rung + jump.round()).clamp(too_dense + 1, too_sparse - 1)
        middle = ((too_dense + too_sparse) / 2).floor()
        rung = torch.where(searching, torch.where(middle.isfinite(), middle, guess), rung)
        found = visit(searching)
        miss = (found / target - 1).abs()
        better = miss < best_miss
        best, best_miss = torch.where(better, rung, best), torch.where(better, miss, best_miss)
        searching &= miss > _CLOSE_ENOUGH

    if (elsewhere := rung != best).any():
        rung = best
        visit(elsewhere)
    return _RUNG**rung
