"""Semismooth Newton on one list of pairs. `newton/iteration.py` explains each safeguard.

minimise  Σ_pairs [slack]₊² / 2 − barrier · Σ log λ,   slack = λ_i + λ_j − cost
"""

import math
from typing import NamedTuple

import numpy as np

from ..constants import (
    ACCURATE,
    BARRIER,
    DRIFT,
    OUTLIER,
    PLAIN_STEPS,
    SINGULAR,
    START_NEIGHBOURS,
    STIFF,
)
from .jit import entry, inlined, inner, leaf
from .linear import conjugate_gradients, filled
from .records import Array, PairList, Point

SMALL = 3000  # nodes, up to which plain Newton is faster than `newton_by_regions`
_HALVINGS = 60
_RIGID = 1e100  # the curvature that keeps a node where it is


class _Iterate(NamedTuple):
    """λ and the carried slack, with the edges that they make."""

    dual: Array
    slack: Array
    i: Array  # the pairs of positive slack
    j: Array
    degrees: Array  # each free node's sum of that slack


@entry
def newton(pairs: PairList, start: Array, free: int, tol: float, max_iter: int) -> Point:
    """Solve to `tol`. A `start` of zeros asks for a guess. Nodes from `free` on keep λ = 0."""
    nodes = len(start)
    dual = start if start[0] > 0 else _first_guess(pairs, nodes, free, BARRIER)
    stiff = 0
    for node in range(nodes):
        stiff += dual[node] > STIFF / 2
    # Thousands of features make every λ large, and plain steps still do. Raw tables go further.
    is_hopeless = 2 * stiff > nodes and _largest(dual) > 3 * STIFF
    plain_steps = 0 if is_hopeless else min(max_iter, PLAIN_STEPS)
    plain = _iterate(pairs, dual, free, BARRIER, tol, plain_steps)
    if plain.residual <= tol or plain.steps == max_iter:
        return plain

    farthest = STIFF
    for nearest in _smallest(pairs, pairs.cost, 1.0, nodes)[:free]:
        farthest = max(farthest, nearest)
    barrier = BARRIER * (farthest / STIFF) ** 2
    dual = _first_guess(pairs, nodes, free, barrier)
    again = _iterate(pairs, dual, free, barrier, tol, max_iter - plain.steps)
    return Point(
        dual=again.dual, slack=again.slack, residual=again.residual, steps=plain.steps + again.steps
    )


@leaf
def _largest(values: Array) -> float:
    largest = 0.0
    for value in values:
        largest = max(largest, value)
    return largest


@leaf
def positive_root(gap: float, product: float) -> float:
    """Of λ (λ − gap) = product, without cancellation."""
    larger = (abs(gap) + math.sqrt(gap * gap + 4 * product)) / 2
    return larger if gap > 0 else product / larger


@inner
def _smallest(pairs: PairList, values: Array, sign: float, nodes: int) -> Array:
    """Each node's least `sign` · value over its pairs."""
    least = filled(nodes, math.inf)
    for pair in range(len(values)):
        least[pairs.i[pair]] = min(least[pairs.i[pair]], sign * values[pair])
        least[pairs.j[pair]] = min(least[pairs.j[pair]], sign * values[pair])
    return least


@inner
def _slack(pairs: PairList, dual: Array) -> Array:
    i, j, cost = pairs
    slack = np.empty(len(i))
    for pair in range(len(i)):
        slack[pair] = dual[i[pair]] + dual[j[pair]] - cost[pair]
    return slack


@inner
def _first_guess(pairs: PairList, nodes: int, free: int, barrier: float) -> Array:
    """Solve each node against its nearest neighbour, then again against the first answers."""
    product = barrier / START_NEIGHBOURS
    nearest = _smallest(pairs, pairs.cost, 1.0, nodes)
    dual = filled(nodes, 0.0)
    for node in range(free):
        dual[node] = positive_root(nearest[node] / 2, product / 2)
    gap = _smallest(pairs, _slack(pairs, dual), -1.0, nodes)
    for node in range(free):
        dual[node] = positive_root(dual[node] + gap[node], product)
    return dual


@inner
def _with_edges(pairs: PairList, dual: Array, slack: Array, free: int) -> _Iterate:
    """It has no branch on the slack, whose sign cannot be predicted."""
    i = np.empty(len(slack), np.uint32)
    j = np.empty(len(slack), np.uint32)
    positive = np.empty(len(slack))
    count = 0
    for pair in range(len(slack)):
        i[count] = pairs.i[pair]
        j[count] = pairs.j[pair]
        positive[count] = slack[pair]
        count += slack[pair] > 0
    degrees = filled(len(dual), 0.0)
    for edge in range(count):
        degrees[i[edge]] += positive[edge]
        degrees[j[edge]] += positive[edge]
    return _Iterate(dual=dual, slack=slack, i=i[:count], j=j[:count], degrees=degrees[:free])


@leaf
def _residual(iterate: _Iterate, barrier: float) -> float:
    """max |λ · degree / barrier − 1|, infinite if one is NaN."""
    worst = 0.0
    for node in range(len(iterate.degrees)):
        error = abs(iterate.dual[node] * iterate.degrees[node] - barrier)
        worst = max(worst, error if error < math.inf else math.inf)
    return worst / barrier


@inner
def _iterate(
    pairs: PairList, dual: Array, free: int, barrier: float, tol: float, max_iter: int
) -> Point:
    """Newton's steps. A `barrier` above the true one is lowered as they go."""
    is_lowering = barrier > BARRIER
    has_outlier = len(dual) <= SMALL and _largest(dual) > OUTLIER  # a larger graph solves it apart
    iterate = _with_edges(pairs, dual, _slack(pairs, dual), free)
    steps = 0
    final = _residual(iterate, BARRIER)
    while tol < final < math.inf and steps < max_iter:
        if is_lowering:
            barrier = _lowered(barrier, iterate, tol)
        residual = _residual(iterate, barrier)
        rough = min(0.1, max(0.3 * residual, 0.3 * tol / residual))
        rtol = ACCURATE if is_lowering or has_outlier else rough
        descent, curvature = _model(pairs, iterate, barrier)
        step = conjugate_gradients(iterate.i, iterate.j, curvature, descent, rtol)
        iterate = _line_search(pairs, iterate, step, descent, barrier, is_lowering)
        steps += 1
        final = _residual(iterate, BARRIER)
    return Point(dual=iterate.dual, slack=iterate.slack, residual=final, steps=steps)


@inlined
def _line_search(
    pairs: PairList, start: _Iterate, step: Array, descent: Array, barrier: float, is_lowering: bool
) -> _Iterate:
    """Halve the step until it does not overshoot, or until it halves a small residual."""
    free = len(start.degrees)
    residual = _residual(start, barrier)
    slope = 0.0
    shrink = 1.0
    for node in range(free):
        slope += descent[node] * step[node]
        shrink = max(shrink, -1.1 * step[node] / start.dual[node])  # keeps λ positive
    moved = start
    for _ in range(_HALVINGS):
        moved = _moved(pairs, start, step, 1 / shrink, is_lowering)
        remaining = 0.0
        for node in range(free):
            remaining += (barrier / moved.dual[node] - moved.degrees[node]) * step[node]
        if remaining >= -slope / 2 or _residual(moved, barrier) < residual / 2 < 0.5:
            break
        shrink *= 2
    return moved


@leaf
def _lowered(barrier: float, iterate: _Iterate, tol: float) -> float:
    """A tenth of the barrier, if the iterate is near enough to its optimum."""
    is_well_curved = barrier / _largest(iterate.dual) ** 2 > 1e3 * SINGULAR
    near = 0.3 if is_well_curved else max(tol / 10, 1e-13)
    return max(barrier / 10, BARRIER) if _residual(iterate, barrier) < near else barrier


@inner
def _model(pairs: PairList, iterate: _Iterate, barrier: float) -> tuple[Array, Array]:
    """Minus the gradient, and the barrier's curvature, raised for an outlier with no edge."""
    dual = iterate.dual
    degrees = iterate.degrees
    descent = filled(len(dual), 0.0)
    curvature = filled(len(dual), _RIGID)
    has_lone_outlier = False
    for node in range(len(degrees)):
        goal = barrier / dual[node]
        descent[node] = goal - degrees[node]
        curvature[node] = max(goal / dual[node], SINGULAR)
        has_lone_outlier |= (degrees[node] == 0) & (dual[node] >= STIFF)
    if has_lone_outlier:
        gap = _smallest(pairs, iterate.slack, -1.0, len(dual))
        for node in range(len(degrees)):
            if degrees[node] == 0 and dual[node] >= STIFF:
                goal = barrier / dual[node]
                curvature[node] = max(curvature[node], goal / (gap[node] + goal))
    return descent, curvature


@inner
def _moved(
    pairs: PairList, start: _Iterate, step: Array, length: float, is_lowering: bool
) -> _Iterate:
    """The iterate after that `length` of the step."""
    i, j, cost = pairs
    dual = np.empty(len(step))
    slack = np.empty(len(cost))
    for node in range(len(dual)):
        dual[node] = start.dual[node] + length * step[node]
    for pair in range(len(cost)):
        slack[pair] = start.slack[pair] + length * (step[i[pair]] + step[j[pair]])
    if is_lowering:  # as λ falls, the slack sheds the rounding that it gathered while λ was large
        for pair in range(len(cost)):
            total = dual[i[pair]] + dual[j[pair]]
            least = total * (1 - DRIFT) - cost[pair]
            most = total * (1 + DRIFT) - cost[pair]
            slack[pair] = min(max(slack[pair], least), most)
    return _with_edges(pairs, dual, slack, len(start.degrees))
