"""The linear system of a Newton step and of the gradient, on a list of edges."""

import numpy as np

from .jit import inner, leaf
from .records import Array

_PARTS = 4


@inner
def filled(size: int, value: float) -> Array:
    """`numpy.full`, which takes far longer to compile."""
    result = np.empty(size)
    for index in range(size):
        result[index] = value
    return result


@inner
def conjugate_gradients(i: Array, j: Array, curvature: Array, rhs: Array, rtol: float) -> Array:
    """Solve (B Bᵀ + diag(curvature)) y = rhs on the edges (i, j), with Jacobi's preconditioner."""
    nodes = len(rhs)
    solution = filled(nodes, 0.0)
    work = np.empty((4, nodes))  # one allocation, which a small graph notices
    residual = work[0]
    direction = work[1]
    product = work[2]
    inverse = work[3]  # of the diagonal
    for node in range(nodes):
        inverse[node] = curvature[node]
    for edge in range(len(i)):
        inverse[i[edge]] += 1
        inverse[j[edge]] += 1
    error = 0.0
    for node in range(nodes):
        inverse[node] = 1 / inverse[node]
        residual[node] = rhs[node]
        direction[node] = rhs[node] * inverse[node]
        error += rhs[node] * direction[node]

    goal = error * rtol**2
    for _ in range(1000 + min(10 * nodes, 20_000)):
        if not error > goal:
            break
        _multiply(i, j, curvature, direction, product)
        energy = 0.0
        for node in range(nodes):
            energy += product[node] * direction[node]
        length = error / energy
        previous = error
        error = 0.0
        for node in range(nodes):
            solution[node] += length * direction[node]
            residual[node] -= length * product[node]
            error += residual[node] * residual[node] * inverse[node]
        momentum = error / previous
        for node in range(nodes):
            direction[node] = residual[node] * inverse[node] + momentum * direction[node]
    return solution


@leaf
def _multiply(i: Array, j: Array, curvature: Array, vector: Array, product: Array) -> None:
    """Fill `product` with (B Bᵀ + diag(curvature)) · vector.

    Neighbouring edges share a node, and each sum would wait for the one before. So a few distant
    parts of the list take turns.
    """
    for node in range(len(vector)):
        product[node] = curvature[node] * vector[node]
    part = len(i) // _PARTS
    for offset in range(part):
        for turn in range(_PARTS):
            _add_edge(i, j, np.uint64(turn * part + offset), vector, product)
    for edge in range(_PARTS * part, len(i)):
        _add_edge(i, j, np.uint64(edge), vector, product)


@leaf
def _add_edge(i: Array, j: Array, edge: np.uint64, vector: Array, product: Array) -> None:
    both = vector[i[edge]] + vector[j[edge]]
    product[i[edge]] += both
    product[j[edge]] += both
