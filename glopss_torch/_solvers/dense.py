"""The reduced problem on a batch of dense distance matrices."""

import torch
from torch import Tensor

from .._guard import untracked
from .._layout import node_counts, pair_mask
from .implicit import attach, wants_gradient
from .newton import Outcome, newton
from .pairs import DENSE
from .small import whole_steps

_CHUNK = 2**18  # pairs solved at once on a CPU, so that a step's arrays stay in cache


def nearest_distances(z: Tensor, mask: Tensor | None, count: int) -> Tensor:
    """Each node's `count` smallest distances in rising order, infinite where there are no more."""
    return z.where(pair_mask(z, mask), torch.inf).topk(count, largest=False).values


class DenseProblem:
    """Distances `z`, to be solved at one scale or at several in turn. The cost is `scale · z`."""

    outcome: Outcome

    def __init__(
        self, z: Tensor, mask: Tensor | None, *, tol: float, max_iter: int, dtype: torch.dtype
    ) -> None:
        self.z, self.mask, self.nodes = z, mask, z.shape[1]
        self.tol, self.max_iter, self.dtype = tol, max_iter, dtype

    @property
    def counts(self) -> Tensor:
        return node_counts(self.z, self.mask)

    def nearest(self, count: int) -> Tensor:
        return nearest_distances(self.z, self.mask, count)

    def solve(self, scale: Tensor | float, graphs: Tensor | None = None) -> None:
        """Solve all graphs, or solve some of them again."""
        z, mask = self.z.detach(), self.mask
        with untracked():
            if graphs is None:
                self.outcome = self._solve(z * scale, mask)
            else:
                assert isinstance(scale, Tensor)
                mask = None if mask is None else mask[graphs]
                self.outcome.update(graphs, self._solve(z[graphs] * scale[graphs], mask))

    def mean_degrees(self) -> Tensor:
        return self.outcome.weights.sign().sum((1, 2)) / self.counts.view(-1)

    def weights(self, scale: Tensor | float) -> Tensor:
        """The weights of the last solve, which was at `scale`, with their gradient."""
        if wants_gradient(self.z) or wants_gradient(scale):
            return attach(DENSE, self.z * scale, self.outcome.weights)
        return self.outcome.weights.clone()

    def _solve(self, cost: Tensor, mask: Tensor | None) -> Outcome:
        if mask is None:
            cost.diagonal(dim1=-2, dim2=-1).fill_(torch.inf)
            if outcome := whole_steps(cost, self.tol, self.max_iter):
                return outcome
        else:
            # A node with no partner gets a free loop to itself, so that Newton needs no mask.
            pairs = pair_mask(cost, mask)
            cost.masked_fill_(~pairs, torch.inf)
            cost.diagonal(dim1=-2, dim2=-1).masked_fill_(~pairs.any(-1), 0.0)
        size = max(1, _CHUNK // cost.shape[-1] ** 2) if cost.is_cpu else len(cost)
        parts = [
            newton(DENSE, part, tol=self.tol, max_iter=self.max_iter, dtype=self.dtype)
            for part in (cost.split(size) if len(cost) > size else [cost])
        ]
        outcome = Outcome(*map(torch.cat, zip(*parts, strict=True))) if parts[1:] else parts[0]
        if mask is not None:
            outcome.weights.diagonal(dim1=-2, dim2=-1).zero_()
        return outcome
