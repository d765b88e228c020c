"""The backward pass. `implicit.py` derives it, and explains the refinement."""

import math
from typing import NamedTuple

import numpy as np

from ..constants import SETTLED
from ..implicit import ACCURACY, EVEN, LEAST_CURVATURE, REFINEMENTS, WELL_CURVED
from .jit import entry, inner
from .linear import conjugate_gradients, filled, new_system
from .records import Array


class _Curvature(NamedTuple):
    exact: Array  # 2 · degree² / α
    lifted: Array  # the same, with its tiny values raised
    unit: Array  # the factor that brings each node's equation to one size with the others
    unevenness: float  # the largest unit over the smallest
    is_well_curved: bool  # so that one solve is accurate


class _Lack(NamedTuple):
    """How far the equations are from holding."""

    of_nodes: Array
    largest: float  # infinite if one is NaN
    is_small: bool  # beside the largest term of any equation, each in its unit


@entry
def fill_cost_gradients(
    ends: Array, weight: Array, grad: Array, owner: Array, alpha: Array, rtol: float, result: Array
) -> bool:
    """Fill `result` with the gradient in each edge's cost, and say whether it is accurate.

    The edges come graph by graph. `alpha` is empty if it is 1 for all nodes.
    """
    edges = len(weight)
    number = np.zeros(len(owner), np.uint32)  # each node's, within its graph and from 1
    local = np.empty((2, edges), np.uint32)  # the ends by those numbers, from 0
    local_alpha = np.empty(len(alpha))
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
                if len(alpha):
                    local_alpha[local[side, end]] = alpha[node]
            result[end] = -grad[end] / 2
            end += 1
        i = local[0][first:end]
        j = local[1][first:end]
        curvature = _curvature(i, j, weight[first:end], local_alpha, nodes)
        is_accurate &= _refine(i, j, curvature, result[first:end], rtol)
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
def _curvature(i: Array, j: Array, weight: Array, alpha: Array, nodes: int) -> _Curvature:
    degrees, _ = _sums(i, j, weight, nodes)
    exact = np.empty(nodes)
    unit = filled(nodes, 1.0)
    least = math.inf
    least_unit = math.inf
    largest_unit = 0.0
    for node in range(nodes):
        exact[node] = 2 * degrees[node] ** 2
        if len(alpha):
            exact[node] /= alpha[node]
            unit[node] = degrees[node]
        least = min(least, exact[node])
        least_unit = min(least_unit, unit[node])
        largest_unit = max(largest_unit, unit[node])
    lifted = np.empty(nodes)
    for node in range(nodes):
        lifted[node] = max(exact[node], min(exact[node] / least, 1e5) * LEAST_CURVATURE)
    unevenness = largest_unit / least_unit
    return _Curvature(
        exact=exact,
        lifted=lifted,
        unit=unit,
        unevenness=unevenness,
        is_well_curved=least > WELL_CURVED and unevenness < EVEN,
    )


@inner
def _lack(i: Array, j: Array, result: Array, curvature: _Curvature, y: Array) -> _Lack:
    """In the equations B · result + curvature · y = 0."""
    lack, terms = _sums(i, j, result, len(y))
    largest = 0.0
    worst = 0.0
    largest_term = 0.0
    for node in range(len(y)):
        own = curvature.exact[node] * y[node]
        size = terms[node] + abs(own)
        lack[node] = -lack[node] - own
        if abs(lack[node]) < SETTLED * size:
            lack[node] = 0.0
        largest = max(largest, math.inf if math.isnan(lack[node]) else abs(lack[node]))
        worst = max(worst, curvature.unit[node] * abs(lack[node]))
        largest_term = max(largest_term, curvature.unit[node] * size)
    return _Lack(of_nodes=lack, largest=largest, is_small=worst <= ACCURACY * largest_term)


@inner
def _refine(i: Array, j: Array, curvature: _Curvature, result: Array, rtol: float) -> bool:
    """Take `result` from −g/2 to (Bᵀy − g)/2 in place, and say whether that is accurate."""
    nodes = len(curvature.exact)
    rtol = rtol / curvature.unevenness if curvature.is_well_curved else 1e-10
    system = new_system(i, j, np.empty(0), nodes)
    step = system.solution
    y = filled(nodes, 0.0)
    for solves in range(REFINEMENTS + 1):
        lack = _lack(i, j, result, curvature, y)
        if lack.largest == math.inf:  # pass on an upstream infinity or NaN, as loss scaling expects
            for edge in range(len(i)):
                result[edge] = math.nan
            return True
        if lack.largest == 0 or (solves and lack.is_small):
            return True
        for node in range(nodes):
            system.curvature[node] = curvature.lifted[node]
            system.rhs[node] = lack.of_nodes[node] / lack.largest
        conjugate_gradients(system, len(i), rtol)
        for node in range(nodes):
            y[node] += lack.largest * step[node]
        for edge in range(len(i)):
            result[edge] += lack.largest * (step[i[edge]] + step[j[edge]])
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
