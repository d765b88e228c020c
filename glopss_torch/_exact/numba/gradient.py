"""The backward pass. `implicit.py` derives it, and explains the refinement."""

import math
from typing import NamedTuple

import numpy as np

from ..implicit import ACCURACY, LEAST_CURVATURE, REFINEMENTS, WELL_CURVED
from .jit import entry, inner
from .linear import conjugate_gradients, filled, new_system
from .records import Array


class _Curvature(NamedTuple):
    exact: Array  # 2 · degree²
    lifted: Array  # the same, with its tiny values raised
    is_well_curved: bool  # so that one solve is accurate


class _Lack(NamedTuple):
    """How far the equations are from holding."""

    of_nodes: Array
    worst: float  # infinite if one is NaN
    largest_term: float  # of any equation, which the lack is measured against


@entry
def fill_cost_gradients(
    ends: Array, weight: Array, grad: Array, owner: Array, rtol: float, result: Array
) -> bool:
    """Fill `result` with the gradient in each edge's cost, and say whether it is accurate.

    The edges come graph by graph.
    """
    edges = len(weight)
    number = np.zeros(len(owner), np.uint32)  # each node's, within its graph and from 1
    local = np.empty((2, edges), np.uint32)  # the ends by those numbers, from 0
    is_accurate = True
    first = 0
    while first < edges:
        end = first
        nodes = 0
        while end < edges and owner[ends[0, end]] == owner[ends[0, first]]:
            for side in range(2):
                node = ends[side, end]
                is_new = number[node] == 0
                nodes += is_new
                number[node] += nodes * is_new
                local[side, end] = number[node] - 1
            result[end] = -grad[end] / 2
            end += 1
        i = local[0][first:end]
        j = local[1][first:end]
        is_accurate &= _refine(i, j, weight[first:end], result[first:end], nodes, rtol)
        first = end
    return is_accurate


@inner
def _sums(i: Array, j: Array, values: Array, nodes: int) -> tuple[Array, Array]:
    """Each node's sum of the values, and of their sizes."""
    total = filled(nodes, 0.0)
    size = filled(nodes, 0.0)
    for edge in range(len(i)):
        for node in (i[edge], j[edge]):
            total[node] += values[edge]
            size[node] += abs(values[edge])
    return total, size


@inner
def _curvature(i: Array, j: Array, weight: Array, nodes: int) -> _Curvature:
    degrees, _ = _sums(i, j, weight, nodes)
    exact = np.empty(nodes)
    least = math.inf
    for node in range(nodes):
        exact[node] = 2 * degrees[node] ** 2
        least = min(least, exact[node])
    lifted = np.empty(nodes)
    for node in range(nodes):
        lifted[node] = max(exact[node], min(exact[node] / least, 1e5) * LEAST_CURVATURE)
    return _Curvature(exact=exact, lifted=lifted, is_well_curved=least > WELL_CURVED)


@inner
def _lack(i: Array, j: Array, result: Array, curvature: Array, y: Array) -> _Lack:
    """In the equations B · result + curvature · y = 0."""
    lack, terms = _sums(i, j, result, len(y))
    worst = 0.0
    largest_term = 0.0
    for node in range(len(y)):
        lack[node] = -lack[node] - curvature[node] * y[node]
        worst = max(worst, math.inf if math.isnan(lack[node]) else abs(lack[node]))
        largest_term = max(largest_term, terms[node] + abs(curvature[node] * y[node]))
    return _Lack(of_nodes=lack, worst=worst, largest_term=largest_term)


@inner
def _refine(i: Array, j: Array, weight: Array, result: Array, nodes: int, rtol: float) -> bool:
    """Take `result` from −g/2 to (Bᵀy − g)/2 in place, and say whether that is accurate."""
    curvature = _curvature(i, j, weight, nodes)
    system = new_system(i, j, np.empty(0), nodes)
    step = system.solution
    y = filled(nodes, 0.0)
    for solves in range(REFINEMENTS + 1):
        lack = _lack(i, j, result, curvature.exact, y)
        if lack.worst == math.inf:  # pass on an upstream infinity or NaN, as loss scaling expects
            for edge in range(len(i)):
                result[edge] = math.nan
            return True
        if lack.worst == 0 or (solves and lack.worst <= ACCURACY * lack.largest_term):
            return True
        for node in range(nodes):
            system.curvature[node] = curvature.lifted[node]
            system.rhs[node] = lack.of_nodes[node] / lack.worst
        conjugate_gradients(system, len(i), rtol if curvature.is_well_curved else 1e-10)
        for node in range(nodes):
            y[node] += lack.worst * step[node]
        for edge in range(len(i)):
            result[edge] += lack.worst * (step[i[edge]] + step[j[edge]])
        if curvature.is_well_curved:
            return True
    return False


@entry
def add_signal_gradient(x: Array, ends: Array, grad: Array, result: Array) -> None:
    """Add the gradient in `x` to `result`, from that in the squared distances of the pairs."""
    for pair in range(len(grad)):
        i = np.uint64(ends[0, pair])
        j = np.uint64(ends[1, pair])
        factor = 2 * grad[pair]
        for feature in range(x.shape[1]):
            term = factor * (np.float64(x[i, feature]) - x[j, feature])
            result[i, feature] += term
            result[j, feature] -= term
