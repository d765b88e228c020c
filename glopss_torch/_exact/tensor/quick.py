"""Full Newton steps on padded matrices, in as few operators as will do.

On a GPU an operator costs its launch, whatever its size. From a good start nearly every graph
converges with no line search and no mask, so this tries that first. What is left goes to the
safeguarded steps of `iteration.py`, which take five times the operators.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..constants import BARRIER
from .iteration import NewtonResult, barrier_of, first_guess, newton
from .pairs import DENSE

# Steps before each look at the residuals, which waits for the device. An ordinary graph is done at
# the first look.
_FROM_COLD = (7, 5, 6)
_FROM_WARM = (5, 5, 6)
_MOST_FALL = 0.7  # of a λ in one step, which keeps it positive
_MOST_RISE = 2.0  # of λ / √α in one step. An outlier with no edge yet would double its large λ.


class _Iterate(NamedTuple):
    dual: Tensor  # λ, [graphs, nodes, 1]
    slack: Tensor  # carried along, since λ_i + λ_j − cost cancels when the cost is large
    positive: Tensor  # [slack]₊
    degrees: Tensor  # its row sums


def solve_matrices(
    cost: Tensor, alpha: Tensor | None, *, tol: float, max_iter: int, start: Tensor | None = None
) -> NewtonResult:
    """Solve every graph to `tol`. `cost` is `[graphs, nodes, nodes]`, and `start` a guess of λ.

    `alpha` is `[graphs, nodes, 1]`, or None for ones.

    A graph that full steps do not solve starts again, and its iterations are those of that solve.
    """
    barrier = barrier_of(cost, alpha)
    dual = first_guess(DENSE, cost, barrier) if start is None else start
    first_run, *later_runs = _FROM_COLD if start is None else _FROM_WARM
    point = _at(dual, DENSE.spread(dual).sub_(cost))
    spent = min(first_run, max_iter)
    point, outcome = _run(point, barrier, spent, tol)
    unsolved = _unsolved(outcome, tol)
    running = None  # the places of the point's graphs in the batch; None while it has them all
    for steps in later_runs:
        if not len(unsolved) or spent + steps > max_iter:
            break
        kept = unsolved if running is None else torch.searchsorted(running, unsolved)
        running = unsolved
        point = _Iterate._make(field[kept] for field in point)
        point, part = _run(point, barrier[running], steps, tol)
        outcome = outcome.updated(running, part._replace(iterations=part.iterations + spent))
        spent += steps
        unsolved = _unsolved(outcome, tol)
    if not len(unsolved) or spent == max_iter:
        return outcome
    alpha = None if alpha is None else alpha[unsolved]
    again = newton(DENSE, cost[unsolved], alpha, tol=tol, max_iter=max_iter - spent)
    return outcome.updated(unsolved, again)


def _at(dual: Tensor, slack: Tensor) -> _Iterate:
    positive = slack.relu()
    return _Iterate(dual=dual, slack=slack, positive=positive, degrees=DENSE.degrees(positive))


def _step(point: _Iterate, barrier: Tensor, most_rise: Tensor) -> _Iterate:
    inverse = point.dual.reciprocal()
    goal = barrier * inverse
    step = DENSE.solve(point.positive, goal * inverse, goal - point.degrees, rtol=None)
    step = step.clamp(-_MOST_FALL * point.dual, most_rise)
    return _at(point.dual + step, point.slack + DENSE.spread(step))


def _run(point: _Iterate, barrier: Tensor, steps: int, tol: float) -> tuple[_Iterate, NewtonResult]:
    """Take that many steps. A graph's iterations are those after which it was still unsolved."""
    duals = [point.dual]
    degrees = [point.degrees]
    most_rise = (barrier * (_MOST_RISE**2 / BARRIER)).sqrt()
    for _ in range(steps):
        point = _step(point, barrier, most_rise)
        duals.append(point.dual)
        degrees.append(point.degrees)
    errors = torch.stack(duals) * torch.stack(degrees) / barrier - 1
    residuals = torch.linalg.vector_norm(errors, torch.inf, (2, 3))  # [steps + 1, graphs]
    outcome = NewtonResult(
        weights=point.positive / BARRIER,
        dual=point.dual,
        residual=residuals[-1],
        iterations=steps - (residuals[:-1] <= tol).sum(0),
    )
    return point, outcome


def _unsolved(outcome: NewtonResult, tol: float) -> Tensor:
    return (outcome.residual <= tol).logical_not().nonzero().view(-1)
