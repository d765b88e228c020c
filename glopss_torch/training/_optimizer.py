"""Adam, with orthogonal steps for a network's matrices."""

import math
from collections.abc import Callable
from typing import Any

import torch

_STEP_SIZE = 0.2  # the root mean square of a step, in learning rates: about that of Adam's
_NOISE_LEVEL = 0.003  # singular values below this fraction of the largest are mostly noise


class OrthogonalAdam(torch.optim.Adam):
    """A matrix moves along its momentum with all singular values made equal, as in Muon.

    That trains the pair network in far fewer steps. `torch.optim.Muon` takes matrices alone, and
    a second optimiser would cost Lightning's automatic optimisation.
    """

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        matrices = [
            (matrix, matrix.detach().clone(), group["lr"])
            for group in self.param_groups
            for matrix in group["params"]
            if matrix.ndim == 2 and min(matrix.shape) > 4  # not the narrow output layers
        ]
        loss = super().step(closure)
        with torch.no_grad():
            for matrix, before, rate in matrices:
                if matrix.grad is not None:
                    momentum = self.state[matrix]["exp_avg"].lerp(matrix.grad, 0.1)
                    u, s, vh = torch.linalg.svd(momentum, full_matrices=False)
                    direction = (u * (s / (s + _NOISE_LEVEL * s[0] + 1e-20))) @ vh
                    length = rate * _STEP_SIZE * math.sqrt(max(matrix.shape))
                    matrix.copy_(before - length * direction)
        return loss
