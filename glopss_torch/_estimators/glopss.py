"""The paper's problem, solved to tolerance."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import check_positive
from .._distances import squared_distances
from .._graph import Graph
from .._signals import Signals
from .._solvers.admm import ADMMOptions
from .._solvers.degree import (
    DEFAULT_DEGREE,
    closed_form,
    correction,
    neighbours_needed,
    target_degree,
)
from .._solvers.dense import DenseProblem
from .._solvers.exact import Method, Source, dense_problem, solve_penalised, solve_reduced
from .._solvers.neighbours import GappyMetric, Metric, SignalMetric
from .._solvers.sparse import SparseProblem
from .base import Estimator, positive

_LOG_LIMIT = math.log(1e4)  # how far training can move a penalty or the density, as a factor


class GLOPSS(Estimator):
    """Learn the sparse graph on which the signals are smoothest. The gradient is implicit.

    Args:
        degree: The mean number of neighbours to aim for, at any scale of `x`. The default is 6,
            or half of the other nodes if that is less.
        alpha, beta, gamma: Solve the problem of `solve` on raw squared distances instead. Those
            that are left out are 1. They do not go with `degree`.
        learnable: Make the density, or α, β and γ, parameters. Their logarithms, relative to the
            given values, are `log_density` or `log_penalties`.
        solver, regularizer, tol, max_iter, admm: As in `solve`.
        standardize, nan_policy: As in `Estimator`.

    Example:
        >>> x = torch.tensor([[0.0], [1.0], [10.0], [11.0]])
        >>> GLOPSS(degree=1)(x).edge_index.tolist()
        [[0, 1, 2, 3], [1, 0, 3, 2]]
    """

    def __init__(
        self,
        degree: float | None = None,
        *,
        alpha: float | None = None,
        beta: float | None = None,
        gamma: float | None = None,
        learnable: bool = False,
        solver: str = "auto",
        regularizer: str = "low_rank",
        tol: float | None = None,
        max_iter: int | None = None,
        admm: ADMMOptions | None = None,
        standardize: bool = False,
        nan_policy: str = "raise",
    ) -> None:
        super().__init__(standardize=standardize, nan_policy=nan_policy)
        self._method = Method(solver, regularizer, tol, max_iter, admm)
        options = {"degree": degree, "alpha": alpha, "beta": beta, "gamma": gamma}
        self._given = {name: value for name, value in options.items() if value is not None}
        for name, value in self._given.items():
            check_positive(name, value)
            if isinstance(value, Tensor):
                raise TypeError(f"{name} is a tensor; pass a number and learnable=True")
        if degree is not None and len(self._given) > 1:
            raise ValueError(f"{self._given} conflict; pass degree, or alpha, beta and gamma")
        self.degree = degree
        self._raw = degree is None and bool(self._given)
        self.log_penalties = nn.Parameter(torch.zeros(3)) if learnable and self._raw else None
        self.log_density = nn.Parameter(torch.zeros(())) if learnable and not self._raw else None

    def reset_parameters(self) -> None:
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def _options(self) -> dict[str, Any]:
        method = {name: value for name, value in vars(self._method).items() if value is not None}
        return self._given | method | super()._options()

    def _estimate(self, signals: Signals) -> Graph:
        x, layout, has_gaps = signals

        def metric(graph: int, kept: Tensor | None) -> Metric:
            rows = x[graph] if kept is None else x[graph, kept]
            return GappyMetric(rows) if has_gaps else SignalMetric(rows)

        degree = self.degree or DEFAULT_DEGREE
        source = Source(layout, x, lambda: squared_distances(signals), metric, degree)
        if self._raw:
            alpha, beta, gamma = (self._penalty(index, x) for index in range(3))
            optimum, _ = solve_penalised(source, (alpha, beta, gamma), self._method)
        elif self._method.iterative and layout.nodes > 1 and len(x):
            # Newton finds the scale, so that every solver is given the same problem.
            problem = dense_problem(source, self._method.tolerance(layout.dtype), 1000)
            z = problem.z * (4 * self._settle(problem, slice(None)))  # γ = 1: the cost is z/4
            optimum, _ = solve_penalised(source._replace(dense=lambda: z), (1, 1, 1), self._method)
        else:
            optimum = solve_reduced(source, self._settle, self._method)
        return Graph(**layout.fields(*optimum))

    def _penalty(self, index: int, x: Tensor) -> Tensor | float:
        value = float(self._given.get(("alpha", "beta", "gamma")[index], 1))
        if self.log_penalties is None:
            return value
        return value * positive(self.log_penalties[index].to(x), _LOG_LIMIT).expand(len(x), 1, 1)

    def _settle(self, problem: DenseProblem | SparseProblem, graphs: slice) -> Tensor:
        """Solve at the scale that gives the degree, and return that scale."""
        counts = problem.counts
        target = target_degree(self.degree, counts)
        nearest = problem.nearest(neighbours_needed(self.degree, problem.nodes))
        scale = closed_form(nearest, counts, target)
        adjustable = (target < counts - 1).view(-1)

        def mean_degrees(factor: Tensor, some: Tensor | None) -> Tensor:
            problem.solve(scale.detach() * factor, some)
            solved = problem.outcome.residual <= problem.tol
            return problem.mean_degrees().where(solved & adjustable, torch.nan)

        scale = scale * correction(mean_degrees, target)
        if self.log_density is not None:
            scale = scale / positive(self.log_density.to(scale), _LOG_LIMIT)
            problem.solve(scale.detach())
        return scale
