"""A fixed number of the paper's iterations, with learnable steps and penalties."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from .._checks import check_choice, check_count, check_positive
from .._distances import squared_distances
from .._graph import Graph
from .._layout import Layout
from .._solve import solve
from .._solvers.admm_step import ADMMState, Problem, graph_residual, make_problem, step, zero_state
from .._solvers.prox import SHRINK
from .schedule import Schedule
from .trainable import Trainable, costs, working_dtype

_Z_PER_COST = 4  # with γ = 1, the cost is z/4


class UnrolledGLOPSS(Trainable):
    """The paper's iterations as layers. Untrained, it is `solver="admm"` stopped early.

    Each layer learns its four steps, ρ, α, β and γ. Gradients flow through the layers.

    Args:
        num_layers: The number of iterations.
        degree: Sets the scale of the distances as in `GLOPSS`, but by the closed form alone.
        regularizer: `"column_sparse"`, or `"low_rank"`, which takes an SVD in every layer.
        shared: One set of values for all layers.
        tol: `converged` says whether the residual is within this. Nothing stops early or warns.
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
        tol: float = 0.1,
        compile_layers: bool = False,
        standardize: bool = False,
        nan_policy: str = "raise",
    ) -> None:
        super().__init__(standardize=standardize, nan_policy=nan_policy)
        check_count("num_layers", num_layers)
        check_choice("regularizer", regularizer, SHRINK)
        check_positive("tol", tol)
        if degree is not None:
            check_positive("degree", degree)
        self.num_layers, self.regularizer, self.shared = int(num_layers), regularizer, shared
        self.degree, self.tol = None if degree is None else float(degree), float(tol)
        self.compile_layers = compile_layers
        self.schedule = Schedule(1 if shared else num_layers)

    def reset_parameters(self) -> None:
        self.schedule.reset_parameters()

    def distances(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """The rescaled squared distances that the layers see. `solve` of them is their optimum."""
        signals = self._prepare(x, mask)
        z = costs(squared_distances(signals), signals.layout.mask, self.degree)
        return signals.layout.restore(_Z_PER_COST * z)

    def optimum(self, x: Tensor, mask: Tensor | None = None) -> Graph:
        """The graph that endless untrained layers would reach."""
        return solve(self.distances(x, mask), mask)

    def _options(self) -> dict[str, Any]:
        names = ("num_layers", "degree", "regularizer", "shared", "tol")
        return {name: getattr(self, name) for name in names} | super()._options()

    def _unroll(
        self, z: Tensor, mask: Tensor | None, num_signals: int, layout: Layout
    ) -> Iterator[Callable[[], Graph]]:
        z = (_Z_PER_COST * costs(z, mask, self.degree)).to(working_dtype(layout))
        problem = make_problem(z, mask)
        schedule, state = self.schedule(problem), zero_state(problem)
        layer = _compiled_step() if self.compile_layers else step
        for index in range(self.num_layers):
            state = layer(problem, state, schedule[0 if self.shared else index], self.regularizer)
            yield partial(self._graph, problem, state, index + 1, layout)

    def _graph(self, problem: Problem, state: ADMMState, layers: int, layout: Layout) -> Graph:
        with torch.no_grad():
            ones = torch.ones_like(problem.balance)
            residual = graph_residual(problem, state, ones, ones, ones)
        iterations = torch.full_like(residual, layers, dtype=torch.long)
        weights = state.w[:, : layout.nodes, : layout.nodes]
        return Graph(**layout.fields(weights, residual <= self.tol, iterations, residual))


@cache
def _compiled_step() -> Callable[..., ADMMState]:
    return torch.compile(step)
