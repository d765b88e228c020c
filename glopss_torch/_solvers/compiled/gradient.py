"""The backward pass. `implicit.py` derives it, and explains the refinement."""

import math

import numpy as np

from ..implicit import ACCURACY, LEAST_CURVATURE, REFINEMENTS, WELL_CURVED
from .jit import entry, inner
from .linear import Array, conjugate_gradients, filled


@entry
def cost_gradients(
    ends: Array, weight: Array, grad: Array, owner: Array, rtol: float
) -> tuple[Array, bool]:
    """The gradient in each edge's cost, and if it is accurate. Edges come graph by graph."""
    result, number = np.empty(len(weight)), np.zeros(len(owner), np.uint32)
    local, first, accurate = np.empty((2, len(weight)), np.uint32), 0, True
    while first < len(weight):
        last, nodes = first, 0
        while last < len(weight) and owner[ends[0, last]] == owner[ends[0, first]]:
            for side in range(2):  # number the graph's nodes as they appear
                new = number[ends[side, last]] == 0
                nodes += new
                number[ends[side, last]] += nodes * new
                local[side, last] = number[ends[side, last]] - 1
            result[last], last = -grad[last] / 2, last + 1
        i, j = local[0][first:last], local[1][first:last]
        accurate &= _refine(i, j, weight[first:last], result[first:last], nodes, rtol)
        first = last
    return result, accurate


@inner
def _sums(i: Array, j: Array, values: Array, nodes: int) -> tuple[Array, Array]:
    """Each node's sum of the values, and of their sizes."""
    total, size = filled(nodes, 0.0), filled(nodes, 0.0)
    for edge in range(len(i)):
        for node in (i[edge], j[edge]):
            total[node] += values[edge]
            size[node] += abs(values[edge])
    return total, size


@inner
def _refine(i: Array, j: Array, weight: Array, result: Array, nodes: int, rtol: float) -> bool:
    """Take `result` from −g/2 to (Bᵀy − g)/2 in place, and say whether that is accurate."""
    curvature, lifted = _sums(i, j, weight, nodes)
    least, y = math.inf, filled(nodes, 0.0)
    for node in range(nodes):
        curvature[node] = 2 * curvature[node] ** 2
        least = min(least, curvature[node])
    for node in range(nodes):
        raised = min(curvature[node] / least, 1e5) * LEAST_CURVATURE
        lifted[node] = max(curvature[node], raised)
    for done in range(REFINEMENTS + 1):
        error, terms = _sums(i, j, result, nodes)
        worst, size = 0.0, 0.0
        for node in range(nodes):
            error[node] = -error[node] - curvature[node] * y[node]
            size = max(size, terms[node] + abs(curvature[node] * y[node]))
            worst = max(worst, abs(error[node]) if error[node] == error[node] else math.inf)
        if worst == math.inf:  # pass on an upstream infinity or NaN, as loss scaling expects
            for edge in range(len(i)):
                result[edge] = math.nan
        if worst == math.inf or worst == 0 or (done and worst <= ACCURACY * size):
            return True
        for node in range(nodes):
            error[node] /= worst
        step = conjugate_gradients(i, j, lifted, error, rtol if least > WELL_CURVED else 1e-10)
        for node in range(nodes):
            y[node] += worst * step[node]
        for edge in range(len(i)):
            result[edge] += worst * (step[i[edge]] + step[j[edge]])
        if least > WELL_CURVED:
            return True
    return False


@entry
def signal_gradient(x: Array, ends: Array, grad: Array) -> Array:
    """The gradient in `x`, from that in the squared distances of the pairs."""
    result = np.zeros(x.shape)
    for pair in range(len(grad)):
        i, j, factor = np.uint64(ends[0, pair]), np.uint64(ends[1, pair]), 2 * grad[pair]
        for feature in range(x.shape[1]):
            term = factor * (x[i, feature] - x[j, feature])
            result[i, feature] += term
            result[j, feature] -= term
    return result
