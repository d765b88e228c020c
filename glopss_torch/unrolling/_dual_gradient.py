"""The dual proximal gradient, which gsl-bnn unrolls, with a momentum as in FDPG.

Its state is λ, a value on each node, and w(λ) = [λᵢ + λⱼ − cost]₊ / (2β). With a step τ and a
momentum m, a layer is

    ω = λ + m (λ − λ_before)
    s = ω − τ · degrees of w(ω)
    λ ← (s + √(s² + 4ατ)) / 2

It converges for τ ≤ β / (nodes − 1).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ._frozen import rough_solution
from ._iteration import Problem, ShippedIteration, as_admm_problem, by_graph_and_layer
from ._schedule import NamedSchedule


class DualState(NamedTuple):
    dual: Tensor  # λ, [graphs, nodes, 1]
    before: Tensor  # λ one layer earlier
    beta: Tensor  # of the last layer
    values: dict[str, Tensor]  # each [layers, graphs, 1, 1]


class DualGradient(ShippedIteration):
    """The accelerated dual proximal gradient. Each layer learns its step, its momentum, α and β.

    Args:
        num_layers, warm_start: As in `ADMM`.
    """

    def __init__(self, num_layers: int | None = None, *, warm_start: bool = True) -> None:
        super().__init__(num_layers, warm_start)
        self.schedule = NamedSchedule(num_layers or 1, ("step", "momentum"))

    def start(self, problem: Problem) -> DualState:
        papers = as_admm_problem(problem)
        rough = rough_solution(papers)
        values = self.schedule(papers, rough)
        curvature = (problem.num_nodes - 1) / values.pop("room")
        values["step"] = values["step"] * values["beta"] / curvature
        # A factor on the odds keeps the momentum between 0 and 1. Nesterov's are about these.
        odds = values["momentum"] * curvature.sqrt() / 4
        values["momentum"] = odds / (1 + odds)
        dual = rough.dual if self.warm_start else torch.ones_like(rough.dual)
        return DualState(dual=dual, before=dual, beta=values["beta"][0], values=values)

    def step(self, problem: Problem, state: DualState, layer: int) -> DualState:
        values = {name: by_layer[self._place(layer)] for name, by_layer in state.values.items()}
        ahead = state.dual + values["momentum"] * (state.dual - state.before)
        degrees = _weights(problem, ahead, values["beta"]).sum(-1, keepdim=True)
        moved = ahead - values["step"] * degrees
        dual = (moved + (moved.square() + 4 * values["alpha"] * values["step"]).sqrt()) / 2
        return state._replace(dual=dual, before=state.dual, beta=values["beta"])

    def weights(self, problem: Problem, state: DualState) -> Tensor:
        return _weights(problem, state.dual, state.beta)

    def settings(self, problem: Problem) -> dict[str, Tensor]:
        return by_graph_and_layer(self.start(problem).values)


def _weights(problem: Problem, dual: Tensor, beta: Tensor) -> Tensor:
    return (dual + dual.mT - problem.cost).relu() * problem.pairs / (2 * beta)
