"""Values on pairs of nodes, held densely or as a list, behind the operations that Newton needs.

Values on nodes are `[graphs, nodes, 1]`, and values on graphs `[graphs, 1, 1]`. B is the matrix
that takes the weights of pairs to the degrees of nodes.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

_CHECK_EVERY = 4  # conjugate-gradient steps between two looks at the error, each of which waits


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
        hessian.diagonal(dim1=-2, dim2=-1).add_(diagonal.squeeze(-1))
        return torch.cholesky_solve(rhs, torch.linalg.cholesky_ex(hessian.mT).L)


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

        return _conjugate_gradients(multiply, diagonal, rhs.reshape(-1), rtol).view(1, -1, 1)


def _conjugate_gradients(
    multiply: Callable[[Tensor], Tensor], diagonal: Tensor, rhs: Tensor, rtol: float
) -> Tensor:
    """Jacobi-preconditioned, to a relative residual of `rtol`."""
    solution, residual = torch.zeros_like(rhs), rhs.clone()
    direction = residual / diagonal
    error = residual @ direction
    goal, tiny = float(error) * rtol**2, torch.finfo(rhs.dtype).tiny
    for step in range(1, 1000 + min(10 * len(rhs), 20_000)):
        product = multiply(direction)
        length = error / (direction @ product).clamp_min_(tiny)
        solution.addcmul_(direction, length)
        scaled = residual.addcmul_(product, length, value=-1) / diagonal
        previous, error = error, residual @ scaled
        if step % _CHECK_EVERY == 0 and not float(error) > goal:
            break
        direction = scaled.addcmul_(direction, error / previous.clamp_min(tiny))
    return solution
