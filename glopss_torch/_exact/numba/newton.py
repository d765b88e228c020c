"""Semismooth Newton on one list of pairs. `tensor/iteration.py` explains each safeguard.

minimise  Σ_pairs [slack]₊² / 2 − Σ barrier · log λ,   slack = λ_i + λ_j − cost
"""

import math
from typing import NamedTuple

import numpy as np

from ..constants import (
    ACCURATE,
    BARRIER,
    DRIFT,
    SETTLED,
    SINGULAR,
    START_NEIGHBOURS,
    STIFF,
)
from .jit import inner, leaf
from .linear import LinearSystem, conjugate_gradients, filled, new_system
from .part import part_of
from .records import Array, Iterate, NewtonResult, PairList
from .trees import Peeling, new_peeling, shorten_steps, solve_by_peeling
from .twins import pairs_between

_DEEP = 100.0  # a slack this many times what a node needs in all
_TURN = 8  # steps on all nodes, within which an ordinary graph converges
_TURNS = 4
_FAR = 5.0  # a λ / √α, from which a node has one or two edges
_FAR_TOL = 1e-3
_STEPS_ON_TREES = 150  # each of which gives a tree one edge at most
_HALVINGS = 60
_RIGID = 1e100  # the curvature that keeps a node where it is


class _Barrier(NamedTuple):
    """A raised barrier is BARRIER · α · min(level, most), for a level that falls to 1."""

    of_nodes: Array
    most: Array  # the factor that makes each node an ordinary one


@inner
def newton(pairs: PairList, start: Array, free: int, tol: float, max_iter: int) -> NewtonResult:
    """Solve to `tol`. A `start` of zeros asks for a guess. Nodes from `free` on keep λ = 0."""
    nodes = len(start)
    barrier = _true_barrier(pairs)
    dual = start if start[0] > 0 else _first_guess(pairs, free, barrier.of_nodes)
    plain = _plain(pairs, dual, free, barrier, tol, max_iter)
    if plain.residual <= tol or plain.steps == max_iter:
        return plain

    most = barrier.most
    _fill_smallest(pairs, pairs.cost, 1.0, most)
    for node in range(nodes):
        most[node] = max((most[node] / STIFF) ** 2 / pairs.alpha[node], 1.0) if node < free else 1.0
    _set_level(pairs, barrier, _largest(most))
    dual = _first_guess(pairs, free, barrier.of_nodes)
    again = _iterate(pairs, dual, free, barrier, tol, max_iter - plain.steps)
    return _after(plain.steps, again)


@inner
def _true_barrier(pairs: PairList) -> _Barrier:
    barrier = _Barrier(of_nodes=np.empty(len(pairs.alpha)), most=filled(len(pairs.alpha), 1.0))
    _set_level(pairs, barrier, 1.0)
    return barrier


@inner
def _after(steps: int, point: NewtonResult) -> NewtonResult:
    """The point, with that many earlier steps in its count."""
    return NewtonResult(point.dual, point.slack, point.residual, steps=steps + point.steps)


@inner
def _plain(
    pairs: PairList, dual: Array, free: int, barrier: _Barrier, tol: float, max_iter: int
) -> NewtonResult:
    """Steps at the true barrier, for as long as they promise to converge."""
    singular = 0
    for node in range(free):
        singular += barrier.of_nodes[node] < SINGULAR * dual[node] ** 2
    is_hopeless = 2 * singular > free
    point = _iterate(pairs, dual, free, barrier, tol, 0 if is_hopeless else min(max_iter, _TURN))
    if is_hopeless:
        return point
    for _ in range(_TURNS):
        if not tol < point.residual < math.inf or point.steps == max_iter:
            break
        dual = _with_far_nodes_solved(pairs, point.dual, free)
        allowed = min(max_iter - point.steps, _TURN)
        point = _after(point.steps, _iterate(pairs, dual, free, barrier, tol, allowed))
    return point


@inner
def _with_far_nodes_solved(pairs: PairList, dual: Array, free: int) -> Array:
    """Far nodes need many steps, but have few pairs. So those steps leave out the other pairs."""
    is_far = np.empty(len(dual), np.uint8)
    for node in range(len(dual)):
        is_far[node] = node < free and dual[node] ** 2 > _FAR**2 * pairs.alpha[node]
    nodes, part = part_of(pairs, dual, is_far)
    start = filled(len(nodes) + 1, 0.0)
    for place, node in enumerate(nodes):
        start[place] = dual[node]
    solved = _iterate(part, start, len(nodes), _true_barrier(part), _FAR_TOL, _STEPS_ON_TREES)
    for place, node in enumerate(nodes):
        dual[node] = solved.dual[place]
    return dual


@leaf
def _set_level(pairs: PairList, barrier: _Barrier, level: float) -> None:
    for node in range(len(barrier.most)):
        barrier.of_nodes[node] = BARRIER * pairs.alpha[node] * min(level, barrier.most[node])


@leaf
def _stiffest(dual: Array, barrier: Array) -> float:
    """The largest λ, each in the unit that its own barrier sets."""
    largest = 0.0
    for node in range(len(dual)):
        largest = max(largest, dual[node] ** 2 / barrier[node])
    return math.sqrt(BARRIER * largest)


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
def _first_guess(pairs: PairList, free: int, barrier: Array) -> Array:
    """Solve each node against its nearest neighbour, then again against the first answers."""
    dual = filled(len(pairs.members), 0.0)
    least = np.empty(len(dual))
    _fill_smallest(pairs, pairs.cost, 1.0, least)
    for node in range(free):
        dual[node] = positive_root(least[node] / 2, barrier[node] / START_NEIGHBOURS / 2)
    slack = np.empty(len(pairs.cost))
    _fill_slack(pairs, dual, slack)
    _fill_smallest(pairs, slack, -1.0, least)
    for node in range(free):
        dual[node] = positive_root(dual[node] + least[node], barrier[node] / START_NEIGHBOURS)
    return dual


@inner
def _iterate(
    pairs: PairList, dual: Array, free: int, barrier: _Barrier, tol: float, max_iter: int
) -> NewtonResult:
    """Newton's steps from `dual`. A `barrier` above the true one is lowered as they go."""
    even = _empty_iterate(pairs, free)
    odd = _empty_iterate(pairs, free)
    for node in range(len(dual)):
        even.dual[node] = dual[node]
    system = _empty_system(pairs)
    is_stiff = _largest(barrier.most) > 1 or _stiffest(dual, barrier.of_nodes) > STIFF
    if is_stiff:
        _release_deep_pairs(pairs, even.dual)
    peeling = new_peeling(len(dual) if is_stiff else 0)
    steps = _take_steps(pairs, even, odd, system, peeling, barrier, tol, max_iter)
    _set_level(pairs, barrier, 1.0)
    last = odd if steps % 2 else even
    return NewtonResult(
        dual=last.dual, slack=last.slack, residual=_residual(last, barrier.of_nodes), steps=steps
    )


@leaf
def _release_deep_pairs(pairs: PairList, dual: Array) -> None:
    """Lower the λ of each pair whose slack is far more than its far end needs, in place.

    Newton would take many steps to shed such edges, and meanwhile crush the λ of their near ends.
    """
    for pair in range(len(pairs.cost)):
        i = pairs.i[pair]
        j = pairs.j[pair]
        total = dual[i] + dual[j]
        slack = total - pairs.cost[pair]
        far = i if dual[i] > dual[j] else j
        if slack * dual[far] > _DEEP * BARRIER * pairs.alpha[far] and slack > DRIFT * total:
            share = (pairs.cost[pair] + BARRIER * pairs.alpha[far] / dual[far]) / total
            if share > 0:
                dual[i] *= share
                dual[j] *= share if i != j else 1.0


@leaf
def _take_steps(
    pairs: PairList,
    iterate: Iterate,
    moved: Iterate,
    system: LinearSystem,
    peeling: Peeling,
    barrier: _Barrier,
    tol: float,
    max_iter: int,
) -> int:
    """Go on from the λ of `iterate`, and count the steps. The two iterates take turns."""
    level = _largest(barrier.most)
    is_raised = level > 1
    _fill_slack(pairs, iterate.dual, iterate.slack)
    edges = _find_edges(pairs, iterate, system)
    residual = _residual(iterate, barrier.of_nodes)
    steps = 0
    while (level > 1 or tol < residual) and residual < math.inf and steps < max_iter:
        if level > 1 and _may_lower(iterate, barrier.of_nodes, tol):
            level = max(level / 10, 1.0)
            _set_level(pairs, barrier, level)
            residual = _residual(iterate, barrier.of_nodes)
        rough = min(0.1, max(0.3 * residual, 0.3 * tol / residual))
        rtol = ACCURATE if is_raised else rough
        _fill_model(pairs, iterate, barrier.of_nodes, system)
        if len(peeling.order):
            solve_by_peeling(system, edges, iterate.free, rtol, peeling)
            shorten_steps(pairs, iterate, peeling, system.solution)
        else:
            conjugate_gradients(system, edges, rtol)
        edges = _line_search(pairs, iterate, moved, system, barrier.of_nodes, is_raised)
        iterate, moved = moved, iterate
        residual = _residual(iterate, barrier.of_nodes)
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
def _empty_iterate(pairs: PairList, free: int) -> Iterate:
    return Iterate(
        dual=np.empty(len(pairs.members)),
        slack=np.empty(len(pairs.cost)),
        degrees=np.empty(len(pairs.members)),
        positive=np.empty(len(pairs.cost)),
        free=free,
    )


@leaf
def _find_edges(pairs: PairList, iterate: Iterate, system: LinearSystem) -> int:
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
def _residual(iterate: Iterate, barrier: Array) -> float:
    """max |λ · degree / barrier − 1|, infinite if one is NaN."""
    worst = 0.0
    for node in range(iterate.free):
        error = abs(iterate.dual[node] * iterate.degrees[node] / barrier[node] - 1)
        worst = max(worst, error if error < math.inf else math.inf)
    return worst


@leaf
def _may_lower(iterate: Iterate, barrier: Array, tol: float) -> bool:
    """Whether the iterate is near enough to the optimum for this barrier."""
    is_well_curved = BARRIER / _stiffest(iterate.dual, barrier) ** 2 > 1e3 * SINGULAR
    near = 0.3 if is_well_curved else max(tol / 10, 1e-13)
    return _residual(iterate, barrier) < near


@leaf
def _fill_model(pairs: PairList, iterate: Iterate, barrier: Array, system: LinearSystem) -> None:
    """Minus the gradient, and the barrier's curvature, raised for an outlier with no edge."""
    dual = iterate.dual
    degrees = iterate.degrees
    has_lone_outlier = False
    for node in range(iterate.free):
        goal = barrier[node] / dual[node]
        lack = goal - degrees[node]
        system.rhs[node] = pairs.members[node] * lack * (abs(lack) > SETTLED * goal)
        system.curvature[node] = pairs.members[node] * max(goal / dual[node], SINGULAR)
        has_lone_outlier |= _is_lone_outlier(pairs, iterate, node)
    for node in range(iterate.free, len(dual)):
        system.rhs[node] = 0.0
        system.curvature[node] = _RIGID
    if has_lone_outlier:
        gap = system.solution  # which is free until the system is solved
        _fill_smallest(pairs, iterate.slack, -1.0, gap)
        for node in range(iterate.free):
            if _is_lone_outlier(pairs, iterate, node):
                goal = barrier[node] / dual[node]
                system.curvature[node] = max(system.curvature[node], goal / (gap[node] + goal))


@leaf
def _is_lone_outlier(pairs: PairList, iterate: Iterate, node: int) -> bool:
    return (iterate.degrees[node] == 0) & (iterate.dual[node] ** 2 >= STIFF**2 * pairs.alpha[node])


@leaf
def _line_search(
    pairs: PairList,
    start: Iterate,
    moved: Iterate,
    system: LinearSystem,
    barrier: Array,
    is_raised: bool,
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
        if is_raised:
            _shed_rounding(pairs, moved)
        edges = _find_edges(pairs, moved, system)
        remaining = 0.0
        for node in range(start.free):
            lack = barrier[node] / moved.dual[node] - moved.degrees[node]
            remaining += pairs.members[node] * lack * step[node]
        if remaining >= -slope / 2:
            break
        if _residual(moved, barrier) < _residual(start, barrier) / 2 < 0.5:
            break
        shrink *= 2
    return edges


@leaf
def _move(pairs: PairList, start: Iterate, step: Array, length: float, moved: Iterate) -> None:
    """Fill λ and the slack of `moved` with those after that `length` of the step."""
    for node in range(len(step)):
        moved.dual[node] = start.dual[node] + length * step[node]
    for pair in range(len(pairs.cost)):
        change = step[pairs.i[pair]] + step[pairs.j[pair]]
        moved.slack[pair] = start.slack[pair] + length * change


@leaf
def _shed_rounding(pairs: PairList, iterate: Iterate) -> None:
    """As λ falls, the slack loses the rounding that it gathered while λ was large."""
    for pair in range(len(pairs.cost)):
        total = iterate.dual[pairs.i[pair]] + iterate.dual[pairs.j[pair]]
        least = total * (1 - DRIFT) - pairs.cost[pair]
        most = total * (1 + DRIFT) - pairs.cost[pair]
        iterate.slack[pair] = min(max(iterate.slack[pair], least), most)
