"""The paper's problem, solved to tolerance."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._core.checks import check_fits, check_positive
from .._core.precision import widest
from .._graph import Graph
from .._signals.distances import distinct_distances, squared_distances
from .._signals.prepare import Signals
from .._solve import Penalties, graph_fields, iterate, reduced
from .._solvers.admm import ADMMOptions
from .._solvers.admm.solve import BYTES_PER_PAIR
from .._solvers.exact import Method, optimum
from .._solvers.problem import Edges, Inputs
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

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Graph:
        if self._method.iterative:
            return super().forward(x, mask)
        return Graph(
            **self._solve(self._prepare(x, mask), None)[1]
        )  # by an operator that tracers can follow

    def reset_parameters(self) -> None:
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def _options(self) -> dict[str, Any]:
        method = {name: value for name, value in vars(self._method).items() if value is not None}
        return self._given | method | self._input_options()

    def _estimate(self, signals: Signals) -> Graph:
        layout = signals.layout
        if self._method.iterative and layout.nodes > 1 and layout.graphs:
            return self._iterate(signals)
        return Graph(**self._solve(signals, None)[1])

    def _edges(self, x: Tensor, batch: Tensor) -> tuple[Tensor, Tensor]:
        hooked = self._forward_hooks or self._forward_pre_hooks
        if self._method.iterative or hooked or type(self).forward is not GLOPSS.forward:
            return super()._edges(x, batch)
        return self._solve(self._prepare(x, None), batch)[1]["adjacency"].both_directions()

    def _solve(self, signals: Signals, batch: Tensor | None) -> tuple[Edges, dict[str, Any]]:
        """The optimum by Newton's method, and the arguments of its `Graph`."""
        x, layout, has_gaps = signals
        log_factor, gain = reduced(self._penalties(x), x) if self._raw else (None, 1.0)
        if self.log_density is not None:
            log_density = self.log_density.to(x.device, widest(x.device))
            log_factor = -positive(log_density, _LOG_LIMIT).log().view(1)
        settings = self._method.settings(layout.dtype, not self._raw, self.degree, False, has_gaps)
        found = optimum(Inputs(layout.unflatten(x), layout.mask, batch, log_factor), settings)
        return found, graph_fields(found, gain, layout, settings.tol)

    def _iterate(self, signals: Signals) -> Graph:
        x, layout, _ = signals
        check_fits(len(x), layout.nodes, BYTES_PER_PAIR, x.device)
        z = (squared_distances if self._raw else distinct_distances)(signals.double())
        if not self._raw:  # Newton finds the scale, so that every solver is given the same problem
            scale = self._solve(signals, None)[0].log_scale.exp().to(z)
            z = 4 * z * scale[:, None, None]  # with γ = 1, the cost is z/4
        return Graph(**iterate(z, layout, self._penalties(x), self._method)[1])

    def _penalties(self, x: Tensor) -> Penalties:
        alpha, beta, gamma = (
            float(self._given.get(name, 1)) for name in ("alpha", "beta", "gamma")
        )
        if self.log_penalties is None:
            return alpha, beta, gamma
        factors = positive(self.log_penalties.to(x.device, widest(x.device)), _LOG_LIMIT)
        return alpha * factors[0], beta * factors[1], gamma * factors[2]
