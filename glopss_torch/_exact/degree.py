"""Choose the scale of the distances that gives a mean degree.

A node whose sorted distances are z₁ ≤ z₂ ≤ ... keeps about k neighbours when the cost is
2z/√q, for q between q_k and q_{k+1}, where q_k = z_k Σ_{j≤k} (z_k − z_j) (Kalofolias and
Perraudin, "Large scale graph learning from smooth signals"). Where that misses, `search.py`
corrects it.

One scale for all nodes takes the mean of q. A balanced graph gives each node α = q / Q instead,
where Q is their geometric mean, q = e Σ_{j≤k} (e − z_j), and e = (z_k + z_{k+1}) / 2.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.precision import lower_median
from .problem import Settings, alpha_or_one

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
    slope: Tensor | None  # as in `Edges`, but in each of the nearest distances; if it is wanted
    closest_tie: Tensor  # the least relative spread that it rests on, [graphs, 1, 1]
    alpha: Tensor | None = None  # as in `Edges`, [graphs, nodes, 1]

    def alpha_of_all(self) -> Tensor | None:
        """With 1 for the nodes that have none of their own."""
        return None if self.alpha is None else alpha_or_one(self.alpha)


def closed_form(
    nearest: Tensor, target: Tensor, complete: Tensor, free_cost: Tensor, settings: Settings
) -> Scale:
    """The factor from distances to costs.

    Args:
        nearest: `[graphs, nodes, k + 1]`, each node's smallest distances in rising order, infinite
            where there are no more. For a graph that is to be `complete`, its largest.
        free_cost: Every pair is an edge if none costs more than this.
    """
    if settings.balanced:
        return _own_alphas(nearest, target, complete, free_cost, settings)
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

    farthest = _farthest(z)
    takes_all_pairs = complete | (informed == 0)
    value = torch.where(takes_all_pairs, free_cost / farthest, 2 * CALIBRATION * (-mean / 2).exp())
    ties = (spread / z).where(counts & (z > 0) & (rank > 1) & ~complete, 1.0)
    closest_tie = ties.amin((1, 2), keepdim=True)
    if not settings.differentiable:
        return Scale(value=value, slope=None, closest_tie=closest_tie)

    later = torch.where(rank <= k, (z * is_usable).sum(-1, keepdim=True), z * is_usable)
    q_slope = (is_usable * (spread + rank * z) - later) / 2
    of_mean = (_shares_of_mean(offset) / (informed * q)).where(is_informed, 0.0) * q_slope
    slope = -torch.where(takes_all_pairs, _slope_of_farthest(z, farthest), of_mean / 2)
    return Scale(value=value, slope=slope, closest_tie=closest_tie)


def _own_alphas(
    nearest: Tensor, target: Tensor, complete: Tensor, free_cost: Tensor, settings: Settings
) -> Scale:
    """`closed_form` for balanced graphs. A node with k partners or fewer keeps all but one."""
    z = nearest.nan_to_num(posinf=0.0)
    rank = torch.arange(1, z.shape[-1] + 1, device=z.device)
    k = target.round().clamp_min(1).minimum(nearest.isfinite().sum(-1, keepdim=True) - 1)
    is_kept = rank <= k
    is_at_reach = (rank == k) | (rank == k + 1)
    reach = (z * is_at_reach).sum(-1, keepdim=True) / 2
    spread = ((reach - z) * is_kept).sum(-1, keepdim=True)
    is_informed = (spread > settings.tied * reach) & ~complete
    q = (reach * spread).where(is_informed, 1.0)
    informed = is_informed.sum(1, keepdim=True)
    usual = (q.log().sum(1, keepdim=True) / informed.clamp_min(1)).exp()

    farthest = _farthest(z)
    value = torch.where(informed > 0, 2 * usual.rsqrt(), free_cost / farthest)
    ties = (spread / reach).where((reach > 0) & (k > 0) & ~complete, 1.0)
    slope = None
    if settings.differentiable:
        of_q = (is_at_reach * (spread + k * reach) / 2 - is_kept * reach) * is_informed
        slope = torch.where(informed > 0, of_q / q, -_slope_of_farthest(z, farthest))
    return Scale(
        value=value,
        slope=slope,
        closest_tie=ties.amin((1, 2), keepdim=True),
        alpha=q / usual * is_informed,
    )


def _farthest(z: Tensor) -> Tensor:
    farthest = z.amax((1, 2), keepdim=True)
    return farthest.where(farthest > 0, 1.0)


def _slope_of_farthest(z: Tensor, farthest: Tensor) -> Tensor:
    """Of its logarithm, shared among the distances that tie for it."""
    is_farthest = (z == farthest).to(z)
    return is_farthest / (is_farthest.sum((1, 2), keepdim=True).clamp_min(1) * farthest)


def _shares_of_mean(offset: Tensor) -> Tensor:
    """How many times each node's log q counts. A clipped node passes its share to the median."""
    is_clipped = offset.abs() > LOG_CLIP
    is_middle = (offset == 0).to(offset)
    passed = is_clipped.sum(1, keepdim=True) / is_middle.sum(1, keepdim=True)
    return ~is_clipped + is_middle * passed
