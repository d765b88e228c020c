"""Sparse distances as the solver's input, with the caller's batch and known pairs taken in."""

import torch
from torch import Tensor

from .._exact.known import named_pairs
from .._exact.problem import Inputs
from .._signals.prepare import Listed


def with_listed(inputs: Inputs, listed: Listed) -> Inputs:
    """The inputs with those pairs as the allowed ones, and with any prior in their distances."""
    pairs, distances = listed
    rows = inputs.x.shape[:-1].numel()
    owner = inputs.batch
    if owner is None:
        owner = torch.arange(rows, device=pairs.device) // max(inputs.x.shape[-2], 1)
    else:
        is_within = owner[pairs[0]] == owner[pairs[1]]
        pairs = pairs[:, is_within]
        distances = distances[is_within]
    if inputs.allowed is not None:
        allowed = named_pairs("allowed", inputs.allowed, inputs.mask, owner)
        is_allowed = torch.isin(pairs[0] * rows + pairs[1], allowed.keys)
        pairs = pairs[:, is_allowed]
        distances = distances[is_allowed]
    if inputs.prior is not None and inputs.prior_factor is not None:
        prior = named_pairs("prior", inputs.prior, inputs.mask, owner)
        keys = pairs[0] * rows + pairs[1]
        distances = distances * _factors(keys, prior.keys, prior.mean(inputs.prior_factor))
    return inputs._replace(prior=None, prior_factor=None, allowed=pairs, distances=distances)


def _factors(keys: Tensor, prior_keys: Tensor, factors: Tensor) -> Tensor:
    """For each of the sorted keys, its factor or 1."""
    is_listed = torch.isin(prior_keys, keys)
    place = torch.searchsorted(keys, prior_keys[is_listed])
    return factors.new_ones(len(keys)).index_copy(0, place, factors[is_listed])
