"""Values on pairs of nodes, held densely or as a list, behind the operations that Newton needs.

Values on nodes are `[graphs, nodes, 1]`, and values on graphs `[graphs, 1, 1]`. B is the matrix
that takes the weights of pairs to the degrees of nodes.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.linalg import solve_triangular

EXACT = 1e-6  # a dense system that is wanted to this accuracy is factorised
_ITERATE_FROM = 80_000  # entries, from which a CPU does a rough solve faster by iterating
_DENSE_STEPS = 24
_CHECK_EVERY = 3  # conjugate-gradient steps between two looks at the error, each of which waits


class Pairs(Protocol):
    def degrees(self, values: Tensor) -> Tensor:
        """B·values: each node's sum over its pairs."""

    def smallest(self, values: Tensor) -> Tensor:
        """Each node's minimum over its pairs."""

    def spread(self, values: Tensor) -> Tensor:
        """Bᵀ·values: each pair's sum over its two nodes."""

    def solve(self, weights: Tensor, diagonal: Tensor, rhs: Tensor, rtol: float) -> Tensor:
        """Solve (B M Bᵀ + diag(diagonal)) y = rhs, where M marks the non-zero weights."""


class DensePairs:
    """Symmetric matrices `[graphs, nodes, nodes]`."""

    def degrees(self, values: Tensor) -> Tensor:
        return values.sum(-1, keepdim=True)

    def smallest(self, values: Tensor) -> Tensor:
        return values.amin(-1, keepdim=True)

    def spread(self, values: Tensor) -> Tensor:
        return values + values.mT

    def solve(self, weights: Tensor, diagonal: Tensor, rhs: Tensor, rtol: float) -> Tensor:
        hessian = weights.sign()
        diagonal = hessian.sum(-1, keepdim=True).add_(diagonal)
        hessian.diagonal(0, 1, 2).add_(diagonal.squeeze(-1))
        if rtol > EXACT and hessian.is_cpu and hessian.numel() >= _ITERATE_FROM:
            return _conjugate_gradients(
                lambda y: y.bmm(hessian), diagonal.mT, rhs.mT, rtol, _DENSE_STEPS
            ).mT
        # Factorised in place, as the transpose, which is the layout that LAPACK wants.
        lower, status = hessian.mT, rhs.new_empty(len(rhs), dtype=torch.int32)
        torch.linalg.cholesky_ex(lower, out=(lower, status))
        return solve_triangular(hessian, solve_triangular(lower, rhs, upper=False), upper=True)


DENSE = DensePairs()


class SparsePairs(NamedTuple):
    """The pairs `(i, j)` of one graph, each once. Their values are `[1, pairs, 1]`."""

    nodes: int
    i: Tensor
    j: Tensor

    def degrees(self, values: Tensor) -> Tensor:
        values = values.reshape(-1)
        total = values.new_zeros(self.nodes).scatter_add_(0, self.i, values)
        return total.scatter_add_(0, self.j, values).view(1, -1, 1)

    def smallest(self, values: Tensor) -> Tensor:
        values = values.reshape(-1)
        least = values.new_full((self.nodes,), torch.inf).scatter_reduce_(0, self.i, values, "amin")
        return least.scatter_reduce_(0, self.j, values, "amin").view(1, -1, 1)

    def spread(self, values: Tensor) -> Tensor:
        values = values.reshape(-1)
        return values.index_select(0, self.i).add_(values.index_select(0, self.j)).view(1, -1, 1)

    def select(self, chosen: Tensor) -> "SparsePairs":
        return SparsePairs(
            self.nodes, self.i.index_select(0, chosen), self.j.index_select(0, chosen)
        )

    def solve(self, weights: Tensor, diagonal: Tensor, rhs: Tensor, rtol: float) -> Tensor:
        _, i, j = self.select(weights.reshape(-1).nonzero().view(-1))
        rows, columns = torch.cat([i, j]), torch.cat([j, i])
        diagonal = diagonal.view(-1) + rows.bincount(minlength=self.nodes)

        def multiply(vector: Tensor) -> Tensor:
            return (diagonal * vector).scatter_add_(0, rows, vector.index_select(0, columns))

        limit = 1000 + min(10 * self.nodes, 20_000)
        return _conjugate_gradients(multiply, diagonal, rhs.reshape(-1), rtol, limit).view(1, -1, 1)


def _conjugate_gradients(
    multiply: Callable[[Tensor], Tensor], diagonal: Tensor, rhs: Tensor, rtol: float, limit: int
) -> Tensor:
    """Jacobi-preconditioned, along the last axis, to a relative residual of `rtol`."""
    dot = torch.dot if rhs.ndim == 1 else lambda a, b: (a * b).sum(-1, keepdim=True)
    solution, residual = torch.zeros_like(rhs), rhs.clone()
    direction = residual / diagonal
    error = dot(residual, direction)
    goal, tiny = error * rtol**2, rhs.new_full((), torch.finfo(rhs.dtype).tiny)
    for step in range(1, limit + 1):
        product = multiply(direction)
        length = error / dot(direction, product).clamp_min_(tiny)
        solution.addcmul_(direction, length)
        scaled = residual.addcmul_(product, length, value=-1) / diagonal
        previous, error = error, dot(residual, scaled)
        if step % _CHECK_EVERY == 0 and not (error > goal).any():
            break
        direction = scaled.addcmul_(direction, error / previous.clamp_min(tiny))
    return solution
