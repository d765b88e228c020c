"""The linear system of a Newton step and of the gradient, on a list of edges."""

import numpy as np

from .jit import inner

Array = np.ndarray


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
    solution, work = filled(nodes, 0.0), np.empty((4, nodes))
    residual, direction, product, inverse = work[0], work[1], work[2], work[3]
    for node in range(nodes):
        inverse[node] = curvature[node]
    for edge in range(len(i)):
        inverse[i[edge]] += 1
        inverse[j[edge]] += 1
    error = 0.0
    for node in range(nodes):
        inverse[node], residual[node] = 1 / inverse[node], rhs[node]
        direction[node] = rhs[node] * inverse[node]
        error += rhs[node] * direction[node]

    goal = error * rtol**2
    for _ in range(1000 + min(10 * nodes, 20_000)):
        if not error > goal:
            break
        energy = 0.0
        for node in range(nodes):
            product[node] = curvature[node] * direction[node]
            energy += product[node] * direction[node]
        for edge in range(len(i)):
            both = direction[i[edge]] + direction[j[edge]]
            product[i[edge]] += both
            product[j[edge]] += both
            energy += both * both
        length, previous, error = error / energy, error, 0.0
        for node in range(nodes):
            solution[node] += length * direction[node]
            residual[node] -= length * product[node]
            error += residual[node] * residual[node] * inverse[node]
        momentum = error / previous
        for node in range(nodes):
            direction[node] = residual[node] * inverse[node] + momentum * direction[node]
    return solution
