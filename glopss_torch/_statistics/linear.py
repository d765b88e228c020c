"""One linear model for each pair, under permutations of its residuals (Freedman and Lane).

The statistic is t with a variance from each unit's own residual (HC2), which is Welch's for two
groups. Permuting the residuals is the same as permuting the model's rows the other way, so all that
a permutation needs is a few products with one fixed matrix.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .design import Design, basis

_LEAST_VARIANCE = 1e-3  # of an effect, relative to what all units together suggest
_PRIOR_PAIRS = 10  # of usual size, which keep the precision of a small graph from being noise
_LEAST_WEIGHTED = 16  # units; with fewer, weights would cost a plain permutation its exactness
_BINS = 4000  # of |t|, for the false discovery rate
_LARGEST_T = 20.0


class Model(NamedTuple):
    """All in float32."""

    residuals: Tensor  # of the covariates, [units, pairs]; of length 1, and zero in gaps
    squares: Tensor  # of those
    basis: Tensor  # of the covariates and the outcome, [units, columns]
    contrasts: Tensor  # the outcome less the covariates, [units, contrasts]
    weights: Tensor  # of each unit's squared residual in each contrast's variance
    tested: Tensor  # the pairs that vary, among all pairs

    def t_squared(self, orders: Tensor) -> Tensor:
        """`[orders, pairs]`. For several groups, it is the mean over each against the rest."""
        orders = orders.to(self.residuals.device)
        # [orders, columns, units]. If contiguous, all orders share one pass over the residuals.
        columns = self.basis[orders].mT.contiguous()
        coefficients = columns @ self.residuals
        total = torch.zeros_like(coefficients[:, 0])
        for contrast, weights in zip(self.contrasts.T, self.weights.T, strict=True):
            # Σ w (y − Qβ)² = w·y² − β·(2 QᵀWy − QᵀWQ β)
            moved = weights[orders]
            cross = (2 * columns * moved[:, None]) @ self.residuals
            cross -= (self.basis.T * weights) @ self.basis @ coefficients
            variance = moved @ self.squares - cross.mul_(coefficients).sum(1)
            variance = variance.clamp_min_(_LEAST_VARIANCE / len(weights))
            total += ((contrast @ self.basis) @ coefficients).square_() / variance
        return total / self.contrasts.shape[1]


def make_model(values: Tensor, design: Design, is_weighted: bool) -> Model:
    """For `[units, pairs]`, which is NaN where a unit lacks the pair.

    If it `is_weighted`, each unit counts by its precision over all pairs. A short table's residuals
    are then as large as a long one's, so that the two can be exchanged.
    """
    centred = design.within_blocks(values)
    nuisance = design.within_blocks(design.covariates).to(values)
    outcome = design.within_blocks(design.outcome).to(values)
    leverage = 1 / design.blocks.bincount()[design.blocks].to(values)  # of the blocks' means
    if not design.blocks.any():  # where gaps and weights move the mean
        nuisance = torch.cat([torch.ones_like(outcome[:, :1]), nuisance], 1)
        leverage = 0 * leverage
        if is_weighted and len(values) >= _LEAST_WEIGHTED:
            precision = _precision(_residuals(basis(nuisance), centred))
            centred = centred * precision
            nuisance = nuisance * precision
            outcome = outcome * precision
    nuisance = basis(nuisance)
    residuals = _residuals(nuisance, centred).nan_to_num()
    size = residuals.norm(dim=0)
    tested = size > 1e-9 * values.nan_to_num().norm(dim=0)
    residuals = (residuals[:, tested] / size[tested]).float()

    contrasts = _residuals(nuisance, outcome)
    contrasts = contrasts / contrasts.norm(dim=0)
    columns = torch.cat([nuisance, basis(contrasts)], 1)
    leverage = leverage + columns.square().sum(1)
    return Model(
        residuals=residuals,
        squares=residuals.square(),
        basis=columns.float(),
        contrasts=contrasts.float(),
        weights=(contrasts.square() / (1 - leverage[:, None]).clamp_min(0.05)).float(),
        tested=tested,
    )


def _residuals(columns: Tensor, values: Tensor) -> Tensor:
    return values - columns @ _coefficients(columns, values)


def _precision(residuals: Tensor) -> Tensor:
    """One over each unit's deviation from the others, `[units, 1]`. It is about 1."""
    shares = residuals.square() / residuals.square().nanmean(0).clamp_min(1e-24)
    pairs = (~shares.isnan()).sum(1, keepdim=True)
    return ((pairs + _PRIOR_PAIRS) / (shares.nansum(1, keepdim=True) + _PRIOR_PAIRS)).sqrt()


def effects(values: Tensor, design: Design) -> Tensor:
    """Each pair's slope on a score, or its largest difference of a later group from an earlier."""
    outcome = design.outcome if design.outcome.shape[1] == 1 else design.outcome[:, 1:]
    outcome = design.within_blocks(outcome)
    covariates = basis(design.within_blocks(design.covariates))
    scale = outcome.norm(dim=0)
    constant = torch.full_like(outcome[:, :1], len(outcome) ** -0.5)
    columns = torch.cat([outcome / scale, constant, covariates], 1).to(values)
    slopes = _coefficients(columns, design.within_blocks(values))[: len(scale)]
    means = torch.cat([torch.zeros_like(slopes[:1]), slopes / scale[:, None].to(slopes)])
    highest = means.max(0)
    lowest = means.min(0)
    effect = (highest.values - lowest.values) * (highest.indices - lowest.indices).sign()
    seen = (~values.isnan()).to(values)
    count = seen.sum(0).clamp_min(1)
    spread = columns.T.square() @ seen - (columns.T @ seen).square() / count
    return effect.where((spread[: len(scale)] > 1e-9).all(0), torch.nan)


def _coefficients(columns: Tensor, values: Tensor) -> Tensor:
    """Least squares of each column of `values` on the units that it has, `[columns, pairs]`."""
    sums = columns.T @ values.nan_to_num()
    found = torch.linalg.pinv(columns.T @ columns, hermitian=True) @ sums
    has_gaps = values.isnan().any(0)
    if has_gaps.any() and columns.shape[1]:
        seen = (~values[:, has_gaps].isnan()).to(values)
        outer = (columns[:, :, None] * columns[:, None]).flatten(1)
        gram = (seen.T @ outer).unflatten(1, (columns.shape[1], -1))
        inverse = torch.linalg.pinv(gram, rtol=1e-10, hermitian=True)
        found[:, has_gaps] = (inverse @ sums.T[has_gaps, :, None])[..., 0].T
    return found


def histogram(t_squared: Tensor) -> Tensor:
    """How many of the statistics fall in each bin."""
    return _bins(t_squared).flatten().bincount(minlength=_BINS + 1)


def q_values(observed: Tensor, counts: Tensor, orders: int) -> Tensor:
    """For each pair, the least false discovery rate of a list that has it.

    That is how many statistics reach its own in an order, on average, over how many do in truth.
    `counts` is the histogram over all those orders.
    """

    def reaching(per_bin: Tensor) -> Tensor:
        return per_bin.cpu().flip(0).cumsum(0).flip(0).double()

    found = reaching(histogram(observed))
    rate = (reaching(counts) / orders / found).where(found > 0, 1.0).clamp_max(1)
    return rate.cummin(0).values.to(observed.device)[_bins(observed)]


def _bins(t_squared: Tensor) -> Tensor:
    return t_squared.sqrt().mul_(_BINS / _LARGEST_T).clamp_max_(_BINS).int()
