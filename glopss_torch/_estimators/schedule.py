"""Learnable steps and penalties for the paper's iterations."""

import math

import torch
from torch import Tensor, nn

from .._solvers.admm.step import (
    ADMMState,
    Problem,
    Settings,
    automatic_settings,
    count,
    smoothness,
    zero_state,
)
from .base import positive
from .frozen import Rough

_LIMITS = (2.0, 1.0, 1.0, 1.0, 4.0, 3.0, 3.0, 3.0)  # of each factor's logarithm, as in `Settings`
_USUAL_DUAL, _USUAL_MAX_DEGREE, _USUAL_SPREAD = 1.3, 13.0, 0.18
_FEATURES = 5


class Schedule(nn.Module):
    """For each layer, factors on the automatic settings. Untrained, they are all 1.

    Two things let one set of weights serve every size and kind of signal. A factor's logarithm
    is linear in a few bounded features of a rough solution. And the automatic step
    on w and ρ, which allow for a node that is joined to all others, move by `trust` to what the
    busiest node of that solution needs.
    """

    def __init__(self, num_layers: int, trust: float = 0.0) -> None:
        super().__init__()
        self.log_steps = nn.Parameter(torch.empty(num_layers, 5, _FEATURES))  # the four τ, and ρ
        self.log_penalties = nn.Parameter(torch.empty(num_layers, 3, _FEATURES))  # α, β and γ
        self.trust, self._first_trust = nn.Parameter(torch.empty(())), trust
        self.reset_parameters()

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.log_steps)
        nn.init.zeros_(self.log_penalties)
        nn.init.constant_(self.trust, self._first_trust)

    def forward(self, problem: Problem, rough: Rough) -> list[Settings]:
        ones = torch.ones_like(problem.balance)
        logs, max_degree = rough.dual[..., 0].log(), rough.max_degree
        level = logs.sum(1) / count(problem)
        variance = ((logs - level[:, None]) * problem.nodes).square().sum(1) / count(problem)
        spread = (variance + 1e-4).sqrt()
        automatic = automatic_settings(problem, ones, ones, ones)
        gain = (count(problem) / max_degree) ** (10 * self.trust.to(ones)).tanh()
        base = automatic._replace(tau_w=automatic.tau_w * gain, rho=automatic.rho * gain.sqrt())

        level = 1.5 * ((level - math.log(_USUAL_DUAL)) / 1.5).tanh()
        others = torch.stack(
            [3 * (spread - _USUAL_SPREAD), (max_degree / _USUAL_MAX_DEGREE).log()]
        ).tanh()
        features = torch.stack([ones, level, level.square(), *others])
        log_factors = torch.cat([self.log_steps, self.log_penalties], 1).to(ones)
        factors = positive(log_factors @ features, ones.new_tensor(_LIMITS)[:, None])
        return [Settings(*layer) for layer in torch.stack(base) * factors]


def untrained_unless(trusted: Tensor, schedule: list[Settings], problem: Problem) -> list[Settings]:
    """The schedule for the `trusted` graphs, and the automatic settings for the others."""
    ones = torch.ones_like(problem.balance)
    automatic = torch.stack(automatic_settings(problem, ones, ones, ones))
    return [Settings(*torch.stack(layer).where(trusted, automatic)) for layer in schedule]


def warm_state(problem: Problem, rough: Rough) -> ADMMState:
    """The iterate that would be optimal, at α = β = γ = 1, if the rough λ were exact."""
    dual, state = rough.dual[..., 0], zero_state(problem)
    w = (rough.dual + rough.dual.mT - problem.half_z / 2).relu() * problem.pairs / 2
    k = torch.diag_embed(problem.nodes * (-smoothness(problem, w) / (2 * count(problem)))[:, None])
    return ADMMState(
        w, problem.nodes / dual, k, state.v, state.scalar_dual + 0.5, problem.nodes * dual
    )
