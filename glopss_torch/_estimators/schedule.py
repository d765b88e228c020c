"""Learnable steps and penalties for the paper's iterations."""

import torch
from torch import nn

from .._solvers.admm_step import Problem, Settings, automatic_settings, count, typical_dual
from .base import positive

# The largest logarithm of each factor, in the order of `Settings`. The step on w has the most
# room: its bound is for the complete graph, and a sparse one allows far more.
_LIMITS = (4.0, 1.0, 1.0, 1.0, 4.0, 3.0, 3.0, 3.0)
_USUAL_NODES, _USUAL_DUAL = 25.0, 1.5


class Schedule(nn.Module):
    """For each layer, factors on the automatic settings. Untrained, they are all 1.

    A factor's logarithm is linear in the logarithms of the node count and of the typical λ,
    which is what lets one set of weights serve every size and kind of signal.
    """

    def __init__(self, num_layers: int) -> None:
        super().__init__()
        self.log_factors = nn.Parameter(torch.zeros(num_layers, len(Settings._fields), 3))

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.log_factors)

    def forward(self, problem: Problem) -> list[Settings]:
        ones = torch.ones_like(problem.balance)
        automatic = torch.stack(automatic_settings(problem, ones, ones, ones))
        size, dual = count(problem) / _USUAL_NODES, typical_dual(problem, ones, ones, ones)
        features = torch.stack([ones, size.log(), (dual / _USUAL_DUAL).log()])
        limits = ones.new_tensor(_LIMITS)[:, None]
        factors = positive(self.log_factors.to(ones) @ features, limits)
        return [Settings(*layer) for layer in automatic * factors]
