"""The checks behind `diagnose`. Each takes a flat batch, and yields the faults that it finds.

The thresholds were set on simulated tables; `python -m experiments trust` measures them.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._signals.dependence import PairTests, evidence
from .._signals.prepare import dead_rows

MAX_NODES = 2000  # beyond which no check looks at all pairs
_SAME = 1e-5  # 1 − |correlation| of duplicates, which leaves room for rounding in a file
_DOMINANT = 0.1  # an outlier's part of its node's variance
_EXTREME = 7.5  # its deviations
_SLOW_WAVES = 3  # the half-waves over the whole table that count as a trend
_LARGE_TABLE = 50_000  # values, from which a corner is tried first
_UNEXPLAINED = 1e-4  # the share of a total's variance that rounding may leave
_UNEQUAL = 0.03  # by which its parts' coefficients may differ, relative to their size


class Fault(NamedTuple):
    graph: int
    nodes: list[int]
    observations: Sequence[int] = ()


def centred_rows(x: Tensor) -> Tensor:
    """Centred and of length 1, with zeros for gaps and for a constant node."""
    x = x - x.nan_to_num(torch.inf).amin(-1, keepdim=True)
    x = (x - x.nanmean(-1, keepdim=True)).nan_to_num_()
    return x.div_(x.norm(dim=-1, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny))


def independent(x: Tensor) -> Iterator[Fault]:
    """Tables in which no pair shows more dependence than chance."""
    if x.shape[1] > MAX_NODES:
        return
    is_open = torch.ones(len(x), dtype=torch.bool, device=x.device)
    if x[0].numel() > _LARGE_TABLE:  # a corner usually tells, at the bar that holds for all pairs
        num_pairs = x.new_full((len(x),), x.shape[1] * (x.shape[1] - 1) / 2)
        is_open = ~_shows_links(evidence(x[:, :50, :500], num_pairs))
    unsure = is_open.nonzero().view(-1)
    varies = ~dead_rows(x[unsure])
    for place in _indices(~_shows_links(evidence(x[unsure])) & (varies.sum(1) > 1)):
        yield Fault(int(unsure[place]), _indices(varies[place]))


def _shows_links(found: PairTests) -> Tensor:
    return found.is_dependent | found.passes.any((1, 2))


def trends(unit: Tensor) -> Iterator[Fault]:
    """Nodes whose slowest waves hold far more than their short-term memory accounts for."""
    length = unit.shape[-1]
    time = (torch.arange(length, dtype=unit.dtype, device=unit.device) + 0.5) * math.pi / length
    waves = torch.stack([(k * time).cos() for k in range(1, _SLOW_WAVES + 1)]) * (2 / length) ** 0.5
    slow = unit @ waves.T
    fast = unit - slow @ waves
    slow_share = slow.square().sum(-1)
    fast_share = (1 - slow_share).clamp_min(1e-12)
    memory = ((fast[..., 1:] * fast[..., :-1]).sum(-1) / fast_share).clamp(0, 0.999)
    expected = _SLOW_WAVES / length * (1 + memory) / (1 - memory)
    excess = slow_share / fast_share / expected
    drifts = ((slow_share > 0.15) & (excess > 8)) | (slow_share > max(0.7, 15 / length))
    is_clear = ((slow_share > 0.3) & (excess > 30)) | (slow_share > max(0.9, 20 / length))
    # A few slow nodes among many are to be expected, unless they leave no doubt.
    are_many = drifts.sum(1) >= (unit.any(-1).sum(1) / 3).clamp_min(2)
    for graph in _indices(are_many | (is_clear.sum(1) >= 2)):
        yield Fault(graph, _indices(drifts[graph]))


def outliers(unit: Tensor, counts: Tensor) -> Iterator[Fault]:
    """Single observations that hold much of a node's variance. `counts` leaves out the gaps."""
    share = unit.square()
    dominant = share > (_EXTREME**2 / (counts + _EXTREME**2)).clamp_min(_DOMINANT)
    for graph in _indices(dominant.flatten(1).any(1)):
        weight = (share[graph] * dominant[graph]).sum(0)
        worst_first = weight.argsort(descending=True, stable=True)[: int(weight.count_nonzero())]
        yield Fault(graph, _indices(dominant[graph].any(1)), worst_first.tolist())


def duplicates(unit: Tensor) -> Iterator[Fault]:
    """Groups of nodes that are the same signal, up to scale and offset."""
    if unit.shape[1] <= MAX_NODES:
        same = (unit @ unit.mT).abs_() > 1 - _SAME
        labels = same.long().argmax(-1)  # the first node that each is the same as
    else:
        rounded = unit.round(decimals=9)
        labels = torch.stack([table.unique(dim=0, return_inverse=True)[1] for table in rounded])
    labels = labels.where(unit.any(-1), -1 - torch.arange(unit.shape[1], device=unit.device))
    ordered, order = labels.sort(stable=True)
    for graph in _indices((ordered.diff() == 0).any(1)):
        _, sizes = ordered[graph].unique_consecutive(return_counts=True)
        for group in order[graph].split(sizes.tolist()):
            if len(group) > 1:
                yield Fault(graph, group.tolist())


def totals(x: Tensor) -> Iterator[Fault]:
    """A node that is the sum or the mean of others. It comes first, and its parts follow."""
    is_complete = ~x.isnan().any(1, keepdim=True)
    count = is_complete.sum(-1, keepdim=True)
    x = x.where(is_complete, 0.0)
    centred = (x - x.sum(-1, keepdim=True) / count.clamp_min(1)) * is_complete
    sizes = centred.norm(dim=-1)
    if x.shape[1] <= MAX_NODES and x.shape[2] > x.shape[1] + 3:
        coefficients = _regressions(centred, sizes) * (count > x.shape[1] + 3)
        candidates = coefficients.any(-1).nonzero().tolist()
        fits = [(graph, node, coefficients[graph, node]) for graph, node in candidates]
    else:  # too few rows to regress on, so only the sum of all the others is tried
        misfit = (centred.sum(1, keepdim=True) - 2 * centred).norm(dim=-1)
        candidates = (misfit.square() < _UNEXPLAINED * sizes.square()).nonzero().tolist()
        fits = [(graph, node, sizes[graph].sign()) for graph, node in candidates]
    for graph, node, factors in fits:
        matters = factors.abs() * sizes[graph] > 0.02 * sizes[graph, node]
        parts = [part for part in _indices(matters) if part != node]
        if len(parts) > 1 and _add_up(factors[parts]):
            yield Fault(graph, [node, *parts])


def _regressions(centred: Tensor, sizes: Tensor) -> Tensor:
    """Each node's coefficients on the others where those explain it wholly, and else zeros."""
    sizes = sizes.where(sizes > 0, 1.0)
    unit = centred / sizes[..., None]
    identity = torch.eye(unit.shape[1], dtype=unit.dtype, device=unit.device)
    precision = torch.linalg.inv_ex(unit @ unit.mT + 1e-9 * identity).inverse
    diagonal = precision.diagonal(0, 1, 2)[..., None]
    coefficients = (identity - precision / diagonal) * sizes[..., None] / sizes[:, None]
    return coefficients.where((diagonal > 1 / _UNEXPLAINED) & unit.any(-1, keepdim=True), 0.0)


def _add_up(factors: Tensor) -> bool:
    """Whether they are all 1, or all one over their number."""
    return any(((factors * n - 1).abs() < _UNEQUAL).all() for n in (1, len(factors)))


def _indices(chosen: Tensor) -> list[int]:
    return chosen.nonzero().view(-1).tolist()
