"""A fixed number of the paper's iterations, with learnable steps and penalties."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.checks import check_choice, check_count, check_positive, warn_unconverged
from .._core.layout import Layout, pair_mask
from .._graph import Graph
from .._signals.distances import distinct_distances
from .._signals.prepare import Signals
from .._solve import solve
from .._solvers.admm.prox import SHRINK
from .._solvers.admm.step import ADMMState, Problem, Settings, make_problem, step, zero_state
from .frozen import costs, outliers, rough_solution
from .schedule import Schedule, untrained_unless, warm_state
from .trainable import Trainable, working_dtype

_Z_PER_COST = 4  # with γ = 1, the cost is z/4


class UnrolledGLOPSS(Trainable):
    """The paper's iterations as layers. Untrained, it is `solver="admm"` stopped early.

    Each layer learns its four steps, ρ, α, β and γ. Gradients flow through the layers.

    Args:
        num_layers: The number of iterations.
        degree: Sets the scale of the distances as in `GLOPSS`, but by the closed form alone.
        regularizer: `"column_sparse"`, or `"low_rank"`, which takes an SVD in every layer.
        shared: One set of values for all layers.
        warm_start: Start from a rough solution, not from zero. The shipped weights do, since a
            far node takes hundreds of iterations to gain its first edge from zero.
        tol: The `residual` is a proven, cautious bound on the relative distance to the optimum.
            With `warm_start`, a graph above `tol` runs again with the untrained steps, which
            are stable. If it stays above, `converged` is False, and in evaluation mode a warning
            follows. None turns all that off, and suits weights trained for the true graph.
        compile_layers: Run each layer through `torch.compile`. The first call is slow.
        standardize, nan_policy: As in `Estimator`.

    Example:
        >>> UnrolledGLOPSS(num_layers=5)(torch.randn(3, 12, 40)).adjacency.shape
        torch.Size([3, 12, 12])
    """

    _shipped = "unrolled.pt"
    _bytes_per_pair = 120

    def __init__(
        self,
        num_layers: int = 20,
        *,
        degree: float | None = None,
        regularizer: str = "column_sparse",
        shared: bool = False,
        warm_start: bool = False,
        tol: float | None = 0.5,
        compile_layers: bool = False,
        standardize: bool = False,
        nan_policy: str = "raise",
    ) -> None:
        super().__init__(standardize=standardize, nan_policy=nan_policy)
        check_count("num_layers", num_layers)
        check_choice("regularizer", regularizer, SHRINK)
        for name, value in (("degree", degree), ("tol", tol)):
            if value is not None:
                check_positive(name, value)
        self.num_layers, self.regularizer, self.shared = int(num_layers), regularizer, shared
        self.degree, self.tol = degree and float(degree), tol and float(tol)
        self.warm_start, self.compile_layers = warm_start, compile_layers
        self.schedule = Schedule(1 if shared else num_layers)

    def _reset(self) -> None:
        self.schedule.reset_parameters()

    def distances(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """The rescaled squared distances that the layers see. `solve` of them is their optimum."""
        signals = self._prepare(x, mask).double()
        z = costs(distinct_distances(signals), signals.layout.mask, self.degree)
        return signals.layout.restore(_Z_PER_COST * z)

    def optimum(self, x: Tensor, mask: Tensor | None = None) -> Graph:
        """The graph that endless untrained layers would reach."""
        return solve(self.distances(x, mask), mask)

    def _options(self) -> dict[str, Any]:
        names = ("num_layers", "degree", "regularizer", "shared", "warm_start", "tol")
        return {name: getattr(self, name) for name in names} | self._input_options()

    def _estimate(self, signals: Signals) -> Graph:
        graph = super()._estimate(signals)
        if not self.training:
            remedy = "These layers do not suit these signals; use GLOPSS, or train on their like."
            warn_unconverged(graph.converged, graph.residual, self.tol or torch.inf, remedy)
        return graph

    def _unroll(
        self, z: Tensor, mask: Tensor | None, num_signals: Tensor, layout: Layout
    ) -> Iterator["_Layer"]:
        cost = costs(z, mask, self.degree)
        far, pairs = outliers(cost, mask), pair_mask(cost, mask)
        near = ~far if mask is None else mask & ~far
        problem = make_problem((_Z_PER_COST * cost).to(working_dtype(layout, z.device)), near)
        schedule = self.schedule(problem, rough := rough_solution(problem))
        start = warm_state(problem, rough) if self.warm_start else zero_state(problem)
        for depth, w in enumerate(self._iterates(problem, start, schedule), 1):
            layer = _Layer(w, depth, cost, far, pairs, self.tol or torch.inf)
            if depth < self.num_layers:
                yield layer
        if self.warm_start and self.tol and not (stable := layer.judged()[1] < self.tol).all():
            # The whole batch runs again, so that no diverged value is left in the backward pass.
            mixed = untrained_unless(stable, schedule, problem)
            layer = layer._replace(w=deque(self._iterates(problem, start, mixed), 1)[0])
        yield layer

    def _iterates(
        self, problem: Problem, state: ADMMState, schedule: list[Settings]
    ) -> Iterator[Tensor]:
        layer = _compiled_step() if self.compile_layers else step
        for index in range(self.num_layers):
            state = layer(problem, state, schedule[0 if self.shared else index], self.regularizer)
            yield state.w


class _Layer(NamedTuple):
    w: Tensor
    depth: int
    cost: Tensor
    far: Tensor  # the outliers, which the layers leave out
    pairs: Tensor
    tol: float

    def judged(self) -> tuple[Tensor, Tensor]:
        """The weights of all nodes, and the bound on their error."""
        w = _with_outliers(self.w.to(self.cost), self.cost, self.far) if self.far.any() else self.w
        return w, _error_bound(w.detach().to(self.cost), self.cost.detach(), self.pairs)

    def graph(self, layout: Layout) -> Graph:
        w, residual = self.judged()
        iterations = torch.full_like(residual, self.depth, dtype=torch.long)
        w = layout.restore(w[:, : layout.nodes, : layout.nodes])
        return Graph(w, **layout.fields(residual < self.tol, iterations, residual))


def _with_outliers(w: Tensor, cost: Tensor, far: Tensor) -> Tensor:
    """A far node's optimum is one light edge, to the node j with the least cost − λ_j."""
    degrees = w.sum(-1)[:, None]
    gap = (cost - 1 / degrees.clamp_min(1e-12)).where(degrees > 0, torch.inf)
    least, partner = gap.min(-1, keepdim=True)
    extra = torch.zeros_like(w).scatter(-1, partner, far[..., None] / least.clamp_min(1))
    return w + (extra + extra.mT)


def _error_bound(w: Tensor, cost: Tensor, pairs: Tensor) -> Tensor:
    """At least ‖w − optimum‖ / ‖w‖, since the duality gap at λ = 1/degree bounds its square."""
    dual = 1 / w.sum(-1, keepdim=True).clamp_min(1e-12)
    slack = (dual + dual.mT - cost) * pairs
    gap = (w - slack.relu() / 2).square() + w * (-slack).relu()
    return (gap.sum((1, 2)) / w.square().sum((1, 2)).clamp_min(1e-12)).sqrt()


@cache
def _compiled_step() -> Callable[..., ADMMState]:
    return torch.compile(step)
