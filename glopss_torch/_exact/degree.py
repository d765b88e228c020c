"""Choose the scale of the distances that gives a mean degree.

A node whose sorted distances are z₁ ≤ z₂ ≤ ... keeps about k neighbours when the cost is
2z/√q, for q between q_k and q_{k+1}, where q_k = z_k Σ_{j≤k} (z_k − z_j) (Kalofolias and
Perraudin, "Large scale graph learning from smooth signals"). Where that misses, `search.py`
corrects it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.precision import lower_median
from .problem import Settings

DEFAULT_DEGREE = 6.0
CALIBRATION = 1.2  # with this, the paper's families come within about 5% of degree 6
LOG_CLIP = math.log(100)  # no node's q counts for more than this factor from the median


def target_degree(degree: float | None, others: Tensor) -> Tensor:
    """For graphs whose nodes can have `others` neighbours. The default leaves half of them out."""
    if degree is None:
        return (others / 2).clamp(1, DEFAULT_DEGREE)
    return others.clamp_max(degree)


def neighbours_needed(degree: float | None, nodes: int) -> int:
    """How many of each node's nearest distances the closed form reads."""
    return min(max(round(degree or DEFAULT_DEGREE), 1) + 1, nodes - 1)


def surplus_duplicates(duplicates: Tensor, target: Tensor | float) -> Tensor:
    """The edge ends that the search leaves out, from each node's count of pairs at distance zero.

    No scale removes those edges. Beyond the target, they would take the other nodes' edges.
    """
    return (duplicates - target).relu().sum(-1)


class Scale(NamedTuple):
    value: Tensor  # [graphs, 1, 1]
    slope: Tensor | None  # of its logarithm in each of the nearest distances, if it is wanted
    closest_tie: Tensor  # the least relative spread that it rests on, [graphs, 1, 1]


def closed_form(
    nearest: Tensor, target: Tensor, complete: Tensor, free_cost: Tensor, settings: Settings
) -> Scale:
    """The factor from distances to costs.

    Args:
        nearest: `[graphs, nodes, k + 1]`, each node's smallest distances in rising order, infinite
            where there are no more. For a graph that is to be `complete`, its largest.
        free_cost: Every pair is an edge if none costs more than this.
    """
    z = nearest.nan_to_num(posinf=0.0)
    rank = torch.arange(1, z.shape[-1] + 1, device=z.device)
    k = target.round().clamp_min(1)
    spread = k * z - (z * (rank <= k)).sum(-1, keepdim=True)  # right at the two ranks that count
    counts = (rank == k) | (rank == k + 1)
    is_usable = counts & (spread > settings.tied * z)
    q = (z * spread * is_usable).sum(-1, keepdim=True) / 2

    # A clipped geometric mean, since ties send q to zero and an outlier sends it far up.
    is_informed = q > 0
    log_q = q.where(is_informed, torch.nan).log()
    middle = lower_median(log_q.mT)
    offset = log_q - middle
    informed = is_informed.sum(1, keepdim=True)
    mean = middle + offset.clamp(-LOG_CLIP, LOG_CLIP).nansum(1, keepdim=True) / informed

    farthest = z.amax((1, 2), keepdim=True)
    farthest = farthest.where(farthest > 0, 1.0)
    takes_all_pairs = complete | (informed == 0)
    value = torch.where(takes_all_pairs, free_cost / farthest, 2 * CALIBRATION * (-mean / 2).exp())
    ties = (spread / z).where(counts & (z > 0) & (rank > 1) & ~complete, 1.0)
    closest_tie = ties.amin((1, 2), keepdim=True)
    if not settings.differentiable:
        return Scale(value=value, slope=None, closest_tie=closest_tie)

    later = torch.where(rank <= k, (z * is_usable).sum(-1, keepdim=True), z * is_usable)
    q_slope = (is_usable * (spread + rank * z) - later) / 2
    of_mean = (_shares_of_mean(offset) / (informed * q)).where(is_informed, 0.0) * q_slope
    is_farthest = (z == farthest).to(z)
    of_farthest = is_farthest / (is_farthest.sum((1, 2), keepdim=True).clamp_min(1) * farthest)
    slope = -torch.where(takes_all_pairs, of_farthest, of_mean / 2)
    return Scale(value=value, slope=slope, closest_tie=closest_tie)


def _shares_of_mean(offset: Tensor) -> Tensor:
    """How many times each node's log q counts. A clipped node passes its share to the median."""
    is_clipped = offset.abs() > LOG_CLIP
    is_middle = (offset == 0).to(offset)
    passed = is_clipped.sum(1, keepdim=True) / is_middle.sum(1, keepdim=True)
    return ~is_clipped + is_middle * passed
