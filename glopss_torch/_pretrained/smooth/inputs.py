"""What the network for smooth signals sees. Its weights were trained on it, so never change it."""

import math

import torch
from torch import Tensor

from ..pair_space import PairSpace

_RIDGES = (0.01, 0.1, 1.0)  # of the covariance, relative to a typical variance
_GROUNDING = 0.02  # added to the Laplacian's diagonal, so that any graph has a covariance

NUM_INPUTS = 10 + 4 * len(_RIDGES)


def covariance(z: Tensor, space: PairSpace) -> Tensor:
    """Of the signals less their mean over the nodes, scaled to a typical variance of 1."""
    nodes = space.nodes.to(z)
    centring = torch.diag_embed(nodes) - nodes[:, :, None] * nodes[:, None] / space.counts
    result = -centring @ z @ centring / 2
    variances = result.diagonal(dim1=1, dim2=2)
    floor = 1e-6 * variances.amax(-1, keepdim=True)
    logs = torch.where(variances + floor > 0, variances + floor, 1.0).log()
    return result / ((logs * nodes).sum(-1)[:, None, None] / space.counts).exp()


def input_features(cost: Tensor, cov: Tensor, num_signals: Tensor, space: PairSpace) -> Tensor:
    """Distances, correlations and partial correlations. None depends on the signals' scale."""
    nearest = cost.where(space.grid > 0, torch.inf).amin(-1).where(space.nodes > 0, 0.0)
    variances = _diagonal(cov) + 1e-3
    features = [
        (cost + 0.1).log() - 1,
        (cost - _both(nearest) / 2).asinh(),
        (_resistance(cov) / 2).clamp_min(1e-3).log(),
        2 * _correlation(cov, variances),
        *_of_nodes(variances.log()),
        *_of_nodes((nearest + 0.1).log() - 1),
        (10 / num_signals.sqrt()).clamp_max(3).expand_as(cost),
        (space.counts.log() - math.log(25)).clamp(-0.8, 0.55).to(cost).expand_as(cost),
    ]
    for ridge in _RIDGES:
        precision = _centred_inverse(cov, torch.full_like(nearest, ridge), space)
        strengths = _diagonal(precision).abs() + 1e-6
        partial = -_correlation(precision, strengths)
        features += [4 * partial, (partial * num_signals.sqrt()).asinh() / 2]
        features += _of_nodes(strengths.log())
    return space.pairs(torch.stack(features, 1).clamp(-10, 10))


def misfit(weights: Tensor, noise: Tensor, cov: Tensor, space: PairSpace) -> Tensor:
    """For each pair, how the likelihood of N(0, L⁺ + noise) wants its weight changed.

    This is the logarithm of the ratio of the two terms of the gradient in that weight. It lets
    the network explain a correlation away by the edges that it already believes in.
    """
    green = torch.linalg.inv_ex(torch.diag_embed(weights.sum(-1) + _GROUNDING) - weights).inverse
    precision = _centred_inverse(green, noise, space)
    response = green @ precision
    level = (precision * cov).sum((1, 2), keepdim=True) / (space.counts - 1)
    observed = _resistance(response @ cov @ response.mT) / level.clamp_min(1e-6)
    return (_resistance(response @ green).abs() + 1e-5).log() - (observed.abs() + 1e-5).log()


def _centred_inverse(matrix: Tensor, ridge: Tensor, space: PairSpace) -> Tensor:
    """The precision of signals with covariance `matrix` + `ridge`, whatever their common mean."""
    inverse = torch.linalg.inv_ex(matrix + torch.diag_embed(ridge)).inverse
    nodes = space.nodes.to(matrix)
    inverse = inverse * nodes[:, :, None] * nodes[:, None]
    sums = inverse.sum(-1, keepdim=True)
    return inverse - sums * sums.mT / sums.sum(1, keepdim=True).clamp_min(1e-12)


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=1, dim2=2)


def _both(nodes: Tensor) -> Tensor:
    return nodes[:, :, None] + nodes[:, None]


def _of_nodes(nodes: Tensor) -> list[Tensor]:
    return [_both(nodes) / 2, ((nodes[:, :, None] - nodes[:, None]).square() + 0.01).sqrt()]


def _resistance(matrix: Tensor) -> Tensor:
    return _both(_diagonal(matrix)) - matrix - matrix.mT


def _correlation(matrix: Tensor, diagonal: Tensor) -> Tensor:
    scale = diagonal.abs().rsqrt()
    return matrix * scale[:, :, None] * scale[:, None]
