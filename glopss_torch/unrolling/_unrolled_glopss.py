"""A fixed number of the paper's iterations, with learnable steps and penalties."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import ClassVar

import torch
from torch import Tensor

from .._admm.prox import SHRINK
from .._admm.step import ADMMSettings, ADMMState, step
from .._core.checks import check_count, check_positive
from .._core.options import Option, check_flag, one_of, or_none
from .._estimator.base import INPUT_OPTIONS
from ._admm import ADMM, ScheduledState
from ._iteration import Iteration, Problem, ShippedIteration
from ._scaled import Scaled
from ._schedule import untrained_settings
from ._unrolled import Unrolled


class UnrolledGLOPSS(Unrolled):
    """The paper's iterations as layers. Untrained, it is `solver="admm"` stopped early.

    Each layer learns its four steps, ρ, α, β and γ, and `settings` shows them. Gradients flow
    through the layers. To change the iteration, see `glopss_torch.unrolling`.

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
            follows. None turns all that off. Training for the true graph needs None, and
            `GraphLearner` sets it.
        compile_layers: Run each layer through `torch.compile`. The first call is slow.
        standardize, nan_policy: As in `Estimator`.

    Example:
        >>> UnrolledGLOPSS(num_layers=5)(torch.randn(3, 12, 40)).adjacency.shape
        torch.Size([3, 12, 12])
    """

    _shipped: ClassVar[dict[str | None, str]] = {None: "unrolled.pt"}
    _declared: ClassVar[dict[str, Option]] = {
        "num_layers": Option(check_count),
        "degree": Option(or_none(check_positive), as_float=True),
        "regularizer": Option(one_of(*SHRINK)),
        "shared": Option(fixed=True),
        "warm_start": Option(check_flag),
        "tol": Option(or_none(check_positive), as_float=True),
        **INPUT_OPTIONS,
        "compile_layers": Option(check_flag, usual=False, decides=False, stored=False),
    }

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
        check_count("num_layers", num_layers)
        self.regularizer = regularizer
        self.shared = shared
        self.warm_start = warm_start
        self.compile_layers = compile_layers
        iteration = ADMM(None if shared else num_layers)
        super().__init__(
            iteration,
            int(num_layers),
            degree=degree,
            tol=tol,
            standardize=standardize,
            nan_policy=nan_policy,
        )

    @property
    def iteration(self) -> ADMM:  # type: ignore[override]
        """The `ADMM` that the layers run. It shares this estimator's parameters."""
        return _Layers(self)

    def _hold(self, iteration: Iteration) -> None:
        """Stored weights name the iteration's `schedule` as a part of the estimator itself."""
        assert isinstance(iteration, ADMM)
        self.schedule = iteration.schedule

    def _reset(self) -> None:
        self.schedule.reset_parameters()

    def _stored_weights(self) -> dict[str, Tensor]:
        """Without those of the layers that a lowered `num_layers` has cut off."""
        weights = self.state_dict()
        for name in ("schedule.log_steps", "schedule.log_penalties"):
            weights[name] = weights[name][: self.num_layers]
        return weights

    def _weights(self, problem: Scaled, every_layer: bool) -> list[Tensor]:
        weights = self.iteration(problem.for_layers, self.num_layers, every_layer).weights
        is_stable = self._is_stable(problem, weights[-1])
        if is_stable is None:
            return weights
        self._warn_if_training_is_undone(is_stable)
        # The whole batch runs again, so that no diverged value is left in the backward pass.
        again = _Layers(self, is_stable)(problem.for_layers, self.num_layers, every_layer=False)
        return weights[:-1] + again.weights

    def _is_stable(self, problem: Scaled, last: Tensor) -> Tensor | None:
        """Which graphs keep the trained steps, `[graphs]`. None if all of them do."""
        if not (self.warm_start and self.tol):
            return None
        is_stable = problem.error_bound(problem.with_outliers(last.detach())) < self.tol
        return None if is_stable.all() else is_stable

    def _warn_if_training_is_undone(self, is_stable: Tensor) -> None:
        learns = self.training and torch.is_grad_enabled() and self.schedule.log_steps.requires_grad
        if learns and not is_stable.any() and self.schedule.log_steps.any():
            warnings.warn(
                f"the trained layers end farther than tol={self.tol:g} from the optimum, so the "
                "untrained steps ran in their place and the parameters get no gradient; "
                "to train for the true graph, set tol=None",
                stacklevel=2,
            )

    def _values_by_layer(self, problem: Scaled) -> dict[str, Tensor]:
        seen = problem.for_layers
        last = self.iteration(seen, self.num_layers, every_layer=False).weights[-1]
        return _Layers(self, self._is_stable(problem, last)).settings(seen)


class _Layers(ADMM):
    """The paper's iteration on an estimator's schedule, which only the `trusted` graphs get."""

    def __init__(self, estimator: UnrolledGLOPSS, trusted: Tensor | None = None) -> None:
        num_layers = None if estimator.shared else len(estimator.schedule.log_steps)
        ShippedIteration.__init__(self, num_layers, estimator.warm_start)
        self.regularizer = estimator.regularizer
        self.schedule = estimator.schedule
        self.trusted = trusted
        self.one_step = _compiled_step() if estimator.compile_layers else step

    def start(self, problem: Problem) -> ScheduledState:
        state = super().start(problem)
        if self.trusted is None:
            return state
        untrained = torch.stack(untrained_settings(state.problem))
        mixed = [torch.stack(layer).where(self.trusted, untrained) for layer in state.schedule]
        return state._replace(schedule=[ADMMSettings._make(layer) for layer in mixed])

    def step(self, problem: Problem, state: ScheduledState, layer: int) -> ScheduledState:
        settings = state.schedule[self._place(layer)]
        iterate = self.one_step(state.problem, state.iterate, settings, self.regularizer)
        return state._replace(iterate=iterate)


@cache
def _compiled_step() -> Callable[..., ADMMState]:
    return torch.compile(step)
