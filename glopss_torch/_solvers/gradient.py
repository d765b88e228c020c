"""The backward pass of every Newton solver: weights → costs → distances → signals."""

import torch
from torch import Tensor

from .._signals.distances import pair_gradient
from .implicit import cost_gradient
from .problem import Settings


def backward(
    grad_weight: Tensor,
    grad_log_scale: Tensor,
    x: Tensor,
    weight: Tensor,
    log_scale: Tensor,
    pairs: Tensor,
    owner: Tensor,
    cost: Tensor,
    nearest: Tensor,
    slope: Tensor,
    settings: Settings,
) -> tuple[Tensor, Tensor]:
    """The gradients in `x` and in the logarithm of each graph's scale."""
    grad_cost = cost_gradient(pairs, weight, grad_weight, owner, settings.single)
    grad_log_scale = grad_log_scale.index_add(0, owner[pairs[0]], grad_cost * cost)
    # A distance acts through its own edge, and through the scale if it is one of the nearest.
    i, j = torch.cat([pairs, nearest], 1)
    grad_cost = torch.cat([grad_cost, grad_log_scale[owner[nearest[0]]] * slope])
    grad_z, rows = grad_cost * log_scale.exp()[owner[i]], x.flatten(0, -2)
    if settings.precomputed:
        entries = torch.cat([i, j]), torch.cat([j, i]) % max(x.shape[-1], 1)
        grad_x = torch.zeros_like(rows).index_put_(entries, (grad_z / 2).to(x).repeat(2), True)
    else:
        grad_x = pair_gradient(rows.to(grad_z), i, j, grad_z, settings.has_gaps).to(x)
    return grad_x.view_as(x), grad_log_scale
