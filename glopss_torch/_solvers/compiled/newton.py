"""Semismooth Newton on one list of pairs (i, j). `newton/iteration.py` explains each safeguard.

minimise  Σ_pairs [slack]₊² / 2 − barrier · Σ log λ,   slack = λ_i + λ_j − cost
"""

import math

import numpy as np

from ..newton.iteration import (
    ACCURATE,
    BARRIER,
    DRIFT,
    OUTLIER,
    PLAIN_STEPS,
    SINGULAR,
    START_NEIGHBOURS,
    STIFF,
)
from .jit import entry, inner
from .linear import Array, conjugate_gradients, filled

SMALL = 3000  # nodes, up to which plain Newton is faster than `newton_by_regions`
_HALVINGS = 60
_RIGID = 1e100  # the curvature that keeps a node where it is


@entry
def newton(
    i: Array, j: Array, cost: Array, start: Array, free: int, tol: float, max_iter: int
) -> tuple[Array, Array, float, int]:
    """The slack, λ, the residual and the steps taken.

    A `start` of zeros asks for a first guess. Nodes from `free` on keep a λ of zero.
    """
    nodes, stiff = len(start), 0
    dual = start if start[0] > 0 else _first_guess(i, j, cost, nodes, free, BARRIER)
    for node in range(nodes):
        stiff += dual[node] > STIFF / 2
    plain = 0 if 2 * stiff > nodes else min(max_iter, PLAIN_STEPS)
    slack, dual, residual, steps = _iterate(i, j, cost, dual, free, BARRIER, tol, plain)
    if residual <= tol or steps == max_iter:
        return slack, dual, residual, steps

    farthest = STIFF
    for nearest in _smallest(i, j, cost, 1.0, nodes)[:free]:
        farthest = max(farthest, nearest)
    barrier = BARRIER * (farthest / STIFF) ** 2
    dual = _first_guess(i, j, cost, nodes, free, barrier)
    slack, dual, residual, more = _iterate(i, j, cost, dual, free, barrier, tol, max_iter - steps)
    return slack, dual, residual, steps + more


@inner
def positive_root(gap: float, product: float) -> float:
    """Of λ (λ − gap) = product, without cancellation."""
    larger = (abs(gap) + math.sqrt(gap * gap + 4 * product)) / 2
    return larger if gap > 0 else product / larger


@inner
def _smallest(i: Array, j: Array, values: Array, sign: float, nodes: int) -> Array:
    least = filled(nodes, math.inf)
    for pair in range(len(i)):
        least[i[pair]] = min(least[i[pair]], sign * values[pair])
        least[j[pair]] = min(least[j[pair]], sign * values[pair])
    return least


@inner
def _slack(i: Array, j: Array, cost: Array, dual: Array) -> Array:
    slack = np.empty(len(i))
    for pair in range(len(i)):
        slack[pair] = dual[i[pair]] + dual[j[pair]] - cost[pair]
    return slack


@inner
def _first_guess(i: Array, j: Array, cost: Array, nodes: int, free: int, barrier: float) -> Array:
    dual = _smallest(i, j, cost, 1.0, nodes)
    for node in range(nodes):
        dual[node] = (
            positive_root(dual[node] / 2, barrier / START_NEIGHBOURS / 2) if node < free else 0.0
        )
    gap = _smallest(i, j, _slack(i, j, cost, dual), -1.0, nodes)
    for node in range(free):
        dual[node] = positive_root(dual[node] + gap[node], barrier / START_NEIGHBOURS)
    return dual


@inner
def _edges(i: Array, j: Array, slack: Array, nodes: int, free: int) -> tuple[Array, Array, Array]:
    """The pairs of positive slack, and each free node's sum of it, with no branch on the slack."""
    first, second = np.empty(len(i), np.uint32), np.empty(len(i), np.uint32)
    kept, count, degrees = np.empty(len(i)), 0, filled(nodes, 0.0)
    for pair in range(len(i)):
        first[count], second[count], kept[count] = i[pair], j[pair], slack[pair]
        count += slack[pair] > 0
    for edge in range(count):
        degrees[first[edge]] += kept[edge]
        degrees[second[edge]] += kept[edge]
    return first[:count], second[:count], degrees[:free]


@inner
def _residual(dual: Array, degrees: Array, barrier: float) -> float:
    """max |λ · degree / barrier − 1|, infinite if one is NaN."""
    worst = 0.0
    for node in range(len(degrees)):
        error = abs(dual[node] * degrees[node] - barrier)
        worst = max(worst, error if error < math.inf else math.inf)
    return worst / barrier


@inner
def _iterate(
    i: Array,
    j: Array,
    cost: Array,
    dual: Array,
    free: int,
    barrier: float,
    tol: float,
    max_iter: int,
) -> tuple[Array, Array, float, int]:
    nodes, steps, lowering = len(dual), 0, barrier > BARRIER
    accurate = lowering
    for node in range(nodes if nodes <= SMALL else 0):  # a larger graph solves outliers apart
        accurate |= dual[node] > OUTLIER
    slack = _slack(i, j, cost, dual)
    first, second, degrees = _edges(i, j, slack, nodes, free)
    final = _residual(dual, degrees, BARRIER)
    while tol < final < math.inf and steps < max_iter:
        if lowering:
            barrier = _lowered(barrier, dual, degrees, tol)
        residual = _residual(dual, degrees, barrier)
        rtol = ACCURATE if accurate else min(0.1, max(0.3 * residual, 0.3 * tol / residual))
        descent, curvature = _model(i, j, slack, dual, degrees, barrier)
        step = conjugate_gradients(first, second, curvature, descent, rtol)
        slope, shrink = 0.0, 1.0
        for node in range(free):
            slope += descent[node] * step[node]
            shrink = max(shrink, -1.1 * step[node] / dual[node])  # keeps λ positive
        length = 1 / shrink
        for _ in range(_HALVINGS):
            moved, carried = _moved(i, j, cost, dual, slack, step, length, lowering)
            first, second, degrees = _edges(i, j, carried, nodes, free)
            remaining = 0.0
            for node in range(free):
                remaining += (barrier / moved[node] - degrees[node]) * step[node]
            if remaining >= -slope / 2 or _residual(moved, degrees, barrier) < residual / 2 < 0.5:
                break
            length /= 2
        dual, slack, steps = moved, carried, steps + 1
        final = _residual(dual, degrees, BARRIER)
    return slack, dual, final, steps


@inner
def _lowered(barrier: float, dual: Array, degrees: Array, tol: float) -> float:
    largest = 0.0
    for value in dual:
        largest = max(largest, value)
    near = 0.3 if barrier / largest**2 > 1e3 * SINGULAR else max(tol / 10, 1e-13)
    return max(barrier / 10, BARRIER) if _residual(dual, degrees, barrier) < near else barrier


@inner
def _model(
    i: Array, j: Array, slack: Array, dual: Array, degrees: Array, barrier: float
) -> tuple[Array, Array]:
    """Minus the gradient, and the barrier's curvature, raised for an outlier with no edge."""
    nodes, outliers = len(dual), False
    descent, curvature = filled(nodes, 0.0), filled(nodes, _RIGID)
    for node in range(len(degrees)):
        goal = barrier / dual[node]
        descent[node], curvature[node] = goal - degrees[node], max(goal / dual[node], SINGULAR)
        outliers |= (degrees[node] == 0) & (dual[node] >= STIFF)
    if outliers:
        gap = _smallest(i, j, slack, -1.0, nodes)
        for node in range(len(degrees)):
            if degrees[node] == 0 and dual[node] >= STIFF:
                goal = barrier / dual[node]
                curvature[node] = max(curvature[node], goal / (gap[node] + goal))
    return descent, curvature


@inner
def _moved(
    i: Array,
    j: Array,
    cost: Array,
    dual: Array,
    slack: Array,
    step: Array,
    length: float,
    lowering: bool,
) -> tuple[Array, Array]:
    """λ and the carried slack after a step."""
    moved, carried = np.empty(len(dual)), np.empty(len(slack))
    for node in range(len(dual)):
        moved[node] = dual[node] + length * step[node]
    for pair in range(len(i)):
        carried[pair] = slack[pair] + length * (step[i[pair]] + step[j[pair]])
    for pair in range(len(i) if lowering else 0):
        total = moved[i[pair]] + moved[j[pair]]
        low, high = total * (1 - DRIFT) - cost[pair], total * (1 + DRIFT) - cost[pair]
        carried[pair] = min(max(carried[pair], low), high)
    return moved, carried
