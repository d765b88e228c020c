"""Semismooth Newton on the dual of the reduced problem, for dense and for sparse pairs.

    primal   minimise  costᵀw − Σ α log(Bw) + ‖w‖²,   w ≥ 0
    dual     minimise  Σ_pairs [slack]₊² / 2 − Σ barrier · log λ,   slack = Bᵀλ − cost

With a barrier of 2α they are the same problem: w = [slack]₊ / 2, optimal when λ · Bw = α.
A step never waits for the device. The loop looks at the residuals after every few.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..constants import (
    ACCURATE,
    BARRIER,
    DRIFT,
    OUTLIER,
    PLAIN_STEPS,
    SETTLED,
    SINGULAR,
    START_NEIGHBOURS,
    STIFF,
)
from .pairs import PairOperations

_TRIALS = 2  # step lengths in one step; if neither will do, the next step starts from a shorter


class NewtonResult(NamedTuple):
    weights: Tensor  # on pairs
    dual: Tensor  # λ, [graphs, nodes, 1]
    residual: Tensor  # max |λ · degree / α − 1|, [graphs]
    iterations: Tensor  # [graphs]

    def updated(self, graphs: Tensor, part: "NewtonResult") -> "NewtonResult":
        """With the `part` in the places of those `graphs`."""
        fields = zip(self, part, strict=True)
        return NewtonResult._make(whole.index_copy(0, graphs, values) for whole, values in fields)


class _State(NamedTuple):
    dual: Tensor
    slack: Tensor  # carried along, since λ_i + λ_j − cost cancels when the cost is large
    degrees: Tensor  # of [slack]₊
    barrier: Tensor  # [graphs, nodes or 1, 1]
    length: Tensor  # the first step length to try


def barrier_of(cost: Tensor, alpha: Tensor | None) -> Tensor:
    """`[graphs, nodes, 1]` as `alpha` is, or `[graphs, 1, 1]` if every α is 1."""
    if alpha is None:
        return cost.new_full((len(cost), 1, 1), BARRIER)
    return BARRIER * alpha.to(cost)


def newton(
    pairs: PairOperations,
    cost: Tensor,
    alpha: Tensor | None,
    *,
    tol: float,
    max_iter: int,
    start: Tensor | None = None,
) -> NewtonResult:
    """Solve every graph to `tol`. A pair that cannot be an edge has an infinite cost.

    Plain steps settle nearly every graph. In float64 the rest start again, with a larger barrier at
    their far nodes that is lowered as they go. In float32 they are left for the caller.
    """
    barrier = barrier_of(cost, alpha)
    dual = first_guess(pairs, cost, barrier) if start is None else start
    stiff = (_stiffness(dual, barrier) > STIFF / 2).sum((1, 2)) > dual.shape[1] / 2
    outcome = _iterate(pairs, cost, dual, barrier, None, tol, min(max_iter, PLAIN_STEPS), stiff)
    if cost.dtype != torch.float64:
        return outcome
    unsolved = ~(outcome.residual <= tol) & (outcome.iterations < max_iter)
    hard = unsolved.nonzero().view(-1)
    if not len(hard):
        return outcome
    cost = cost[hard]
    barrier = barrier[hard]
    spent = outcome.iterations[hard]
    raised = barrier.maximum(BARRIER * (pairs.smallest(cost) / STIFF).square())
    dual = first_guess(pairs, cost, raised)
    again = _iterate(pairs, cost, dual, barrier, raised, tol, max_iter - int(spent.max()), None)
    return outcome.updated(hard, again._replace(iterations=again.iterations + spent))


def _stiffness(dual: Tensor, barrier: Tensor) -> Tensor:
    """Each λ in the unit that its own barrier sets."""
    return dual * (BARRIER / barrier).sqrt()


def first_guess(pairs: PairOperations, cost: Tensor, barrier: Tensor) -> Tensor:
    """Solve each node against its nearest neighbours, then again against their first answers."""
    alone = positive_root(pairs.smallest(cost) / 2, barrier / START_NEIGHBOURS / 2)
    gap = alone + pairs.smallest(cost - pairs.spread(alone))
    return positive_root(gap, barrier / START_NEIGHBOURS)


def positive_root(gap: Tensor, product: Tensor) -> Tensor:
    """Of λ (λ − gap) = product, without cancellation."""
    larger = (gap.abs() + (gap.square() + 4 * product).sqrt()) / 2
    return torch.where(gap > 0, larger, product / larger)


def _iterate(
    pairs: PairOperations,
    cost: Tensor,
    dual: Tensor,
    barrier: Tensor,
    raised: Tensor | None,
    tol: float,
    max_iter: int,
    skipped: Tensor | None,
) -> NewtonResult:
    """Step until each graph is done. Any `raised` barrier is lowered to the true one on the way."""
    slack = pairs.spread(dual).sub_(cost)
    degrees = pairs.degrees(slack.relu())
    state = _State(
        dual=dual,
        slack=slack,
        degrees=degrees,
        barrier=barrier if raised is None else raised,
        length=torch.ones_like(barrier[:, :1]),
    )
    running = torch.arange(len(cost), device=cost.device)
    outcome = None
    steps = torch.zeros_like(running)
    lowering = raised is not None
    wanted = steps == 0 if skipped is None else ~skipped
    for count in range(max_iter + 1):
        residual = _residual(state.dual, state.degrees, barrier).view(-1)
        wanted = wanted & (residual > tol)
        if count == max_iter or (count and count % pairs.look_every == 0):
            reached = NewtonResult(
                weights=state.slack.relu() / BARRIER,
                dual=state.dual,
                residual=residual,
                iterations=steps,
            )
            outcome = reached if outcome is None else outcome.updated(running, reached)
            keep = wanted.nonzero().view(-1)
            if count == max_iter or not len(keep):
                break
            state = _State._make(part[keep] for part in state)
            running = running[keep]
            cost = cost[keep]
            barrier = barrier[keep]
            steps = steps[keep]
            wanted = wanted[keep]
        if lowering:
            state = _lower_barrier(pairs, cost, state, barrier, tol)
        state = _step(pairs, state, wanted.view(-1, 1, 1), tol, lowering)
        steps = steps + wanted
    assert outcome is not None
    return outcome


def _residual(dual: Tensor, degrees: Tensor, barrier: Tensor) -> Tensor:
    return (dual * degrees / barrier - 1).abs_().amax(1, keepdim=True)


def _lower_barrier(
    pairs: PairOperations, cost: Tensor, state: _State, final: Tensor, tol: float
) -> _State:
    """Cap the factors on the `final` barrier at a tenth of the largest, if the optimum is near.

    Once the Hessian is singular to rounding, steps no longer move λ along its null space. So λ
    is settled fully before that, and then stays right. As λ falls, the slack sheds the rounding
    that it gathered while λ was large.
    """
    dual = state.dual
    barrier = state.barrier
    curvature = (barrier / dual.square()).amin(1, keepdim=True)
    near = torch.where(curvature > 1e3 * SINGULAR, 0.3, max(tol / 10, 1e-13))
    level = (barrier / final).amax(1, keepdim=True)
    level = torch.where(_residual(dual, state.degrees, barrier) < near, level / 10, level)
    total = pairs.spread(dual)
    slack = state.slack.clamp(total * (1 - DRIFT) - cost, total * (1 + DRIFT) - cost)
    return state._replace(
        slack=slack,
        degrees=pairs.degrees(slack.relu()),
        barrier=barrier.minimum(final * level.clamp_min(1)),
    )


def _step(
    pairs: PairOperations, state: _State, wanted: Tensor, tol: float, accurate: bool
) -> _State:
    """One Newton step of the `wanted` graphs.

    It stands if it halves a small residual, or if it does not overshoot by a test on the slope: a
    difference of objective values would drown in rounding near the optimum.
    """
    dual = state.dual
    slack = state.slack
    degrees = state.degrees
    barrier = state.barrier
    goal = barrier / dual
    residual = _residual(dual, degrees, barrier)
    descent = goal - degrees
    descent = descent.where(wanted & (descent.abs() > SETTLED * goal), 0.0)
    stiffness = _stiffness(dual, barrier)
    # Newton's model would double the λ of a node with no edge. An outlier would then overshoot
    # so far as to hold up the whole graph, so its step goes no farther than its first edge.
    gap = pairs.smallest(-slack)
    reach = torch.where((gap < 0) | (stiffness < STIFF), dual, dual.minimum(gap + goal))
    # An inexact solve is enough far from the optimum, and keeps the convergence superlinear.
    rtol: Tensor | float = ACCURATE
    if not accurate:
        rough = residual.maximum(0.1 * tol / residual).amax().clamp_max(0.03)
        rtol = rough.where(stiffness.amax() <= OUTLIER, ACCURATE)
    # A node with no edge cannot make the Hessian singular, and a floor would make it crawl.
    floor = torch.where(gap < 0, SINGULAR, torch.full_like(gap, torch.finfo(gap.dtype).tiny))
    step = pairs.solve(slack.relu(), (goal / reach).maximum(floor), descent, rtol)
    # The neighbour at that edge moves too, which matters where the outlier's weight is tiny.
    is_outlier = (gap >= 0) & (stiffness > OUTLIER)
    to_edge = pairs.smallest(-slack - pairs.spread(step.masked_fill(is_outlier, 0.0))) + goal
    step = torch.where(is_outlier, step.minimum(to_edge), step).where(wanted, 0.0)
    step /= (-1.1 * (step / dual).amin(1, keepdim=True)).clamp_min(1)  # keeps λ positive
    change = pairs.spread(step)
    slope = (descent * step).sum(1, keepdim=True)
    length = state.length
    for _ in range(_TRIALS):
        moved = dual + length * step
        sums = pairs.degrees(slack.addcmul(length, change).relu_())
        remaining = ((barrier / moved - sums) * step).sum(1, keepdim=True)
        halved = (_residual(moved, sums, barrier) < residual / 2).logical_and(residual < 1)
        overshot = (remaining < -slope / 2).logical_and(halved.logical_not())
        length = torch.where(
            overshot, length * (slope / (slope - remaining)).clamp(0.2, 0.5), length
        )
    return _State(
        dual=torch.where(overshot, dual, moved),
        slack=slack.addcmul(length * overshot.logical_not(), change),
        degrees=torch.where(overshot, degrees, sums),
        barrier=barrier,
        length=length.where(overshot, 1.0),
    )
