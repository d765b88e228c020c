"""Semismooth Newton on the dual of the reduced problem, for dense and for sparse pairs.

    primal   minimise  costᵀw − Σ log(Bw) + ‖w‖²,   w ≥ 0
    dual     minimise  Σ_pairs [slack]₊² / 2 − barrier · Σ log λ,   slack = Bᵀλ − cost

With a barrier of 2 they are the same problem: w = [slack]₊ / 2, optimal when λ · Bw = 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .pairs import EXACT, Pairs

_BARRIER = 2.0
_START_NEIGHBOURS = 3  # the first guess assumes this many: half the default degree, on each side
_STIFF = 30.0  # above this cost to a nearest neighbour, plain Newton may crawl
_PLAIN_STEPS = 25  # an ordinary graph takes 4 to 9
_FLOAT32_TOL = 2e-6  # float32 cannot resolve a smaller residual
_SINGULAR = 1e-13  # least curvature that keeps a bipartite graph's Hessian definite in float64
_NEAR = 1.0  # below this residual the whole step is tried first; halving it keeps λ positive
_HALVINGS = 60


class Outcome(NamedTuple):
    weights: Tensor  # on pairs
    dual: Tensor  # λ, [graphs, nodes, 1]
    residual: Tensor  # max |λ · degree − 1|, [graphs]
    iterations: Tensor  # [graphs]

    def update(self, graphs: Tensor, part: "Outcome") -> None:
        for whole, values in zip(self, part, strict=True):
            whole.index_copy_(0, graphs, values.to(whole.dtype))


class _Point(NamedTuple):
    dual: Tensor
    # Carried along and never recomputed: λ_i + λ_j − cost cancels when the cost is large.
    slack: Tensor
    excess: Tensor  # [slack]₊
    pull: Tensor  # barrier / λ
    descent: Tensor  # minus the gradient


def newton(
    pairs: Pairs,
    cost: Tensor,
    *,
    tol: float,
    max_iter: int,
    dtype: torch.dtype = torch.float64,
    start: Tensor | None = None,
) -> Outcome:
    """Solve every graph to `tol`. A pair that cannot be an edge has an infinite cost.

    Plain steps in `dtype` settle nearly every graph. The rest start again in float64, from a
    larger barrier that is lowered as they go.
    """
    dtype = torch.float32 if dtype != torch.float64 and tol >= _FLOAT32_TOL else torch.float64
    nearest = pairs.smallest(cost)
    plain_steps = min(max_iter, _PLAIN_STEPS) if float(nearest.median()) < _STIFF else 0
    working = cost.to(dtype)
    dual = first_guess(pairs, working, nearest.to(dtype)) if start is None else start.to(dtype)
    outcome = _iterate(pairs, working, dual, _BARRIER, tol, plain_steps)
    if plain_steps == max_iter or _extremes(outcome.residual)[1] <= tol:
        return outcome

    hard = (~(outcome.residual <= tol)).nonzero().view(-1)
    cost, nearest = cost[hard].double(), nearest[hard].double()
    barrier = _BARRIER * (nearest.amax(-2, keepdim=True) / _STIFF).square().clamp_min(1)
    dual = first_guess(pairs, cost, nearest, barrier)
    finished = _iterate(pairs, cost, dual, barrier, tol, max_iter - plain_steps)
    finished.iterations.add_(plain_steps)
    outcome = Outcome(*(part.double() if part.is_floating_point() else part for part in outcome))
    outcome.update(hard, finished)
    return outcome


def first_guess(
    pairs: Pairs, cost: Tensor, nearest: Tensor, barrier: Tensor | float = _BARRIER
) -> Tensor:
    """Solve each node against its nearest neighbours, then again against their first answers."""
    share = barrier / _START_NEIGHBOURS
    dual = balance(nearest / 2, share / 2)
    return balance(dual + pairs.smallest(cost - pairs.spread(dual)), share)


def balance(gap: Tensor, share: Tensor | float) -> Tensor:
    """The positive root of λ − gap = share / λ."""
    return (gap + (gap.square() + 4 * share).sqrt()) / 2


def _point(pairs: Pairs, dual: Tensor, slack: Tensor, barrier: Tensor | float) -> _Point:
    excess, pull = slack.relu(), torch.div(barrier, dual)
    return _Point(dual, slack, excess, pull, pull - pairs.degrees(excess))


def _residual(point: _Point) -> Tensor:
    return (point.descent / point.pull).abs_().amax((1, 2))


def _extremes(values: Tensor) -> list[float]:
    return values.tolist() * 2 if len(values) == 1 else torch.stack(values.aminmax()).tolist()


def _iterate(
    pairs: Pairs, cost: Tensor, dual: Tensor, barrier: Tensor | float, tol: float, max_iter: int
) -> Outcome:
    """Step until each graph is done, dropping it from the batch at that moment."""
    point = _point(pairs, dual, pairs.spread(dual).sub_(cost), barrier)
    outcome, running = None, torch.arange(len(cost), device=cost.device)
    residual, outliers = _residual(point), float(dual.max()) > _STIFF
    for step in range(max_iter + 1):
        if isinstance(barrier, Tensor):
            barrier = _lower(barrier, point, tol)
            residual = _residual(_point(pairs, point.dual, point.slack, _BARRIER))
            point = _point(pairs, point.dual, point.slack, barrier)
        least, most = _extremes(residual)
        last = step == max_iter or most <= tol
        if last or not least > tol:
            reached = Outcome(point.excess, point.dual, residual, torch.full_like(running, step))
            if outcome is None:
                outcome = reached
            else:
                outcome.update(running, reached)
            if last or not len(keep := (residual > tol).nonzero().view(-1)):
                break
            running, point = running[keep], _Point(*(part.index_select(0, keep) for part in point))
            residual = residual[keep]
            barrier = barrier[keep] if isinstance(barrier, Tensor) else barrier
        # An inexact solve is enough far from the optimum, and keeps the convergence superlinear.
        rtol = EXACT if isinstance(barrier, Tensor) else min(0.03, max(most, 0.1 * tol / most))
        trusted = most < _NEAR and not isinstance(barrier, Tensor)
        reach = _reach(pairs, point) if outliers and not trusted else point.dual
        point, residual = _step(pairs, point, reach, barrier, rtol, residual if trusted else None)
    assert outcome is not None
    outcome.weights.mul_(1 / _BARRIER)
    return outcome


def _lower(barrier: Tensor, point: _Point, tol: float) -> Tensor:
    """Divide the barrier by ten where the point is near enough to its optimum.

    Once the Hessian is singular to rounding, steps no longer move λ along its null space. So λ
    is settled fully before that, and then stays right.
    """
    curvature = (point.pull / point.dual).amin((1, 2))
    near = _residual(point) < torch.where(curvature > 1e3 * _SINGULAR, 0.3, max(tol / 10, 1e-13))
    return torch.where(near.view(-1, 1, 1), barrier / 10, barrier).clamp_min(_BARRIER)


def _reach(pairs: Pairs, point: _Point) -> Tensor:
    """λ, except that a node with no edge gets the distance to its first one, if that is less.

    Newton's model would double the λ of such a node. An outlier then overshoots so far that the
    line search holds up the whole graph.
    """
    gap = pairs.smallest(-point.slack)
    return torch.where(gap < 0, point.dual, point.dual.minimum(gap + point.pull))


def _step(
    pairs: Pairs,
    point: _Point,
    reach: Tensor,
    barrier: Tensor | float,
    rtol: float,
    to_halve: Tensor | None,
) -> tuple[_Point, Tensor]:
    """One Newton step, and the new residual.

    The whole step stands if it halves the residual `to_halve`. Otherwise it is halved until it
    does not overshoot, by a test on the slope: a difference of objective values would drown in
    rounding near the optimum.
    """

    def after(step: Tensor) -> _Point:
        return _point(pairs, point.dual + step, pairs.spread(step).add_(point.slack), barrier)

    curvature = (point.pull / reach).clamp_min_(_SINGULAR)
    step = pairs.solve(point.excess, curvature, point.descent, rtol)
    if to_halve is not None:
        residual = _residual(trial := after(step))
        if _extremes(residual / to_halve)[1] < 0.5:
            return trial, residual
    step /= (step / point.dual).amin(-2, keepdim=True).mul_(-1.1).clamp_min_(1)  # keeps λ > 0
    for _ in range(_HALVINGS):
        trial = after(step)
        overshot = trial.descent.add(point.descent, alpha=0.5).mul_(step).sum(-2, keepdim=True) < 0
        if not overshot.any():
            break
        step = torch.where(overshot, step / 2, step)
    return trial, _residual(trial)
