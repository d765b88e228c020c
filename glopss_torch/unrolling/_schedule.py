"""Learnable values for each layer of an iteration: steps, penalties and momentum.

One set of weights serves every size and kind of signal, because each value is a factor on a safe
default. The factor's logarithm is linear in a few bounded features of a rough solution.
"""

import math

import torch
from torch import Tensor, nn

from .._admm.step import ADMMProblem, ADMMSettings, automatic_settings, count
from .._core.parameters import positive
from ._frozen import Rough

NUM_FEATURES = 5

_LIMITS = ADMMSettings._make([2.0, 1.0, 1.0, 1.0, 4.0, 3.0, 3.0, 3.0])  # of the factors' logarithms
# The features are centred on these.
_USUAL_DUAL = 1.3
_USUAL_MAX_DEGREE = 13.0
_USUAL_SPREAD = 0.18


class Schedule(nn.Module):
    """The settings of the paper's iterations. Untrained, they are the automatic ones.

    The automatic step on w and ρ allow for a node that is joined to all others. By `trust` they
    move to what the busiest node of the rough solution needs.
    """

    def __init__(self, num_layers: int, trust: float = 0.0) -> None:
        super().__init__()
        self.log_steps = nn.Parameter(torch.empty(num_layers, 5, NUM_FEATURES))  # the four τ, and ρ
        self.log_penalties = nn.Parameter(torch.empty(num_layers, 3, NUM_FEATURES))  # α, β and γ
        self.trust = nn.Parameter(torch.empty(()))
        self._first_trust = trust
        self.reset_parameters()

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.log_steps)
        nn.init.zeros_(self.log_penalties)
        nn.init.constant_(self.trust, self._first_trust)

    def forward(self, problem: ADMMProblem, rough: Rough) -> list[ADMMSettings]:
        """The settings of each layer."""
        automatic = untrained_settings(problem)
        gain = room_for_longer_steps(problem, rough, self.trust)
        base = automatic._replace(tau_w=automatic.tau_w * gain, rho=automatic.rho * gain.sqrt())
        log_factors = torch.cat([self.log_steps, self.log_penalties], 1).to(gain)
        limits = gain.new_tensor(_LIMITS)[:, None]
        factors = positive(log_factors @ rough_features(problem, rough), limits)
        return [ADMMSettings._make(layer) for layer in torch.stack(base) * factors]


class NamedSchedule(nn.Module):
    """Named factors for each layer of any iteration, and α and β. Untrained, they are all 1."""

    def __init__(self, num_layers: int, names: tuple[str, ...]) -> None:
        super().__init__()
        self.names = (*names, "alpha", "beta")
        self.log_steps = nn.Parameter(torch.empty(num_layers, len(names), NUM_FEATURES))
        self.log_penalties = nn.Parameter(torch.empty(num_layers, 2, NUM_FEATURES))
        self.trust = nn.Parameter(torch.empty(()))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, problem: ADMMProblem, rough: Rough) -> dict[str, Tensor]:
        """Each factor as `[layers, graphs, 1, 1]`, and the `"room"` for longer steps."""
        room = room_for_longer_steps(problem, rough, self.trust)
        log_factors = torch.cat([self.log_steps, self.log_penalties], 1).to(room)
        factors = positive(log_factors @ rough_features(problem, rough), 3.0)[..., None, None]
        return dict(zip(self.names, factors.unbind(1), strict=True), room=room.view(-1, 1, 1))


def untrained_settings(problem: ADMMProblem) -> ADMMSettings:
    """The automatic settings at α = β = γ = 1, which are stable."""
    ones = torch.ones_like(problem.balance)
    return automatic_settings(problem, alpha=ones, beta=ones, gamma=ones)


def room_for_longer_steps(problem: ADMMProblem, rough: Rough, trust: Tensor) -> Tensor:
    """`[graphs]`: 1 with no `trust`, and at most the nodes over the busiest node's neighbours."""
    return (count(problem) / rough.max_degree) ** (10 * trust.to(rough.max_degree)).tanh()


def rough_features(problem: ADMMProblem, rough: Rough) -> Tensor:
    """`[NUM_FEATURES, graphs]`: a constant, the level and spread of λ, and the largest degree."""
    log_dual = rough.dual[..., 0].log()
    mean = log_dual.sum(1) / count(problem)
    variance = ((log_dual - mean[:, None]) * problem.nodes).square().sum(1) / count(problem)
    level = 1.5 * ((mean - math.log(_USUAL_DUAL)) / 1.5).tanh()
    spread = (3 * ((variance + 1e-4).sqrt() - _USUAL_SPREAD)).tanh()
    busiest = (rough.max_degree / _USUAL_MAX_DEGREE).log().tanh()
    return torch.stack([torch.ones_like(level), level, level.square(), spread, busiest])
