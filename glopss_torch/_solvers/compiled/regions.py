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
from .linear import filled
from .newton import SMALL, newton
from .records import Array, PairList, Point

_WORST = 0.005  # the fraction of the nodes that seed a region
_HOPS = 2
_MAX_ROUNDS = 25
_SAMPLED = 50_000  # nodes, for the quantile of the errors
_STEPS_IN_REGION = 1000


class _Region(NamedTuple):
    nodes: Array
    pairs: PairList  # by the nodes' places there; one last node of λ = 0 stands for all others


def newton_by_regions(pairs: PairList, dual: Array, free: int, tol: float, max_iter: int) -> Point:
    """Solve to `tol`, from `dual` or, if that is zero, from a first guess.

    Nodes from `free` on keep λ = 0. Steps within a region are not counted.
    """
    steps = 0
    usual_error = 1.0  # which all but the worst nodes are within
    while free > SMALL and steps < min(_MAX_ROUNDS, max_iter - 1):
        # Asking for a tenth of the error keeps the linear solve short.
        point = _newton(pairs, dual, free, max(tol, usual_error / 10), 1)
        if point.residual <= tol:
            return point._replace(steps=steps + point.steps)
        dual = point.dual
        if not np.median(dual) < STIFF / 2:  # all of it is hard
            break
        steps += 1
        errors = _errors(pairs, point)[:free]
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


@entry
def _newton(pairs: PairList, start: Array, free: int, tol: float, max_iter: int) -> Point:
    """`newton`, for a caller in Python."""
    return newton(pairs, start, free, tol, max_iter)


@entry
def _errors(pairs: PairList, point: Point) -> Array:
    """Each node's |λ · degree − 1|."""
    errors = filled(len(point.dual), 0.0)
    for pair in range(len(pairs.i)):
        if point.slack[pair] > 0:
            errors[pairs.i[pair]] += point.slack[pair]
            errors[pairs.j[pair]] += point.slack[pair]
    for node in range(len(errors)):
        errors[node] = abs(point.dual[node] * errors[node] / BARRIER - 1)
    return errors


@entry
def _region(pairs: PairList, dual: Array, is_seed: Array) -> _Region:
    """The nodes near the seeds, and their pairs. A pair's cost takes in the λ of an end outside."""
    is_inside = _near_seeds(pairs, is_seed, len(dual))
    nodes = np.empty(len(dual), np.int64)
    number = np.empty(len(dual), np.uint32)
    size = 0
    for node in range(len(dual)):
        nodes[size] = node
        number[node] = size
        size += is_inside[node]
    i = np.empty(len(pairs.i), np.uint32)
    j = np.empty(len(pairs.i), np.uint32)
    cost = np.empty(len(pairs.i))
    count = 0
    for pair in range(len(pairs.i)):
        inner_end = pairs.i[pair] if is_inside[pairs.i[pair]] else pairs.j[pair]
        other_end = pairs.j[pair] if is_inside[pairs.i[pair]] else pairs.i[pair]
        if is_inside[inner_end]:
            i[count] = number[inner_end]
            j[count] = number[other_end] if is_inside[other_end] else size
            cost[count] = pairs.cost[pair] - (0.0 if is_inside[other_end] else dual[other_end])
            count += 1
    inside = PairList(i=i[:count], j=j[:count], cost=cost[:count], members=filled(size + 1, 1.0))
    return _Region(nodes=nodes[:size], pairs=inside)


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
