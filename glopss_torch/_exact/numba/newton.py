"""Semismooth Newton on one list of pairs. `tensor/iteration.py` explains each safeguard.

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
from .jit import inner, leaf
from .linear import LinearSystem, conjugate_gradients, filled, new_system
from .records import Array, NewtonResult, PairList
from .twins import pairs_between

SMALL = 3000  # nodes, up to which plain Newton is faster than `newton_by_regions`
_HALVINGS = 60
_RIGID = 1e100  # the curvature that keeps a node where it is


class _Iterate(NamedTuple):
    dual: Array  # λ
    slack: Array  # carried along
    degrees: Array  # each node's sum of its positive slack; for twins, that of one of them
    positive: Array  # room for that slack
    free: int  # the nodes from here on keep λ = 0


@inner
def newton(pairs: PairList, start: Array, free: int, tol: float, max_iter: int) -> NewtonResult:
    """Solve to `tol`. A `start` of zeros asks for a guess. Nodes from `free` on keep λ = 0."""
    nodes = len(start)
    dual = start if start[0] > 0 else _first_guess(pairs, free, BARRIER)
    stiff = 0
    for node in range(nodes):
        stiff += dual[node] > STIFF / 2
    # Thousands of features make every λ large, and plain steps still do. Raw tables go further.
    is_hopeless = 2 * stiff > nodes and _largest(dual) > 3 * STIFF
    plain_steps = 0 if is_hopeless else min(max_iter, PLAIN_STEPS)
    plain = _iterate(pairs, dual, free, BARRIER, tol, plain_steps)
    if plain.residual <= tol or plain.steps == max_iter:
        return plain

    nearest = np.empty(nodes)
    _fill_smallest(pairs, pairs.cost, 1.0, nearest)
    farthest = max(_largest(nearest[:free]), STIFF)
    barrier = BARRIER * (farthest / STIFF) ** 2
    dual = _first_guess(pairs, free, barrier)
    again = _iterate(pairs, dual, free, barrier, tol, max_iter - plain.steps)
    return NewtonResult(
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


@leaf
def _fill_smallest(pairs: PairList, values: Array, sign: float, least: Array) -> None:
    """Fill `least` with each node's least `sign` · value over its pairs."""
    for node in range(len(least)):
        least[node] = math.inf
    for pair in range(len(values)):
        least[pairs.i[pair]] = min(least[pairs.i[pair]], sign * values[pair])
        least[pairs.j[pair]] = min(least[pairs.j[pair]], sign * values[pair])


@leaf
def _fill_slack(pairs: PairList, dual: Array, slack: Array) -> None:
    for pair in range(len(slack)):
        slack[pair] = dual[pairs.i[pair]] + dual[pairs.j[pair]] - pairs.cost[pair]


@inner
def _first_guess(pairs: PairList, free: int, barrier: float) -> Array:
    """Solve each node against its nearest neighbour, then again against the first answers."""
    product = barrier / START_NEIGHBOURS
    dual = filled(len(pairs.members), 0.0)
    least = np.empty(len(dual))
    _fill_smallest(pairs, pairs.cost, 1.0, least)
    for node in range(free):
        dual[node] = positive_root(least[node] / 2, product / 2)
    slack = np.empty(len(pairs.cost))
    _fill_slack(pairs, dual, slack)
    _fill_smallest(pairs, slack, -1.0, least)
    for node in range(free):
        dual[node] = positive_root(dual[node] + least[node], product)
    return dual


@inner
def _iterate(
    pairs: PairList, dual: Array, free: int, barrier: float, tol: float, max_iter: int
) -> NewtonResult:
    """Newton's steps from `dual`. A `barrier` above the true one is lowered as they go."""
    even = _empty_iterate(pairs, free)
    odd = _empty_iterate(pairs, free)
    for node in range(len(dual)):
        even.dual[node] = dual[node]
    steps = _take_steps(pairs, even, odd, _empty_system(pairs), barrier, tol, max_iter)
    last = odd if steps % 2 else even
    return NewtonResult(
        dual=last.dual, slack=last.slack, residual=_residual(last, BARRIER), steps=steps
    )


@leaf
def _take_steps(
    pairs: PairList,
    iterate: _Iterate,
    moved: _Iterate,
    system: LinearSystem,
    barrier: float,
    tol: float,
    max_iter: int,
) -> int:
    """Go on from the λ of `iterate`, and count the steps. The two iterates take turns."""
    is_lowering = barrier > BARRIER
    is_small = len(iterate.dual) <= SMALL  # a larger graph solves an outlier apart
    has_outlier = is_small and _largest(iterate.dual) > OUTLIER
    _fill_slack(pairs, iterate.dual, iterate.slack)
    edges = _find_edges(pairs, iterate, system)
    residual = _residual(iterate, BARRIER)
    steps = 0
    while tol < residual < math.inf and steps < max_iter:
        if is_lowering:
            barrier = _lowered(barrier, iterate, tol)
            residual = _residual(iterate, barrier)
        rough = min(0.1, max(0.3 * residual, 0.3 * tol / residual))
        _fill_model(pairs, iterate, barrier, system)
        conjugate_gradients(system, edges, ACCURATE if is_lowering or has_outlier else rough)
        edges = _line_search(pairs, iterate, moved, system, barrier, is_lowering)
        iterate, moved = moved, iterate
        residual = _residual(iterate, BARRIER)
        steps += 1
    return steps


@inner
def _empty_system(pairs: PairList) -> LinearSystem:
    room = len(pairs.cost)
    has_twins = _largest(pairs.members) > 1
    copies = np.empty(room if has_twins else 0)
    nodes = len(pairs.members)
    return new_system(np.empty(room, np.uint32), np.empty(room, np.uint32), copies, nodes)


@inner
def _empty_iterate(pairs: PairList, free: int) -> _Iterate:
    return _Iterate(
        dual=np.empty(len(pairs.members)),
        slack=np.empty(len(pairs.cost)),
        degrees=np.empty(len(pairs.members)),
        positive=np.empty(len(pairs.cost)),
        free=free,
    )


@leaf
def _find_edges(pairs: PairList, iterate: _Iterate, system: LinearSystem) -> int:
    """Fill the system's edges and the iterate's degrees from its slack, and count the edges.

    It has no branch on the slack, whose sign cannot be predicted.
    """
    edges = 0
    for pair in range(len(iterate.slack)):
        slack = iterate.slack[pair]
        place = np.uint64(edges)  # unsigned, so that Numba does not test for a negative index
        system.i[place] = pairs.i[pair]
        system.j[place] = pairs.j[pair]
        iterate.positive[place] = slack
        edges += slack > 0
    has_twins = len(system.copies) > 0
    if has_twins:
        for edge in range(edges):
            system.copies[edge] = pairs_between(pairs.members, system.i[edge], system.j[edge])
            iterate.positive[edge] *= system.copies[edge]
    degrees = iterate.degrees
    for node in range(len(degrees)):
        degrees[node] = 0.0
    for edge in range(edges):
        degrees[system.i[edge]] += iterate.positive[edge]
        degrees[system.j[edge]] += iterate.positive[edge]
    if has_twins:
        for node in range(len(degrees)):
            degrees[node] /= pairs.members[node]
    return edges


@leaf
def _residual(iterate: _Iterate, barrier: float) -> float:
    """max |λ · degree / barrier − 1|, infinite if one is NaN."""
    worst = 0.0
    for node in range(iterate.free):
        error = abs(iterate.dual[node] * iterate.degrees[node] - barrier)
        worst = max(worst, error if error < math.inf else math.inf)
    return worst / barrier


@leaf
def _lowered(barrier: float, iterate: _Iterate, tol: float) -> float:
    """A tenth of the barrier, if the iterate is near enough to its optimum."""
    is_well_curved = barrier / _largest(iterate.dual) ** 2 > 1e3 * SINGULAR
    near = 0.3 if is_well_curved else max(tol / 10, 1e-13)
    if _residual(iterate, barrier) < near:
        return max(barrier / 10, BARRIER)
    return barrier


@leaf
def _fill_model(pairs: PairList, iterate: _Iterate, barrier: float, system: LinearSystem) -> None:
    """Minus the gradient, and the barrier's curvature, raised for an outlier with no edge."""
    dual = iterate.dual
    degrees = iterate.degrees
    has_lone_outlier = False
    for node in range(iterate.free):
        goal = barrier / dual[node]
        system.rhs[node] = pairs.members[node] * (goal - degrees[node])
        system.curvature[node] = pairs.members[node] * max(goal / dual[node], SINGULAR)
        has_lone_outlier |= (degrees[node] == 0) & (dual[node] >= STIFF)
    for node in range(iterate.free, len(dual)):
        system.rhs[node] = 0.0
        system.curvature[node] = _RIGID
    if has_lone_outlier:
        gap = system.solution  # which is free until the system is solved
        _fill_smallest(pairs, iterate.slack, -1.0, gap)
        for node in range(iterate.free):
            if degrees[node] == 0 and dual[node] >= STIFF:
                goal = barrier / dual[node]
                system.curvature[node] = max(system.curvature[node], goal / (gap[node] + goal))


@leaf
def _line_search(
    pairs: PairList,
    start: _Iterate,
    moved: _Iterate,
    system: LinearSystem,
    barrier: float,
    is_lowering: bool,
) -> int:
    """Halve the step until it does not overshoot, or until it halves a small residual.

    It fills `moved` and the system's edges, and returns their number.
    """
    step = system.solution
    slope = 0.0
    shrink = 1.0
    for node in range(start.free):
        slope += system.rhs[node] * step[node]
        shrink = max(shrink, -1.1 * step[node] / start.dual[node])  # keeps λ positive
    edges = 0
    for _ in range(_HALVINGS):
        _move(pairs, start, step, 1 / shrink, moved)
        if is_lowering:
            _shed_rounding(pairs, moved)
        edges = _find_edges(pairs, moved, system)
        remaining = 0.0
        for node in range(start.free):
            lack = barrier / moved.dual[node] - moved.degrees[node]
            remaining += pairs.members[node] * lack * step[node]
        if remaining >= -slope / 2:
            break
        if _residual(moved, barrier) < _residual(start, barrier) / 2 < 0.5:
            break
        shrink *= 2
    return edges


@leaf
def _move(pairs: PairList, start: _Iterate, step: Array, length: float, moved: _Iterate) -> None:
    """Fill λ and the slack of `moved` with those after that `length` of the step."""
    for node in range(len(step)):
        moved.dual[node] = start.dual[node] + length * step[node]
    for pair in range(len(pairs.cost)):
        change = step[pairs.i[pair]] + step[pairs.j[pair]]
        moved.slack[pair] = start.slack[pair] + length * change


@leaf
def _shed_rounding(pairs: PairList, iterate: _Iterate) -> None:
    """As λ falls, the slack loses the rounding that it gathered while λ was large."""
    for pair in range(len(pairs.cost)):
        total = iterate.dual[pairs.i[pair]] + iterate.dual[pairs.j[pair]]
        least = total * (1 - DRIFT) - pairs.cost[pair]
        most = total * (1 + DRIFT) - pairs.cost[pair]
        iterate.slack[pair] = min(max(iterate.slack[pair], least), most)
