"""Choose the scale of the distances that gives a mean degree.

A node whose sorted distances are z₁ ≤ z₂ ≤ ... keeps about k neighbours when the cost is
2z/√q, for q between q_k and q_{k+1}, where q_k = z_k Σ_{j≤k} (z_k − z_j) (Kalofolias and
Perraudin, "Large scale graph learning from smooth signals"). Where that misses, a search corrects
it by a power of `GRID`. The power is constant under small changes of the signals, so it has no
part in the gradient.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.precision import lower_median

DEFAULT_DEGREE = 6.0
CALIBRATION = 1.2  # with this, the paper's families come within about 5% of degree 6
LOG_CLIP = math.log(100)  # no node's q counts for more than this factor from the median
GRID = 2 ** (1 / 8)
LEAST_WEIGHT = 1e-5  # if all are lighter, rounding breaks the ties, and the search goes no farther

_CLOSE_ENOUGH = 0.1  # relative miss in the mean degree
_MAX_JUMP = 24.0
_EXPONENT = 1.1  # the degree falls as the scale to a power: 0.7 on a line, 1.5 in many dimensions
_MAX_ROUNDS = 12


def target_degree(degree: float | None, others: Tensor) -> Tensor:
    """For graphs whose nodes can have `others` neighbours. The default leaves half of them out."""
    return (others / 2).clamp(1, DEFAULT_DEGREE) if degree is None else others.clamp_max(degree)


def neighbours_needed(degree: float | None, nodes: int) -> int:
    return min(max(round(degree or DEFAULT_DEGREE), 1) + 1, nodes - 1)


def surplus_duplicates(duplicates: Tensor, target: Tensor | float) -> Tensor:
    """The edge ends that the search leaves out, from each node's count of pairs at distance zero.

    No scale removes those edges. Beyond the target, they would take the other nodes' edges.
    """
    return (duplicates - target).relu().sum(-1)


class Scale(NamedTuple):
    value: Tensor  # [graphs, 1, 1]
    slope: Tensor  # of its logarithm, in each of the nearest distances
    closest_tie: Tensor  # the least relative spread that it rests on, [graphs, 1, 1]


def closed_form(
    nearest: Tensor, target: Tensor, complete: Tensor, free_cost: Tensor, tied: float
) -> Scale:
    """The factor from distances to costs.

    Args:
        nearest: `[graphs, nodes, k + 1]`, each node's smallest distances in rising order, infinite
            where there are no more. For a graph that is to be `complete`, its largest.
        free_cost: Every pair is an edge if none costs more than this.
    """
    z = nearest.where(nearest.isfinite(), 0.0)
    rank = torch.arange(1, z.shape[-1] + 1, device=z.device)
    k = target.round().clamp_min(1)
    spread = k * z - (z * (rank <= k)).sum(-1, keepdim=True)  # right at the two ranks that count
    wanted = (rank == k) | (rank == k + 1)
    usable = wanted & (spread > tied * z)
    q = (z * spread * usable).sum(-1, keepdim=True) / 2

    # A clipped geometric mean, since ties send q to zero and an outlier sends it far up.
    valid = q > 0
    log_q = q.where(valid, torch.nan).log()
    offset = log_q - (middle := lower_median(log_q.mT))
    informed = valid.sum(1, keepdim=True)
    mean = middle + offset.clamp(-LOG_CLIP, LOG_CLIP).nansum(1, keepdim=True) / informed
    scale = 2 * CALIBRATION * (-mean / 2).exp()

    # A clipped node passes its influence to the median.
    clipped, is_middle = offset.abs() > LOG_CLIP, (offset == 0).to(z)
    passed = is_middle * clipped.sum(1, keepdim=True) / is_middle.sum(1, keepdim=True)
    influence = (((valid & ~clipped) + passed) / (informed * q)).where(valid, 0.0)
    later = torch.where(rank <= k, (z * usable).sum(-1, keepdim=True), z * usable)
    slope = -influence * (usable * (spread + rank * z) - later) / 4

    farthest = z.amax((1, 2), keepdim=True)
    is_farthest = ((z == farthest) & (z > 0)).to(z)
    farthest = farthest.where(farthest > 0, 1.0)
    all_pairs = complete | (informed == 0)
    of_farthest = -is_farthest / (is_farthest.sum((1, 2), keepdim=True).clamp_min(1) * farthest)
    ties = (spread / z).where(wanted & (z > 0) & (rank > 1) & ~complete, 1.0)
    return Scale(
        torch.where(all_pairs, free_cost / farthest, scale),
        torch.where(all_pairs, of_farthest, slope),
        ties.amin((1, 2), keepdim=True),
    )


class Search(NamedTuple):
    """The search of one graph for its power of `GRID`, by extrapolation and then by bisection."""

    power: float  # to solve at next
    best: float
    best_miss: float
    too_dense: float  # the bracket
    too_sparse: float
    rounds: int
    finished: bool


NEW_SEARCH = Search(0.0, 0.0, math.inf, -math.inf, math.inf, 0, False)


def advance(search: Search, ratio: float) -> Search:
    """The search after a solve whose mean degree was `ratio` times the target; NaN if it failed."""
    power, best, best_miss, too_dense, too_sparse, rounds, _ = search
    miss = abs(ratio - 1)
    if miss < best_miss:
        best, best_miss = power, miss
    too_dense, too_sparse = power if ratio > 1 else too_dense, power if ratio < 1 else too_sparse
    finished = not miss > _CLOSE_ENOUGH or too_sparse - too_dense <= 1 or rounds == _MAX_ROUNDS
    if finished:
        power = best
    elif too_sparse - too_dense < math.inf:
        power = (too_dense + too_sparse) // 2
    else:
        jump = min(max(math.log(ratio) / (_EXPONENT * math.log(GRID)), -_MAX_JUMP), _MAX_JUMP)
        power = min(max(power + round(jump), too_dense + 1), too_sparse - 1)
    return Search(power, best, best_miss, too_dense, too_sparse, rounds + 1, finished)
