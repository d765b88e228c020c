"""The backward pass of every Newton solver: weights → costs → distances → signals."""

import torch
from torch import Tensor

from .._signals.distances import pair_distances, pair_gradient
from . import implicit
from .compiled import kernel
from .known import ends_of, named_pairs
from .problem import Edges, Inputs, Settings


def backward(
    grad_weight: Tensor, grad_log_scale: Tensor, inputs: Inputs, found: Edges, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients in `x`, in the logarithm of each graph's scale, and in the prior's factors."""
    x, owner, rows = inputs.x, found.owner, inputs.x.flatten(0, -2)
    settings = settings.resolved(x)
    solver = kernel() if settings.solver == "compiled" else implicit
    pairs, weight, cost = found.pairs, found.weight, found.cost
    if not (real := weight > 0).all():  # the padding of `vmap`
        pairs, weight, cost, grad_weight = (
            pairs[:, real],
            weight[real],
            cost[real],
            grad_weight[real],
        )
    grad_cost = solver.cost_gradient(pairs, weight, grad_weight, owner, settings.single)
    grad_log_scale = grad_log_scale.index_add(0, _of(owner, pairs[0]), grad_cost * cost)

    # A distance acts through its own edge, and through the scale if it is one of the nearest.
    i, j = ends = torch.cat([pairs, found.nearest], 1)
    through_scale = _of(_of(grad_log_scale, owner), found.nearest[0]) * found.slope
    grad_z = torch.cat([grad_cost, through_scale]) * _of(_of(found.log_scale.exp(), owner), i)
    grad_factor = grad_z.new_zeros(0)
    if inputs.prior is not None and inputs.prior.shape[1]:
        grad_z, grad_factor = _through_prior(grad_z, ends, inputs, owner, settings)

    if settings.precomputed:
        entries = torch.cat([i, j]), torch.cat([j, i]) % max(x.shape[-1], 1)
        grad_x = torch.zeros_like(rows).index_put_(entries, (grad_z / 2).to(x).repeat(2), True)
    elif solver is implicit or settings.has_gaps:
        moderate = x.dtype == torch.float32 and bool((found.log_scale.abs() < 40).all())
        rows, grad_z = (rows, grad_z.float()) if moderate else (rows.to(grad_z), grad_z)
        grad_x = pair_gradient(rows, i, j, grad_z, settings.has_gaps)
    else:
        grad_x = solver.signal_gradient(rows, ends, grad_z)
    return grad_x.to(x).contiguous().view(x.shape), grad_log_scale, grad_factor


def _of(values: Tensor, index: Tensor) -> Tensor:
    return values.index_select(0, index)


def _through_prior(
    grad: Tensor, ends: Tensor, inputs: Inputs, owner: Tensor, settings: Settings
) -> tuple[Tensor, Tensor]:
    """From the gradient in the reduced distances, those in the plain ones and in the factors."""
    assert inputs.prior is not None
    assert inputs.prior_factor is not None
    named, rows = named_pairs("prior", inputs.prior, inputs.mask, owner), inputs.x.flatten(0, -2)
    keys = ends.amin(0) * len(rows) + ends.amax(0)
    place = torch.searchsorted(named.keys, keys).clamp_max_(len(named.keys) - 1)
    is_prior = named.keys[place] == keys
    total = grad.new_zeros(len(named.keys)).index_add_(0, place, grad * is_prior)
    i, j = ends_of(named.keys, len(rows))
    if settings.precomputed:
        z = rows[i, j % rows.shape[1]]
    else:
        z = pair_distances(rows.to(grad), i, j, settings.has_gaps)
    grad_factor = ((total * z).where(total != 0, 0.0) / named.place.bincount())[named.place]
    return grad * named.mean(inputs.prior_factor)[place].where(is_prior, 1.0), grad_factor
