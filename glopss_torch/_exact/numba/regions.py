"""Newton on a large graph, where a few hard nodes would hold up all the others.

A step has one length for the whole graph, and its linear system is as ill-conditioned as its
worst part, such as the thin tail of a point cloud. So cheap steps on the whole take turns with
exact solves of the region around the worst nodes, for which the other nodes stand still. Both
lower the same objective.
"""

from typing import NamedTuple

import numpy as np

from ..constants import BARRIER, STIFF
from .jit import entry, inner
from .newton import newton
from .part import part_of
from .records import Array, NewtonResult, PairList

_SMALL = 8000  # nodes, up to which plain Newton is faster
_WORST = 0.005  # the fraction of the nodes that seed a region
_HOPS = 2
_MAX_ROUNDS = 25
_SAMPLED = 50_000  # nodes, for the quantile of the errors
_STEPS_IN_REGION = 1000


class _Region(NamedTuple):
    nodes: Array
    pairs: PairList  # as `part_of` gives them


def newton_by_regions(
    pairs: PairList, dual: Array, free: int, tol: float, max_iter: int
) -> NewtonResult:
    """Solve to `tol`, from `dual` or, if that is zero, from a first guess.

    Nodes from `free` on keep λ = 0. Steps within a region are not counted.
    """
    steps = 0
    usual_error = 1.0  # which all but the worst nodes are within
    while free > _SMALL and steps < min(_MAX_ROUNDS, max_iter - 1):
        # Asking for a tenth of the error keeps the linear solve short.
        point = _newton(pairs, dual, free, max(tol, usual_error / 10), 1)
        if point.residual <= tol:
            return point._replace(steps=steps + point.steps)
        dual = point.dual
        if not np.median(dual / np.sqrt(pairs.alpha)) < STIFF / 2:  # all of it is hard
            break
        steps += 1
        errors = np.zeros(len(dual))
        _fill_errors(pairs, point, errors)
        errors = errors[:free]
        usual_error = min(float(np.quantile(errors[:: 1 + free // _SAMPLED], 1 - _WORST)), 1.0)
        goal = max(usual_error, tol)
        region = _region(pairs, dual, errors > goal)
        if 0 < len(region.nodes) < free / 2:
            dual = _with_region_solved(dual, region, goal / 10)
    point = _newton(pairs, dual, free, tol, max_iter - steps)
    return point._replace(steps=steps + point.steps)


def _with_region_solved(dual: Array, region: _Region, tol: float) -> Array:
    start = np.append(dual[region.nodes], 0.0)
    solved = newton_by_regions(region.pairs, start, len(region.nodes), tol, _STEPS_IN_REGION)
    if not solved.residual <= tol:
        return dual
    dual = dual.copy()
    dual[region.nodes] = solved.dual[:-1]
    return dual


def _newton(pairs: PairList, start: Array, free: int, tol: float, max_iter: int) -> NewtonResult:
    dual = np.empty(len(start))
    slack = np.empty(len(pairs.cost))
    residual, steps = _fill_optimum(pairs, start, free, tol, max_iter, dual, slack)
    return NewtonResult(dual=dual, slack=slack, residual=residual, steps=steps)


@entry
def _fill_optimum(
    pairs: PairList, start: Array, free: int, tol: float, max_iter: int, dual: Array, slack: Array
) -> tuple[float, int]:
    """Fill `dual` and `slack` with those of `newton`, and return its residual and its steps."""
    point = newton(pairs, start, free, tol, max_iter)
    for node in range(len(dual)):
        dual[node] = point.dual[node]
    for pair in range(len(slack)):
        slack[pair] = point.slack[pair]
    return point.residual, point.steps


@entry
def _fill_errors(pairs: PairList, point: NewtonResult, errors: Array) -> None:
    """Turn the zeros of `errors` into each node's |λ · degree / α − 1|."""
    for pair in range(len(pairs.i)):
        if point.slack[pair] > 0:
            errors[pairs.i[pair]] += point.slack[pair]
            errors[pairs.j[pair]] += point.slack[pair]
    for node in range(len(errors)):
        errors[node] = abs(point.dual[node] * errors[node] / (BARRIER * pairs.alpha[node]) - 1)


def _region(pairs: PairList, dual: Array, is_seed: Array) -> _Region:
    """The nodes near the seeds, and their pairs."""
    nodes = np.empty(len(dual), np.int64)
    i = np.empty_like(pairs.i)
    j = np.empty_like(pairs.j)
    cost = np.empty_like(pairs.cost)
    size, count = _fill_region(pairs, dual, is_seed, nodes, pairs._replace(i=i, j=j, cost=cost))
    alpha = np.append(pairs.alpha[nodes[:size]], 1.0)
    inside = PairList(i[:count], j[:count], cost[:count], members=np.ones(size + 1), alpha=alpha)
    return _Region(nodes=nodes[:size], pairs=inside)


@entry
def _fill_region(
    pairs: PairList, dual: Array, is_seed: Array, nodes: Array, room: PairList
) -> tuple[int, int]:
    """Fill the starts of `nodes` and of the `room`, and return how far each is filled."""
    found, inside = part_of(pairs, dual, _near_seeds(pairs, is_seed, len(dual)))
    for place in range(len(found)):
        nodes[place] = found[place]
    for pair in range(len(inside.cost)):
        room.i[pair] = inside.i[pair]
        room.j[pair] = inside.j[pair]
        room.cost[pair] = inside.cost[pair]
    return len(found), len(inside.cost)


@inner
def _near_seeds(pairs: PairList, is_seed: Array, nodes: int) -> Array:
    """Which free nodes are within `_HOPS` of a seed. There is a flag in `is_seed` for each."""
    free = len(is_seed)
    hops = np.empty(nodes, np.uint8)
    for node in range(nodes):
        hops[node] = 0 if node < free and is_seed[node] else _HOPS + 1
    for hop in range(_HOPS):
        for pair in range(len(pairs.i)):
            i = pairs.i[pair]
            j = pairs.j[pair]
            if min(hops[i], hops[j]) == hop and max(i, j) < free:
                hops[i] = min(hops[i], hop + 1)
                hops[j] = min(hops[j], hop + 1)
    for node in range(nodes):
        hops[node] = hops[node] <= _HOPS
    return hops
