"""What `TableGLOPSS` sees of a table. Its weights were trained on it, so never change it.

Three things are ruled out by construction:

- Units: every input comes from ranks or from standardized values.
- Signs: each node is first flipped to a canonical sign, and no input changes if all flip together.
- Chance lags: if a test finds no time order, every input is one that the order of rows cannot move.

Matrices are `[graphs, nodes, nodes]`, and [i, j] is about the effect of i on j.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map

from ..._signals.dependence import MAX_LAG
from ...preprocessing import normal_scores
from ..general.inputs import (
    Summary,
    beyond_common_factor,
    general_features,
    partial_correlation,
    summarise,
    unit_rows,
)
from ..pair_space import PairSpace
from .beliefs import standardized
from .stepwise import stepwise

NUM_ORDERED_INPUTS = 53

_LEAST_FOR_LAGS = 20  # observations
_STEPS = 6  # the predictors that a node may choose
_OWN_LAGS = 2  # which it is given first
_CONDITIONS = 6  # a node's closest others, on each of which its correlations are conditioned
_FALSE_ALARMS = 0.003  # of the largest lagged correlation, in the test for time order


class TableInputs(NamedTuple):
    of_pairs: Tensor  # those of the general weights, [pairs, graphs, inputs]
    of_ordered_pairs: Tensor  # [2, pairs, graphs, inputs]
    flips: Tensor  # the sign that each node was given, [graphs, nodes, 1]


def table_inputs(x: Tensor, space: PairSpace) -> TableInputs:
    """From signals, `[graphs, nodes, observations]`, that are NaN in gaps and zero on padding."""
    scores = normal_scores(x)
    flips = canonical_signs(unit_rows(scores))
    scores = scores * flips
    ranks = unit_rows(scores)
    values = standardized(x) * flips
    tamed = tame(values)
    has_order = has_time_order(ranks)
    summary = _summary(scores, has_order)
    ordered = [
        *_simultaneous(ranks, tamed, summary, space),
        *_shape(tamed, ranks),
        *_extremes(unit_rows(values), ranks),
        *(matrix * has_order for matrix in _delayed(tamed, space)),
        *(matrix * has_order for matrix in _whitened(ranks)),
        has_order,
    ]
    stacked = torch.stack([matrix.float().expand_as(space.grid) for matrix in ordered], 1)
    return TableInputs(
        of_pairs=general_features(summary, space),
        of_ordered_pairs=space.ordered_pairs(stacked).where(space.real > 0, 0.0).clamp(-8, 8),
        flips=flips,
    )


def canonical_signs(unit: Tensor) -> Tensor:
    """±1 for each node, `[graphs, nodes, 1]`, that makes a maximum spanning tree positive.

    The tree is that of the absolute correlations, by Prim's algorithm. Flipping a node's signal
    flips its sign here, or those of all the others.
    """
    correlation = unit @ unit.mT
    signs = torch.zeros_like(correlation[..., :1])  # zero until the node joins the tree
    link = torch.zeros_like(signs)  # its strongest correlation with the tree, as flipped
    for _ in range(unit.shape[1]):
        node = link.abs().where(signs == 0, -1.0).argmax(1, keepdim=True)
        sign = 1 - 2 * (link.gather(1, node) < 0).to(link)
        signs = signs.scatter(1, node, sign)
        offered = sign * correlation.take_along_dim(node, 2)
        link = offered.where(offered.abs() > link.abs(), link)
    return signs


def tame(x: Tensor) -> Tensor:
    """Rows of length 1 that keep the signals' shape, but with their spikes drawn in."""
    centred = x - x.nanmean(-1, keepdim=True)
    deviation = centred.abs().nanmean(-1, keepdim=True)
    return unit_rows((centred / (3 * deviation.where(deviation > 0, 1.0))).asinh())


def lagged_correlations(unit: Tensor, others: Tensor | None = None) -> Tensor:
    """`[graphs, lags, nodes, others]`, of each node with each of the `others` some steps later."""
    if others is None:
        others = unit
    lags = range(1, MAX_LAG + 1)
    return torch.stack([unit[..., :-lag] @ others[..., lag:].mT for lag in lags], 1)


def has_time_order(unit: Tensor) -> Tensor:
    """Whether lagged correlations exceed those of shuffled rows, `[graphs, 1, 1]`."""
    length = unit.shape[-1]
    z = lagged_correlations(unit) * math.sqrt(length)
    nodes = unit.any(-1).sum(1).clamp_min(1).to(unit)
    overlap = (unit @ unit.mT).square().sum((1, 2)).clamp_min(1)  # of the nodes; it widens sums
    largest_by_chance = -torch.special.ndtri(_FALSE_ALARMS / (2 * MAX_LAG * nodes.square()))
    one_stands_out = z.abs().amax((1, 2, 3)) > largest_by_chance
    have_memory = z[:, 0].diagonal(0, 1, 2).sum(1).abs() > 3 * overlap.sqrt()
    many_are_large = z[:, 0].square().sum((1, 2)) > nodes.square() + 7 * overlap
    is_ordered = one_stands_out | have_memory | many_are_large
    return (is_ordered & (length >= _LEAST_FOR_LAGS)).view(-1, 1, 1)


def whiten(unit: Tensor) -> Tensor:
    """Rows of length 1 in which every frequency has the same power, summed over the nodes.

    A season or a trend that the nodes share then counts for no more than any other frequency.
    """
    spectrum = torch.fft.rfft(unit)
    power = spectrum.abs().square().sum(1, keepdim=True)
    floor = 1e-6 * power.mean(-1, keepdim=True) + 1e-30
    return unit_rows(torch.fft.irfft(spectrum * (power + floor).rsqrt(), unit.shape[-1]))


def _summary(scores: Tensor, has_order: Tensor) -> Summary:
    """That of the general weights, or with no time order, what it would be on average."""
    summary = summarise(scores)
    levels = summary.levels._replace(
        chance=summary.length.rsqrt().expand_as(summary.lagged),
        memory=torch.zeros_like(summary.levels.memory),
    )
    unordered = summary._replace(levels=levels, news=levels, lagged=0 * summary.lagged)

    def choose(with_order: Tensor, without: Tensor) -> Tensor:
        return with_order.where(has_order.view(-1, *[1] * (without.ndim - 1)), without)

    return tree_map(choose, summary, unordered)


def _evidence(t: Tensor, length: int) -> list[Tensor]:
    """A t-statistic as three inputs: signed, unsigned, and as the size of a correlation."""
    return [t.asinh() / 2, t.abs().asinh() / 1.5, 3 * t.abs() * (t.square() + length).rsqrt()]


def _t_of(correlation: Tensor, length: int) -> Tensor:
    return correlation * (length / (1 - correlation.square()).clamp_min(1e-4)).sqrt()


def _strongest(by_lag: Tensor, axis: int) -> Tensor:
    """The value that is farthest from zero."""
    return by_lag.take_along_dim(by_lag.abs().argmax(axis, keepdim=True), axis).squeeze(axis)


def _simultaneous(ranks: Tensor, tamed: Tensor, summary: Summary, space: PairSpace) -> list[Tensor]:
    """Dependence at one time: plain, given one other node, given the best few, and given all."""
    nodes, length = ranks.shape[1:]
    others = ~torch.eye(nodes, dtype=torch.bool, device=ranks.device)
    none_forced = torch.empty(nodes, 0, dtype=torch.long, device=ranks.device)
    correlation = summary.levels.correlation
    of_values = tamed @ tamed.mT
    features = [
        *_evidence(_t_of(of_values, length), length)[1:],
        *_evidence(_t_of(_weakest_given_one(correlation, space), length), length)[1:],
        *_evidence(_t_of(partial_correlation(of_values, 1e-3, space), length), length)[1:],
        (beyond_common_factor(summary.news, space) / summary.news.chance).abs().asinh() / 1.5,
    ]
    for gram in (correlation, of_values):
        regression = stepwise(gram, others, none_forced, steps=_STEPS, observations=length)
        features += [*_evidence(regression.t.mT, length), regression.unexplained.log() / 2]
    return features


def _weakest_given_one(correlation: Tensor, space: PairSpace) -> Tensor:
    """The least size of each pair's correlation, plain or given one of the nodes closest to i."""
    count = min(_CONDITIONS, space.size)
    closest = (correlation.abs() * space.grid).topk(count).indices
    weakest = correlation.abs()
    targets = torch.arange(space.size, device=correlation.device)
    for given in closest.split(1, -1):
        with_i = (correlation * space.grid).gather(-1, given)
        with_j = correlation.take_along_dim(given, 1) * (with_i != 0)
        remaining = ((1 - with_i.square()) * (1 - with_j.square())).clamp_min(1e-8)
        partial = (correlation - with_i * with_j).abs() * remaining.rsqrt()
        weakest = weakest.minimum(partial.where(given != targets, 1.0))
    return weakest


def _shape(tamed: Tensor, ranks: Tensor) -> list[Tensor]:
    """How what is left of j, after a line through i, still depends on i.

    If i drives j and the noise is not Gaussian, it depends less than the other way round.
    """
    length = tamed.shape[-1]
    u = tamed * math.sqrt(length)
    square = u.square()
    r = tamed @ tamed.mT
    skew = (square * u).mean(-1, keepdim=True)
    kurtosis = square.square().mean(-1, keepdim=True)
    # At [i, j], the mean of u_i² u_j, of u_i³ u_j, and of u_i² u_j².
    moment_21 = square @ u.mT / length
    moment_31 = (square * u) @ u.mT / length
    moment_22 = square @ square.mT / length
    left = (1 - r.square()).clamp_min(1e-4)
    curvature = (moment_21 - r * skew) / left.sqrt()
    saturation = (moment_31 - r * kurtosis) / left.sqrt()
    noise_rises = (moment_21.mT - 2 * r * moment_21 + r.square() * skew) / left
    noise_widens = (moment_22 - 2 * r * moment_31 + r.square() * kurtosis) / left - 1
    by_tanh = u @ u.tanh().mT / length
    sizes = unit_rows(ranks.abs())
    z_scores = [
        curvature.abs(),
        saturation * (5 * r).tanh() / 2,
        noise_rises.abs(),
        noise_widens / 2,
        5 * r * (by_tanh - by_tanh.mT),
        sizes @ sizes.mT - (ranks @ ranks.mT).square(),
    ]
    return [
        *((z * math.sqrt(length)).asinh() / 2 for z in z_scores),
        curvature.abs().asinh(),
        noise_widens.asinh(),
        skew.abs().asinh(),
        2 * (kurtosis / 2.6 + 1e-3).log(),
    ]


def _extremes(values: Tensor, ranks: Tensor) -> list[Tensor]:
    """Where j stands when i is at its highest and at its lowest, as in a knock-out or a flood."""
    root = math.sqrt(values.shape[-1])
    high, low = ((10 * root * side * ranks).softmax(-1) @ values.mT * root for side in (1, -1))
    larger = high.abs().maximum(low.abs()).log1p()
    smaller = high.abs().minimum(low.abs()).log1p()
    of_itself = [matrix.diagonal(0, 1, 2)[..., None] - 1.3 for matrix in (larger, smaller)]
    return [2 * larger - 1, 2 * smaller - 0.5, ((high - low) / 2).asinh(), *of_itself]


def _delayed(tamed: Tensor, space: PairSpace) -> list[Tensor]:
    """Sparse autoregressions: on the past alone, and on the past with the others' present."""
    nodes = tamed.shape[1]
    tamed = pad(tamed, (0, max(0, _LEAST_FOR_LAGS - tamed.shape[-1])))
    length = tamed.shape[-1] - MAX_LAG
    by_lag = [tamed[..., MAX_LAG - lag :][..., :length] for lag in range(MAX_LAG + 1)]
    predictors = unit_rows(torch.cat(by_lag, 1))  # node i at lag l has the place l · nodes + i
    gram = predictors @ predictors.mT
    node = torch.arange(nodes, device=tamed.device)[:, None]
    place = torch.arange(gram.shape[1], device=tamed.device)
    own_past = node + nodes * torch.arange(1, _OWN_LAGS + 1, device=tamed.device)
    is_past = (place >= nodes).expand(nodes, -1)
    on_past = stepwise(gram, is_past, own_past, steps=_STEPS, observations=length)
    on_all = stepwise(gram, place != node, own_past, steps=_STEPS, observations=length)

    def per_lag(t: Tensor) -> Tensor:
        """`[graphs, lags, sources, targets]`, from `[graphs, targets, predictors]`."""
        return t.mT.unflatten(1, (MAX_LAG + 1, nodes))

    to_residuals = (place == node).to(gram) - on_past.coefficients
    covariance = to_residuals @ gram @ to_residuals.mT
    scale = covariance.diagonal(0, 1, 2).clamp_min(1e-6).rsqrt()
    of_residuals = covariance * scale[:, None] * scale[..., None]
    past_t = per_lag(on_past.t)[:, 1:]
    return [
        *_evidence(_strongest(past_t, 1), length),
        *_evidence(past_t[:, 0], length)[:2],
        *_evidence(_strongest(per_lag(on_past.first_t)[:, 1:], 1), length)[1:],
        *_evidence(_strongest(per_lag(on_all.t)[:, 1:], 1), length)[:2],
        *_evidence(per_lag(on_all.t)[:, 0], length)[:2],
        *_evidence(_t_of(of_residuals, length), length)[:2],
        _evidence(_t_of(partial_correlation(of_residuals, 0.1, space), length), length)[1],
        on_past.unexplained.log() / 2,
    ]


def _whitened(ranks: Tensor) -> list[Tensor]:
    """Correlations at lag 0, at lag 1 and at the strongest lag, once seasons are taken out."""
    white = whiten(ranks)
    length = ranks.shape[-1]
    lagged = _t_of(lagged_correlations(white), length)
    return [
        *_evidence(_t_of(white @ white.mT, length), length)[:2],
        *_evidence(_strongest(lagged, 1), length),
        lagged[:, 0].asinh() / 2,
        (lagged.sum(1) / math.sqrt(MAX_LAG)).abs().asinh() / 1.5,
    ]
