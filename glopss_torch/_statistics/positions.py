"""The exact time of a change that the test has found, and the nodes that are most to blame."""

from torch import Tensor

from .segments import correlations, ridged_precision

_MARGIN = 1 / 48  # of the observations, at either end, where no change is placed


def exact_position(x: Tensor, rough: int, nodes: Tensor) -> int:
    """The observation up to which the nodes follow the others as before the `rough` one."""
    margin = max(2, int(_MARGIN * x.shape[1]))
    position = rough
    for _ in range(2):  # the second time, each side is fitted on its own observations alone
        before = _surprise(x, slice(0, position), nodes)
        after = _surprise(x, slice(position, None), nodes)
        gain = (after - before).cpu().cumsum(0)  # CUDA's is not deterministic
        position = margin + int(gain[margin - 1 : len(gain) - margin].argmax())
    return position


def most_changed_first(nodes: Tensor, x: Tensor, position: int) -> Tensor:
    """The nodes, by how far their links move at that position of `x`.

    That is the change in their correlations, times the change in those of their residuals. The
    test's scores level off, and cannot rank them.
    """
    moved = correlations(x[:, position:]) - correlations(x[:, :position])
    precision = ridged_precision(correlations(x), observations=x.shape[1])
    of_residuals = (precision[nodes] @ moved).norm(dim=1) / precision[nodes, nodes].sqrt()
    return nodes[(moved[nodes].norm(dim=1) * of_residuals).argsort(descending=True)]


def _surprise(x: Tensor, fitted_on: slice, nodes: Tensor) -> Tensor:
    """For each observation, −log of the nodes' likelihood given the others, but for a constant.

    Its tails are those of Student's t, so that no spike decides a position.
    """
    part = x[:, fitted_on]
    centred = (x - part.nanmean(1, keepdim=True).nan_to_num()).nan_to_num()
    covariance = centred[:, fitted_on] @ centred[:, fitted_on].T / part.shape[1]
    variance = covariance.diagonal().mean()
    precision = ridged_precision(covariance, observations=part.shape[1], variance=variance)
    residuals = precision[nodes] @ centred / precision[nodes, nodes][:, None]
    variances = residuals[:, fitted_on].square().mean(1, keepdim=True) + 1e-6
    surprise = variances.log() / 2 + 3 * (residuals.square() / (4 * variances)).log1p()
    return surprise.where(~x[nodes].isnan(), 0.0).sum(0)
