"""The backward pass of every Newton solver: weights → costs → distances → signals."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._signals.distances import pair_distances, pair_gradient
from . import implicit
from .known import ends_of, named_pairs
from .numba import kernel
from .problem import Edges, Inputs, Settings, alpha_or_one
from .tensor.pairs import SparsePairs

_FLOAT32_LOG_SCALE = 40  # beyond this, the gradient in a distance leaves float32's range


class Upstream(NamedTuple):
    """The gradients of the loss in the two fields of `Edges` that carry one."""

    weight: Tensor
    log_scale: Tensor


class Gradients(NamedTuple):
    x: Tensor
    log_scale: Tensor  # [graphs]; it is also the gradient in `log_factor`
    prior_factor: Tensor
    distances: Tensor


def backward(upstream: Upstream, inputs: Inputs, found: Edges, settings: Settings) -> Gradients:
    """The gradients in the solver's inputs. Here `in_z` is the loss's gradient in z, and so on."""
    settings = settings.resolved(inputs.x)
    is_edge = found.weight > 0
    if not is_edge.all():  # the padding of `vmap`
        upstream = upstream._replace(weight=upstream.weight[is_edge])
        found = found._replace(
            pairs=found.pairs[:, is_edge], weight=found.weight[is_edge], cost=found.cost[is_edge]
        )
    solver = kernel() if settings.solver == "compiled" else implicit
    alpha = alpha_or_one(found.alpha) if settings.balanced else None
    in_cost = solver.cost_gradient(
        found.pairs, found.weight, upstream.weight, found.owner, settings.single, alpha
    )
    graph_of_edge = _at(found.owner, found.pairs[0])
    in_log_scale = upstream.log_scale.index_add(0, graph_of_edge, in_cost * found.cost)

    # A distance acts through its own edge, and through the scale if it is one of the nearest.
    graph_of_nearest = _at(found.owner, found.nearest[0])
    if settings.balanced:
        through_scale = _at(_through_alphas(in_cost, in_log_scale, found), found.nearest[0])
    else:
        through_scale = _at(in_log_scale, graph_of_nearest)
    through_scale = through_scale * found.slope
    ends = torch.cat([found.pairs, found.nearest], 1)
    scale = _at(found.log_scale.exp(), torch.cat([graph_of_edge, graph_of_nearest]))
    in_z = torch.cat([in_cost, through_scale]) * scale
    in_prior_factor = in_z.new_zeros(0)
    if inputs.allowed is not None and inputs.distances is not None:
        return Gradients(
            x=torch.zeros_like(inputs.x, memory_format=torch.contiguous_format),
            log_scale=in_log_scale,
            prior_factor=in_prior_factor,
            distances=_in_listed(in_z, ends, inputs.allowed, rows=len(found.owner)),
        )
    if inputs.prior is not None and inputs.prior.shape[1]:
        in_z, in_prior_factor = _through_prior(in_z, ends, inputs, found.owner, settings)

    in_rows = _through_distances(in_z, ends, inputs.x.flatten(0, -2), found.log_scale, settings)
    in_x = in_rows.to(inputs.x).contiguous().view(inputs.x.shape)
    return Gradients(
        x=in_x, log_scale=in_log_scale, prior_factor=in_prior_factor, distances=in_z.new_zeros(0)
    )


def _through_alphas(in_cost: Tensor, in_log_scale: Tensor, found: Edges) -> Tensor:
    """The gradient in each node's log q. In a graph with no α of its own, that in the log scale.

    With L the mean of log q over the nodes that have one, log α = log q − L, and the logarithm of
    the scale is a constant less L / 2.
    """
    pairs = SparsePairs(len(found.owner), *found.pairs)
    degrees = pairs.degrees(found.weight).view(-1)
    dual = found.alpha / degrees.where(degrees > 0, 1.0)
    in_log_alpha = -dual * pairs.degrees(in_cost).view(-1)
    has_own = (found.alpha > 0).to(dual)
    count = _at(torch.zeros_like(in_log_scale).index_add_(0, found.owner, has_own), found.owner)
    in_mean = -_at((in_log_scale / 2).index_add(0, found.owner, in_log_alpha), found.owner)
    in_log_q = (in_log_alpha + in_mean / count.clamp_min(1)) * has_own
    return in_log_q.where(count > 0, _at(in_log_scale, found.owner))


def _in_listed(in_z: Tensor, ends: Tensor, listed: Tensor, rows: int) -> Tensor:
    """The gradient in the distances of the `listed` pairs, from that in those of the `ends`."""
    keys = listed[0] * rows + listed[1]
    place = torch.searchsorted(keys, ends.amin(0) * rows + ends.amax(0))
    return in_z.new_zeros(len(keys)).index_add_(0, place.clamp_max_(len(keys) - 1), in_z)


def _at(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]`, which is slower when it is written so."""
    return values.index_select(0, index)


def _through_distances(
    in_z: Tensor, ends: Tensor, rows: Tensor, log_scale: Tensor, settings: Settings
) -> Tensor:
    """The gradient in the rows of `x`, from that in the distances of the pairs `ends`."""
    i, j = ends
    if settings.precomputed:
        entries = torch.cat([i, j]), torch.cat([j, i]) % max(rows.shape[1], 1)
        halves = (in_z / 2).to(rows).repeat(2)
        return torch.zeros_like(rows).index_put_(entries, halves, accumulate=True)
    if settings.solver == "compiled" and not settings.has_gaps:
        return kernel().signal_gradient(rows, ends, in_z)
    if rows.dtype == torch.float32 and bool((log_scale.abs() < _FLOAT32_LOG_SCALE).all()):
        in_z = in_z.float()
    return pair_gradient(rows.to(in_z), i, j, in_z, settings.has_gaps)


def _through_prior(
    in_reduced: Tensor, ends: Tensor, inputs: Inputs, owner: Tensor, settings: Settings
) -> tuple[Tensor, Tensor]:
    """From the gradient in the reduced distances, those in the plain ones and in the factors."""
    assert inputs.prior is not None
    assert inputs.prior_factor is not None
    rows = inputs.x.flatten(0, -2)
    named = named_pairs("prior", inputs.prior, inputs.mask, owner)
    keys = ends.amin(0) * len(rows) + ends.amax(0)
    place = torch.searchsorted(named.keys, keys).clamp_max_(len(named.keys) - 1)
    is_prior = named.keys[place] == keys
    by_pair = in_reduced.new_zeros(len(named.keys)).index_add_(0, place, in_reduced * is_prior)
    i, j = ends_of(named.keys, len(rows))
    if settings.precomputed:
        z = rows[i, j % rows.shape[1]]
    else:
        z = pair_distances(rows.to(in_reduced), i, j, settings.has_gaps)
    in_factor = (by_pair * z).where(by_pair != 0, 0.0) / named.place.bincount()
    factor = named.mean(inputs.prior_factor)[place].where(is_prior, 1.0)
    return in_reduced * factor, in_factor[named.place]
