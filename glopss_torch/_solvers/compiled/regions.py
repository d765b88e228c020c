"""Newton on a large graph, where a few hard nodes would hold up all the others.

A step has one length for the whole graph, and its linear system is as ill-conditioned as its
worst part, such as the thin tail of a point cloud. So cheap steps on the whole take turns with
exact solves of the region around the worst nodes, for which the other nodes stand still. Both
lower the same objective.
"""

import numpy as np

from ..newton.iteration import BARRIER, STIFF
from .jit import entry
from .linear import Array, filled
from .newton import SMALL, newton

_WORST = 0.005  # the fraction of the nodes that seed a region
_HOPS = 2
_MAX_ROUNDS = 25


def newton_by_regions(
    i: Array, j: Array, cost: Array, dual: Array, free: int, tol: float, max_iter: int
) -> tuple[Array, Array, float, int]:
    """As `newton`. Steps within a region are not counted."""
    steps, residual = 0, 1.0
    while free > SMALL and steps < min(_MAX_ROUNDS, max_iter - 1):
        # Asking for a tenth of the residual keeps the linear solve short.
        slack, dual, found, taken = newton(i, j, cost, dual, free, max(tol, residual / 10), 1)
        if found <= tol:
            return slack, dual, found, steps + taken
        if not np.median(dual) < STIFF / 2:  # all of it is hard
            break
        errors, steps = _errors(i, j, slack, dual)[:free], steps + 1
        residual = min(float(np.quantile(errors[:: 1 + free // 50_000], 1 - _WORST)), 1.0)
        region, *problem = _region(i, j, cost, dual, errors > max(residual, tol))
        if 0 < len(region) < free / 2:
            start, accuracy = np.append(dual[region], 0.0), max(tol, residual) / 10
            first, second, reduced = problem
            solved = newton_by_regions(first, second, reduced, start, len(region), accuracy, 1000)
            dual = dual.copy()
            dual[region] = solved[1][:-1] if solved[2] <= accuracy else dual[region]
    slack, dual, residual, more = newton(i, j, cost, dual, free, tol, max_iter - steps)
    return slack, dual, residual, steps + more


@entry
def _errors(i: Array, j: Array, slack: Array, dual: Array) -> Array:
    degrees = filled(len(dual), 0.0)
    for pair in range(len(i)):
        if slack[pair] > 0:
            degrees[i[pair]] += slack[pair]
            degrees[j[pair]] += slack[pair]
    for node in range(len(dual)):
        degrees[node] = abs(dual[node] * degrees[node] / BARRIER - 1)
    return degrees


@entry
def _region(
    i: Array, j: Array, cost: Array, dual: Array, seeds: Array
) -> tuple[Array, Array, Array, Array]:
    """The nodes near the `seeds`, and their pairs. One last node of λ = 0 stands for all others."""
    hops, far = np.empty(len(dual), np.uint8), _HOPS + 1
    for node in range(len(dual)):
        hops[node] = 0 if node < len(seeds) and seeds[node] else far
    for hop in range(_HOPS):
        for pair in range(len(i)):
            if min(hops[i[pair]], hops[j[pair]]) == hop and max(i[pair], j[pair]) < len(seeds):
                for node in (i[pair], j[pair]):
                    hops[node] = min(hops[node], hop + 1)
    region, number, size = np.empty(len(dual), np.int64), np.empty(len(dual), np.uint32), 0
    for node in range(len(dual)):
        region[size], number[node] = node, size
        size += hops[node] < far
    first, second = np.empty(len(i), np.uint32), np.empty(len(i), np.uint32)
    reduced, count = np.empty(len(i)), 0
    for pair in range(len(i)):
        near, other = (i[pair], j[pair]) if hops[i[pair]] < far else (j[pair], i[pair])
        if hops[near] < far:
            inside = hops[other] < far
            first[count], second[count] = number[near], number[other] if inside else size
            reduced[count], count = cost[pair] - (0.0 if inside else dual[other]), count + 1
    return region[:size], first[:count], second[:count], reduced[:count]
