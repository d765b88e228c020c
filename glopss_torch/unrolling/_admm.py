"""The paper's linearised ADMM. Its equations and its blocks are in `_admm/step.py`."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._admm.prox import SHRINK
from .._admm.step import (
    ADMMProblem,
    ADMMSettings,
    ADMMState,
    Blocks,
    count,
    smoothness,
    step,
    zero_state,
)
from .._core.checks import check_choice
from ._frozen import Rough, rough_solution
from ._iteration import Problem, ShippedIteration, as_admm_problem
from ._schedule import Schedule


class ScheduledState(NamedTuple):
    iterate: ADMMState
    problem: ADMMProblem
    schedule: list[ADMMSettings]


class ADMM(ShippedIteration, Blocks):
    """The paper's iteration, on the same step as `solver="admm"`.

    Each layer learns its four steps, ρ, α, β and γ. To change one block, override `update_w`,
    `update_u`, `update_k`, `update_v` or `update_multipliers`. Each takes the `ADMMState` and a
    context with `problem`, `settings`, `layer`, and the `smoothness` and `degrees` of its w.

    Args:
        num_layers: The layers that get values of their own. None shares one set among any number.
        regularizer: `"column_sparse"`, or `"low_rank"`, which takes an SVD in every layer.
        warm_start: Start from `Problem.rough_dual`, and not from zero.
    """

    def __init__(
        self,
        num_layers: int | None = None,
        *,
        regularizer: str = "column_sparse",
        warm_start: bool = True,
    ) -> None:
        super().__init__(num_layers, warm_start)
        check_choice("regularizer", regularizer, SHRINK)
        self.regularizer = regularizer
        self.schedule = Schedule(num_layers or 1)

    def start(self, problem: Problem) -> ScheduledState:
        papers = as_admm_problem(problem)
        rough = rough_solution(papers)
        iterate = warm_state(papers, rough) if self.warm_start else zero_state(papers)
        return ScheduledState(iterate, problem=papers, schedule=self.schedule(papers, rough))

    def step(self, problem: Problem, state: ScheduledState, layer: int) -> ScheduledState:
        settings = state.schedule[self._place(layer)]
        iterate = step(
            state.problem, state.iterate, settings, self.regularizer, blocks=self, layer=layer
        )
        return state._replace(iterate=iterate)

    def weights(self, problem: Problem, state: ScheduledState) -> Tensor:
        return state.iterate.w

    def settings(self, problem: Problem) -> dict[str, Tensor]:
        by_name = zip(
            ADMMSettings._fields, zip(*self.start(problem).schedule, strict=True), strict=True
        )
        return {name: torch.stack(layers, 1) for name, layers in by_name}

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, regularizer={self.regularizer!r}"


def warm_state(problem: ADMMProblem, rough: Rough) -> ADMMState:
    """The iterate that would be optimal, at α = β = γ = 1, if the rough λ were exact."""
    dual = rough.dual[..., 0]
    zero = zero_state(problem)
    w = (rough.dual + rough.dual.mT - problem.half_z / 2).relu() * problem.pairs / 2
    diagonal_of_k = -smoothness(problem, w) / (2 * count(problem))
    return zero._replace(
        w=w,
        u=problem.nodes / dual,
        k=torch.diag_embed(problem.nodes * diagonal_of_k[:, None]),
        scalar_dual=zero.scalar_dual + 0.5,
        degree_dual=problem.nodes * dual,
    )
