"""The linear system of a Newton step and of the gradient, on a list of edges."""

from typing import NamedTuple

import numpy as np

from .jit import inner, leaf, unordered
from .records import Array

_PARTS = 4


class LinearSystem(NamedTuple):
    """(B Bᵀ + diag(curvature)) · solution = rhs. B has a column for each edge, with 1 at its ends.

    A small graph would notice each allocation, so one system is filled and solved many times.
    """

    i: Array  # the ends, with room for more edges than are in use
    j: Array
    copies: Array  # how often each column stands in B; empty if each stands once
    curvature: Array
    rhs: Array
    solution: Array
    work: Array  # [4, nodes], for `conjugate_gradients` alone


@inner
def filled(size: int, value: float) -> Array:
    """`numpy.full`, which takes far longer to compile."""
    result = np.empty(size)
    for index in range(size):
        result[index] = value
    return result


@inner
def square_at_start(matrix: Array, size: int) -> Array:
    """The start of the matrix's memory, as `[size, size]`."""
    return matrix.reshape(matrix.size)[: size * size].reshape(size, size)


@inner
def new_system(i: Array, j: Array, copies: Array, nodes: int) -> LinearSystem:
    """A system on those edges, whose `curvature` and `rhs` are still to be filled."""
    return LinearSystem(
        i=i,
        j=j,
        copies=copies,
        curvature=np.empty(nodes),
        rhs=np.empty(nodes),
        solution=np.empty(nodes),
        work=np.empty((4, nodes)),
    )


@unordered
def conjugate_gradients(system: LinearSystem, edges: int, rtol: float) -> None:
    """Fill the system's `solution`, for that many of its edges. The preconditioner is Jacobi's."""
    solution = system.solution
    nodes = len(solution)
    residual = system.work[0]
    direction = system.work[1]
    product = system.work[2]
    inverse = system.work[3]  # of the diagonal
    for node in range(nodes):
        inverse[node] = system.curvature[node]
    for edge in range(edges):
        copies = system.copies[edge] if len(system.copies) else 1.0
        inverse[system.i[edge]] += copies
        inverse[system.j[edge]] += copies
    error = 0.0
    for node in range(nodes):
        solution[node] = 0.0
        inverse[node] = 1 / inverse[node]
        residual[node] = system.rhs[node]
        direction[node] = residual[node] * inverse[node]
        error += residual[node] * direction[node]

    goal = error * rtol**2
    for _ in range(1000 + min(10 * nodes, 20_000)):
        if not error > goal:
            break
        for node in range(nodes):
            product[node] = system.curvature[node] * direction[node]
        if len(system.copies):
            for edge in range(edges):
                weight = system.copies[edge]
                _add_edge(system.i[edge], system.j[edge], weight, direction, product)
        else:
            _add_edges(system.i, system.j, edges, direction, product)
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


@leaf
def _add_edges(i: Array, j: Array, edges: int, vector: Array, product: Array) -> None:
    """Add B Bᵀ · vector to `product`.

    Neighbouring edges share a node, and each sum would wait for the one before. So a few distant
    parts of the list take turns.
    """
    part = edges // _PARTS
    for offset in range(part):
        for turn in range(_PARTS):
            edge = np.uint64(turn * part + offset)
            _add_edge(i[edge], j[edge], 1.0, vector, product)
    for leftover in range(_PARTS * part, edges):
        _add_edge(i[leftover], j[leftover], 1.0, vector, product)


@leaf
def _add_edge(i: int, j: int, copies: float, vector: Array, product: Array) -> None:
    both = copies * (vector[i] + vector[j])
    product[i] += both
    product[j] += both
