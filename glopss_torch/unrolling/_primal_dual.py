"""Primal-dual splitting (Kalofolias 2016), which L2G unrolls.

With B the map from weights to degrees, and steps τ on w and σ on λ, a layer goes forward, backward
and forward again:

    y = w − τ (2βw − Bᵀλ)            s = λ − σ Bw
    p = [y − τ cost]₊                q = (s + √(s² + 4ασ)) / 2
    w ← w − y + p − τ (2βp − Bᵀq)    λ ← λ − s + q − σ Bp

It converges for τ = σ < 1 / (2β + ‖B‖), where ‖B‖² = 2 (nodes − 1).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ._frozen import rough_solution
from ._iteration import Problem, ShippedIteration, as_admm_problem, by_graph_and_layer
from ._schedule import NamedSchedule

_SAFETY = 0.95


class PrimalDualState(NamedTuple):
    w: Tensor
    dual: Tensor  # λ, [graphs, nodes, 1]
    projected: Tensor  # p, which unlike w is never negative
    values: dict[str, Tensor]  # each [layers, graphs, 1, 1]


class PrimalDual(ShippedIteration):
    """Primal-dual splitting. Each layer learns its two steps, α and β.

    Args:
        num_layers, warm_start: As in `ADMM`.
    """

    def __init__(self, num_layers: int | None = None, *, warm_start: bool = True) -> None:
        super().__init__(num_layers, warm_start)
        self.schedule = NamedSchedule(num_layers or 1, ("primal_step", "dual_step"))

    def start(self, problem: Problem) -> PrimalDualState:
        papers = as_admm_problem(problem)
        rough = rough_solution(papers)
        values = self.schedule(papers, rough)
        safe_step = _SAFETY / (2 + (2 * (problem.num_nodes - 1) / values.pop("room")).sqrt())
        for name in ("primal_step", "dual_step"):
            values[name] = values[name] * safe_step
        dual = rough.dual if self.warm_start else torch.zeros_like(rough.dual)
        w = (dual + dual.mT - problem.cost).relu() * problem.pairs / 2
        return PrimalDualState(w=w, dual=dual, projected=w, values=values)

    def step(self, problem: Problem, state: PrimalDualState, layer: int) -> PrimalDualState:
        values = {name: by_layer[self._place(layer)] for name, by_layer in state.values.items()}
        tau = values["primal_step"]
        sigma = values["dual_step"]

        def forward(w: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
            gradient = (2 * values["beta"] * w - (dual + dual.mT)) * problem.pairs
            return w - tau * gradient, dual - sigma * w.sum(-1, keepdim=True)

        y, s = forward(state.w, state.dual)
        p = (y - tau * problem.cost).relu()
        q = (s + (s.square() + 4 * values["alpha"] * sigma).sqrt()) / 2
        p_moved, q_moved = forward(p, q)
        return state._replace(w=state.w - y + p_moved, dual=state.dual - s + q_moved, projected=p)

    def weights(self, problem: Problem, state: PrimalDualState) -> Tensor:
        return state.projected

    def settings(self, problem: Problem) -> dict[str, Tensor]:
        return by_graph_and_layer(self.start(problem).values)
