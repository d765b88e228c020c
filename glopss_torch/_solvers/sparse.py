"""The exact optimum of one large graph, from a short list of candidate pairs.

A pair is an edge only if its cost is below λ_i + λ_j. Each node has a *cover*, such that every
pair outside the list is at least cover_i + cover_j apart. If scale · cover ≥ λ at every node, no
such pair can be an edge, and the optimum over the list is the optimum. A node that falls short
raises its cover and is scanned against all the others.
"""

import torch
from torch import Tensor

from .._checks import spare_memory
from .._guard import untracked
from .implicit import attach, wants_gradient
from .neighbours import MatrixMetric, Metric
from .newton import Outcome, newton
from .pairs import SparsePairs
from .screen import screen

_MARGIN = 0.15  # a raised cover exceeds λ by this share of the node's degree: room for λ to move
_ROUGH_TOL = 0.05  # enough to tell which nodes to scan
_BYTES_PER_PAIR = 250


class TooDenseError(MemoryError):
    """The graph has more candidate pairs than the sparse solver may hold."""


class SparseProblem:
    """The sparse counterpart of `DenseProblem`, for one graph of two nodes or more.

    Args:
        neighbours: How many of each node's nearest make the first list.
        max_pairs: Give up beyond this many candidates. The memory sets a limit too.
    """

    outcome: Outcome

    def __init__(
        self, metric: Metric, neighbours: int, *, tol: float, max_iter: int, max_pairs: float
    ) -> None:
        self.metric, self.tol, self.max_iter = metric, tol, max_iter
        self.nodes = nodes = metric.nodes
        device = metric.source.device
        self._count = min(neighbours, nodes - 1)
        self._max_pairs = max_pairs
        if min(max_pairs, nodes**2) > 2**22:
            self._max_pairs = min(max_pairs, spare_memory(device) // _BYTES_PER_PAIR)
        self._check_size(nodes * self._count // 2)

        self._rows = torch.arange(nodes, device=device)[:, None]
        self.counts = self._rows.new_full((1, 1, 1), nodes, dtype=torch.float64)
        self._scale = 0.0  # of the last solve
        self._known: list[Tensor] = []  # the keys of each scan, sorted
        if not isinstance(metric, MatrixMetric):
            self._search()

    def nearest(self, count: int) -> Tensor:
        """Only for signals: given distances come with a scale, and need not choose one."""
        z, order = self._z[self._places].topk(count, largest=False)
        if wants_gradient(self.metric.source):
            i, j = self._rows.expand_as(order), self._neighbours.gather(1, order)
            z = self.metric.between(i.flatten(), j.flatten(), z.flatten()).view_as(z)
        return z[None]

    def solve(self, scale: Tensor | float, graphs: Tensor | None = None) -> None:
        with untracked():
            self._solve(float(scale))

    def _search(self) -> None:
        """Begin with each node's nearest."""
        self._neighbours, radius = self.metric.nearest(self._count)
        keys, self._places = self._key(self._rows, self._neighbours).unique(return_inverse=True)
        self._begin(radius / 2 if self._count < self.nodes - 1 else radius + torch.inf, keys)

    def _begin(self, cover: Tensor, keys: Tensor) -> None:
        self._cover, self._known = cover, [keys]
        self.pairs, self._z = self._measure(keys)

    def _solve(self, scale: float) -> None:
        if not self._known:
            if screened := screen(self.metric.source.detach(), scale, self.metric.tile_rows):
                self._begin(*screened)
            else:
                self._search()
        tol, start, steps = max(self.tol, _ROUGH_TOL), None, 0
        if self._scale:  # the list is nearly complete, and the last λ is a good start
            tol, start = self.tol, self.outcome.dual * (scale / self._scale)
        self._scale = scale
        while True:
            cost = (scale * self._z).view(1, -1, 1)
            outcome = newton(self.pairs, cost, tol=tol, max_iter=self.max_iter - steps, start=start)
            steps += int(outcome.iterations)
            if not float(outcome.residual) <= tol:
                break
            if not self._extend(outcome.dual.view(-1), scale) and tol == self.tol:
                break
            tol, start = self.tol, outcome.dual
        self.outcome = outcome._replace(iterations=torch.full_like(outcome.iterations, steps))

    def mean_degrees(self) -> Tensor:
        return 2 * self.outcome.weights.count_nonzero() / self.counts.view(-1)

    def edges(self, scale: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
        """The edges of the last solve, which was at `scale`, and their differentiable weights."""
        chosen = self.outcome.weights.view(-1).nonzero().view(-1)
        pairs, weights = self.pairs.select(chosen), self.outcome.weights[:, chosen]
        if wants_gradient(self.metric.source) or wants_gradient(scale):
            z = self.metric.between(pairs.i, pairs.j, self._z[chosen])
            weights = attach(pairs, z.view(1, -1, 1) * scale, weights)
        return pairs.i, pairs.j, weights.view(-1)

    def _extend(self, dual: Tensor, scale: float) -> bool:
        """Cover every node, and say whether one of the new candidates ought to be an edge."""
        dual = dual * (1 + 1e-12)  # a tie that rounding hides still counts
        if not (dual > scale * self._cover).any():
            return False
        # Take along the nodes that are nearly short, which saves a round.
        margin = _MARGIN / dual
        short = (dual + margin / 4 > scale * self._cover).nonzero().view(-1)
        self._cover[short] = (dual + margin)[short] / scale
        found, total = [], 0
        for i, j in self.metric.within(short, self._cover):
            found.append(self._key(i, j))
            total += len(i)
            self._check_size(total // 2)
        keys = torch.cat(found).unique()
        for known in self._known:
            keys = keys[known[torch.searchsorted(known, keys).clamp_max_(len(known) - 1)] != keys]
        if not len(keys):
            return False
        self._known.append(keys)
        pairs, z = self._measure(keys)
        self._z = torch.cat([self._z, z])
        old = self.pairs
        self.pairs = old._replace(i=torch.cat([old.i, pairs.i]), j=torch.cat([old.j, pairs.j]))
        return bool((pairs.spread(dual).view(-1) > scale * z).any())

    def _key(self, i: Tensor, j: Tensor) -> Tensor:
        return torch.minimum(i, j) * self.metric.nodes + torch.maximum(i, j)

    def _measure(self, keys: Tensor) -> tuple[SparsePairs, Tensor]:
        nodes = self.metric.nodes
        pairs = SparsePairs(nodes, keys // nodes, keys % nodes)
        with torch.no_grad():
            return pairs, self.metric.between(pairs.i, pairs.j).detach()

    def _check_size(self, pairs: int) -> None:
        if pairs > self._max_pairs:
            raise TooDenseError(
                f"this graph of {self.metric.nodes:,} nodes has over {self._max_pairs:,.0f} "
                "candidate edges, more than fit in memory; ask for a lower degree or a smaller "
                "beta, and merge identical nodes"
            )
