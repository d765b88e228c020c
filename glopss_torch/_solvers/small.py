"""A short cut for one small graph, where the count of tensor operations is the whole cost.

It is the method of `newton` without the safeguards, which an ordinary graph never needs: every
step is whole, and the slack is computed afresh. Arrays and views are made once, before the loop.
"""

import math

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular, vector_norm

from .newton import Outcome

_MAX_NODES = 250  # beyond this, float32 and conjugate gradients save more than it does
_STIFF = 100.0  # above this cost to a nearest neighbour, whole steps are not worth a try
_MIN_STEPS, _MAX_STEPS = 3, 16  # an ordinary graph takes 4 to 6, so do not look sooner
_START = 1.6  # twice the first guess of λ at zero cost; the fewest steps on tuning graphs


def whole_steps(cost: Tensor, tol: float, max_iter: int) -> Outcome | None:
    """The optimum of `cost`, `[1, nodes, nodes]` with an infinite diagonal, or else None."""
    graphs, nodes, _ = cost.shape
    if graphs > 1 or nodes > _MAX_NODES:
        return None
    cost = cost[0].double()
    nearest = cost.amin(1)
    if not nearest.max().item() < _STIFF:
        return None
    ones, start = cost.new_ones(nodes), cost.new_full((), _START)
    gap = cost.sub(nearest.hypot(start).add_(nearest), alpha=0.25).amin(1)
    dual = gap.hypot(start).lerp_(gap, 0.5)

    # Stacked, so that one product gives the row sums of both.
    pairs, sums = cost.new_empty(2 * nodes, nodes), cost.new_empty(2 * nodes)
    (excess, hessian), (gradient, neighbours) = pairs.chunk(2), sums.chunk(2)
    column, step = dual.unsqueeze(1), gradient.unsqueeze(1)
    lower, diagonal, status = hessian.mT, hessian.diagonal(), cost.new_empty((), dtype=torch.int32)
    for count in range(min(max_iter, _MAX_STEPS) + 1):
        torch.add(column, dual, out=excess).sub_(cost).relu_()
        torch.sign(excess, out=hessian)
        torch.mv(pairs, ones, out=sums)
        inverse = dual.reciprocal()
        gradient.sub_(inverse, alpha=2)
        if count >= _MIN_STEPS:
            residual = vector_norm(gradient * dual, math.inf).item() / 2
            if residual <= tol:
                steps = cost.new_full((1,), count, dtype=torch.long)
                return Outcome(excess[None] / 2, column[None], cost.new_full((1,), residual), steps)
        torch.addcmul(neighbours, inverse, inverse, value=2, out=diagonal)
        cholesky_ex(lower, out=(lower, status))
        solve_triangular(lower, step, upper=False, out=step)
        solve_triangular(hessian, step, upper=True, out=step)
        dual.sub_(gradient)
    return None
