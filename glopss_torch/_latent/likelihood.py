"""Maximum likelihood for N(0, L⁺) plus white noise, seen on some nodes, by Fisher scoring.

With G = L⁺, P the precision of the observed nodes and Ĉ their sample covariance, let Q = GPG
and R = GPĈPG. For a pair with incidence vector b, the deviance of one signal has the slope
bᵀ(R − Q)b in its weight, and two pairs have the curvature (bᵀQb′)².
"""

from typing import NamedTuple

import torch
from torch import Tensor

_RIDGE = 1e-9  # relative; a hidden node and the clique that it stands for are not independent
_QP_ROUNDS = 6
_HALVINGS = 30


class Fit(NamedTuple):
    theta: Tensor  # the weight of each pair, then the noise variance
    deviance: float  # −2 log-likelihood and the prior, up to a constant
    green: Tensor  # G, [nodes, observed]
    precision: Tensor  # P
    residual: float = torch.inf  # what one more step would gain for each signal
    steps: int = 0


class Likelihood:
    """One graph's data, and a number of hidden nodes, which are joined to observed nodes only.

    Args:
        z: The mean squared differences between observed nodes, scaled so that a typical nearest
            neighbour is at 1. An exponential prior of that scale keeps the weights finite.
        noise_reward: If every pair is free, noise looks just like many light edges,
            and this picks the sparsest of the fits that are equally likely.
    """

    def __init__(self, z: Tensor, num_signals: int, hidden: int, noise_reward: float = 0.0) -> None:
        self.noise_reward = noise_reward
        self.z = z
        self.num_signals = num_signals
        self.observed = len(z)
        self.nodes = self.observed + hidden
        j, i = torch.tril_indices(self.nodes, self.nodes, -1, device=z.device)
        self.i = i[i < self.observed]
        self.j = j[i < self.observed]
        self._eye = torch.eye(self.observed, dtype=z.dtype, device=z.device)
        # Differences from the most central node stand in for subtracting the mean over nodes.
        centre = z.sum(1).argmin()
        self.covariance = (z[centre][:, None] + z[centre] - z) / 2
        self._ground = torch.nn.functional.pad(self._eye[centre], (0, hidden), value=1e-12)

    def pack(self, weights: Tensor, noise: Tensor) -> Tensor:
        return torch.cat([weights[self.i, self.j], noise.view(1)])

    def weights(self, theta: Tensor) -> Tensor:
        upper = theta.new_zeros(self.nodes, self.nodes).index_put_((self.i, self.j), theta[:-1])
        return upper + upper.T

    def evaluate(self, theta: Tensor) -> Fit:
        """The deviance is infinite if the graph has fallen apart."""
        weights = self.weights(theta)
        factor, broken = torch.linalg.cholesky_ex((weights.sum(1) + self._ground).diag() - weights)
        if broken:
            return Fit(theta, torch.inf, factor, factor)
        green = torch.cholesky_inverse(factor)[:, : self.observed]
        factor, broken = torch.linalg.cholesky_ex(green[: self.observed] + theta[-1] * self._eye)
        if broken:
            return Fit(theta, torch.inf, factor, factor)
        inverse = torch.cholesky_inverse(factor)
        sums = inverse.sum(1)
        total = sums.sum()
        precision = inverse - sums.outer(sums / total)
        log_determinant = 2 * factor.diagonal().log().sum() + total.log()
        per_signal = log_determinant + (precision * self.covariance).sum()
        prior = theta[:-1].sum() - self.noise_reward * theta[-1].log1p()
        deviance = (self.num_signals * per_signal + prior).nan_to_num(torch.inf, torch.inf)
        return Fit(theta, float(deviance), green, precision)

    def quadratic(self, fit: Fit) -> "Quadratic":
        response = fit.green @ fit.precision
        q = response @ fit.green.T
        expected = self._across(q)
        observed = self._across(response @ self.covariance @ response.T)
        slope = observed - expected + 1 / self.num_signals
        square = fit.precision @ fit.precision
        noise_slope = fit.precision.trace() - (square * self.covariance).sum()
        noise_slope -= self.noise_reward / self.num_signals / (1 + fit.theta[-1])
        with_noise = torch.cat([-self._across(response @ response.T), square.trace().view(1)])
        diagonal = torch.cat([expected.square(), with_noise[-1:]]).clamp_min(1e-200)
        slope = torch.cat([slope, noise_slope.view(1)])
        return Quadratic(slope, diagonal, with_noise, q, self.i, self.j)

    def maximise(self, theta: Tensor, *, grow: bool, tol: float, max_iter: int) -> Fit:
        """Fit the non-zero entries of `theta`, and if it may `grow`, all the others too."""
        fit = self.evaluate(theta)
        if fit.deviance == torch.inf:
            return fit
        for step in range(max_iter + 1):
            model = self.quadratic(fit)
            free = fit.theta > 0
            if grow:
                score = (model.slope * model.diagonal.rsqrt()).masked_fill(free, 0.0)
                best, chosen = score.topk(min(len(score), 2 * self.nodes), largest=False)
                free[chosen[best < 0]] = True
            direction = model.descend(fit.theta, free.nonzero().view(-1))
            gain = -float(direction @ model.slope)
            fit = fit._replace(residual=abs(gain) / 2, steps=step)
            if fit.residual <= tol or step == max_iter:
                break
            for _ in range(_HALVINGS):
                trial = self.evaluate((fit.theta + direction).relu())
                if trial.deviance < fit.deviance - 0.1 * self.num_signals * gain:
                    break
                direction = direction / 2
                gain = gain / 2
            else:
                break
            fit = trial
        return fit

    def _across(self, matrix: Tensor) -> Tensor:
        """bᵀ·matrix·b for every pair."""
        diagonal = matrix.diagonal()
        return (diagonal[:, None] + diagonal - 2 * matrix)[self.i, self.j]


class Quadratic(NamedTuple):
    """The deviance of one signal near a fit, to second order."""

    slope: Tensor
    diagonal: Tensor
    with_noise: Tensor  # the curvature between each parameter and the noise
    q: Tensor
    i: Tensor
    j: Tensor

    def curvature(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Between two rising lists of parameters, each in units that make its own curvature 1."""
        last = len(self.i)
        first = rows.clamp_max(last - 1)
        second = columns.clamp_max(last - 1)
        half = self.q[self.i[first]] - self.q[self.j[first]]
        result = half.index_select(1, self.i[second]).sub_(half.index_select(1, self.j[second]))
        result.square_()
        if rows[-1] == last:
            result[-1] = self.with_noise[columns]
        if columns[-1] == last:
            result[:, -1] = self.with_noise[rows]
        return result.mul_(self.diagonal[rows].rsqrt()[:, None]).mul_(
            self.diagonal[columns].rsqrt()
        )

    def inverse(self, free: Tensor) -> Tensor:
        """The inverse of the curvature."""
        return torch.linalg.inv_ex(_ridged(self.curvature(free, free))).inverse

    def descend(self, theta: Tensor, free: Tensor) -> Tensor:
        """A step in the `free` parameters that lowers the model and leaves none below zero."""
        unit = self.diagonal[free].rsqrt()
        hessian = _ridged(self.curvature(free, free))
        slope = self.slope[free] * unit
        floor = -theta[free] / unit
        step = _solve(hessian, -slope)
        if (held := step < floor).any():
            for _ in range(_QP_ROUNDS):  # hold at zero what would cross it, and solve for the rest
                loose = (~held).nonzero().view(-1)
                step = floor * held
                rows = hessian[loose]
                step[loose] = _solve(rows[:, loose], -slope[loose] - rows @ step)
                if not (crossing := step < floor).any():
                    break
                held |= crossing
            # That may have held too much. A scaled gradient step always descends: take the better.
            steps = torch.stack([step, -slope / hessian.abs().sum(1)]).maximum(floor)
            step = steps[((slope + steps @ hessian / 2) * steps).sum(1).nan_to_num().argmin()]
        moved = torch.where(step == floor, -theta[free], step * unit)
        return torch.zeros_like(theta).index_put_((free,), moved)


def _ridged(curvature: Tensor) -> Tensor:
    curvature.diagonal().add_(_RIDGE)
    return curvature


def _solve(matrix: Tensor, rhs: Tensor) -> Tensor:
    return torch.cholesky_solve(rhs[:, None], torch.linalg.cholesky_ex(matrix).L).view(-1)
