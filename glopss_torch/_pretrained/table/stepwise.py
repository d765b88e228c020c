"""Forward selection: regress each node on the few predictors that explain it best.

All nodes of all graphs advance together, by Gram-Schmidt on inner products alone. The result is a
t-statistic for every predictor, chosen or not, which stays sharp when there are more predictors
than observations.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_RIDGE = 1e-4  # added to each predictor's squared length, so that collinear ones stay apart


class Regression(NamedTuple):
    """Each is `[graphs, nodes, predictors]`, apart from `unexplained`."""

    t: Tensor  # of each predictor, given the chosen ones other than itself
    first_t: Tensor  # of each predictor, given only the forced ones
    coefficients: Tensor
    unexplained: Tensor  # the share of each node's variance, [graphs, nodes, 1]


class _Residuals(NamedTuple):
    """What is left of the predictors and the targets, beyond the predictors chosen so far."""

    basis: Tensor  # its inner products with the predictors, [graphs, nodes, chosen, predictors]
    cross: Tensor  # the inner products of predictors and targets, [graphs, nodes, predictors]
    power: Tensor  # the predictors' squared lengths, likewise
    unexplained: Tensor  # the targets' squared lengths, [graphs, nodes, 1]

    def t(self, freedom: float) -> Tensor:
        return self.cross * (freedom / (self.power * self.unexplained)).sqrt()


def stepwise(
    gram: Tensor, offered: Tensor, forced: Tensor, *, steps: int, observations: int
) -> Regression:
    """Regress each of the first `nodes` predictors on up to `steps` others, and the forced ones.

    Args:
        gram: The inner products of the predictors, each of length 1 or 0,
            `[graphs, predictors, predictors]`.
        offered: Which predictors each node may choose, `[nodes, predictors]`.
        forced: The predictors that each node takes first, `[nodes, count]`.
    """
    graphs, predictors, _ = gram.shape
    nodes = len(offered)
    freedom = max(observations - forced.shape[1] - steps / 2, 1)
    cross = gram[:, :nodes]
    gram = gram + _RIDGE * torch.eye(predictors, dtype=gram.dtype, device=gram.device)
    power = gram.diagonal(0, 1, 2)
    left = _Residuals(
        basis=gram.new_zeros(graphs, nodes, 0, predictors),
        cross=cross,
        power=power[:, None].expand(-1, nodes, -1),
        unexplained=power[:, :nodes, None],
    )
    chosen = [column.expand(graphs, -1)[..., None] for column in forced.T]
    taken = [torch.ones_like(choice, dtype=torch.bool) for choice in chosen]
    for choice, is_taken in zip(chosen, taken, strict=True):
        left = _without(left, gram, choice, is_taken)
    first_t = left.t(freedom)

    # About the largest t that chance gives among the real predictors.
    real = (offered & (power[:, None] > 2 * _RIDGE)).sum(-1, keepdim=True)
    least_t = (2 * (real + math.e).to(gram).log()).sqrt()
    for _ in range(steps):
        best, choice = (left.t(freedom).abs() * offered).max(-1, keepdim=True)
        chosen.append(choice)
        taken.append(best > least_t)
        left = _without(left, gram, choice, taken[-1])

    places = torch.cat(chosen, -1)
    is_taken = torch.cat(taken, -1)
    coefficients, variances = _fit(gram, cross, places, is_taken)
    t_of_chosen = coefficients * (freedom / (variances * left.unexplained)).sqrt()

    def scattered(values: Tensor) -> Tensor:
        return torch.zeros_like(cross).scatter_add(-1, places, values * is_taken)

    is_chosen = scattered(torch.ones_like(coefficients)) > 0
    return Regression(
        t=torch.where(is_chosen, scattered(t_of_chosen), left.t(freedom)) * offered,
        first_t=first_t * offered,
        coefficients=scattered(coefficients),
        unexplained=left.unexplained,
    )


def _without(left: _Residuals, gram: Tensor, choice: Tensor, is_taken: Tensor) -> _Residuals:
    """Regress out each node's `choice`, `[graphs, nodes, 1]`, where that `is_taken`."""
    row = gram.take_along_dim(choice, 1)
    known = left.basis.take_along_dim(choice[..., None], -1)
    scale = left.power.gather(-1, choice).rsqrt() * is_taken
    direction = (row - (known * left.basis).sum(2)) * scale
    gain = left.cross.gather(-1, choice) * scale
    return _Residuals(
        basis=torch.cat([left.basis, direction[:, :, None]], 2),
        cross=left.cross - gain * direction,
        power=(left.power - direction.square()).clamp_min(_RIDGE),
        unexplained=(left.unexplained - gain.square()).clamp_min(_RIDGE),
    )


def _fit(gram: Tensor, cross: Tensor, places: Tensor, is_taken: Tensor) -> tuple[Tensor, Tensor]:
    """Least squares on the chosen predictors: the coefficients, and their relative variances."""
    graph = torch.arange(len(gram), device=gram.device).view(-1, 1, 1, 1)
    among_chosen = gram[graph, places[..., None], places[..., None, :]]
    identity = torch.eye(places.shape[-1], dtype=gram.dtype, device=gram.device)
    both_taken = is_taken[..., None] & is_taken[..., None, :]
    inverse = torch.linalg.inv_ex(among_chosen.where(both_taken, identity)).inverse
    coefficients = (inverse * (cross.gather(-1, places) * is_taken)[..., None, :]).sum(-1)
    return coefficients, inverse.diagonal(0, -2, -1)
