"""Values on pairs of nodes, held densely or as a list, behind the operations that Newton needs.

Values on nodes are `[graphs, nodes, 1]`, and values on graphs `[graphs, 1, 1]`. B is the matrix
that takes the weights of pairs to the degrees of nodes.
"""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ..constants import ACCURATE

_CHECK_EVERY = 8  # conjugate-gradient steps between two looks at the error, each of which waits
_DIRECT_NODES = 256  # up to which a list's matrix is cheap to factor


class PairOperations(Protocol):
    @property
    def look_every(self) -> int:
        """Newton steps between two looks at the residuals, each of which waits for the device."""

    def degrees(self, values: Tensor) -> Tensor:
        """B·values: each node's sum over its pairs."""

    def smallest(self, values: Tensor) -> Tensor:
        """Each node's minimum over its pairs."""

    def spread(self, values: Tensor) -> Tensor:
        """Bᵀ·values: each pair's sum over its two nodes."""

    def solve(self, weights: Tensor, diagonal: Tensor, rhs: Tensor, rtol: Any) -> Tensor:
        """Solve (B M Bᵀ + diag(diagonal)) y = rhs, where M marks the non-zero weights."""


class DensePairs:
    """Symmetric matrices `[graphs, nodes, nodes]`."""

    look_every = 7  # enough for an ordinary graph

    def degrees(self, values: Tensor) -> Tensor:
        return values.sum(-1, keepdim=True)

    def smallest(self, values: Tensor) -> Tensor:
        return values.amin(-1, keepdim=True)

    def spread(self, values: Tensor) -> Tensor:
        return values + values.mT

    def solve(self, weights: Tensor, diagonal: Tensor, rhs: Tensor, rtol: Any) -> Tensor:
        hessian = weights.sign()
        hessian.diagonal(0, 1, 2).add_(hessian.sum(-1).add_(diagonal.squeeze(-1)))
        lower = torch.linalg.cholesky_ex(hessian).L
        return solve_triangular(lower.mT, solve_triangular(lower, rhs, upper=False), upper=True)


DENSE = DensePairs()


class SparsePairs(NamedTuple):
    """The pairs `(i, j)` of a list, each once. Their values are `[1, pairs, 1]`."""

    nodes: int
    i: Tensor
    j: Tensor
    look_every: int = 1  # as conjugate gradients wait anyway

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

    def solve(self, weights: Tensor, diagonal: Tensor, rhs: Tensor, rtol: Any) -> Tensor:
        """An accurate step is asked of a nearly singular system, where iterating is slow."""
        if self.nodes > _DIRECT_NODES or rtol > ACCURATE:
            return self.solve_iteratively(weights, diagonal, rhs, rtol)
        upper = weights.new_zeros(1, self.nodes, self.nodes)
        upper[0, self.i, self.j] = weights.reshape(-1)
        return DENSE.solve(upper + upper.mT, diagonal, rhs, rtol)

    def solve_iteratively(
        self, weights: Tensor, diagonal: Tensor, rhs: Tensor, rtol: Any
    ) -> Tensor:
        """By conjugate gradients with Jacobi's preconditioner, to a relative residual of `rtol`."""
        edges = weights.sign()
        preconditioner = diagonal + self.degrees(edges)
        solution = torch.zeros_like(rhs)
        residual = rhs.clone()
        direction = rhs / preconditioner
        error = (residual * direction).sum()
        tiny = torch.finfo(rhs.dtype).tiny
        goal = error * rtol**2
        for step in range(1, 1000 + min(10 * self.nodes, 20_000)):
            product = self.degrees(self.spread(direction).mul_(edges)).addcmul_(diagonal, direction)
            length = error / (direction * product).sum().clamp_min_(tiny) * (error > goal)
            solution.addcmul_(direction, length)
            scaled = residual.addcmul_(product, length, value=-1) / preconditioner
            previous = error
            error = (residual * scaled).sum()
            if step % _CHECK_EVERY == 0 and not error > goal:
                break
            direction = scaled.addcmul_(direction, error / previous.clamp_min(tiny))
        return solution
