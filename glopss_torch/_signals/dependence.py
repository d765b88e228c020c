"""Whether a table's nodes depend on one another by more than chance.

There is one measure, and two ways to tell what chance gives. The general weights were released with
the quick one, which takes the rows to be independent. `diagnose` allows for memory.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_SHIFTS = 30
_HELD = 2**22  # values of shifted copies
MAX_NODES = 2000  # whose shifts are drawn
_CERTAIN = 7.0  # standard errors of one correlation, far beyond anything that chance gives
_LEAST_EXCESS = 3.0  # standard deviations, in the quick test


class Dependence(NamedTuple):
    """Of the correlations in standard errors, over all ordered pairs. Each is one per table."""

    largest: Tensor
    sum_of_squares: Tensor
    total: Tensor


_LEAST_EXCESSES = (4.0, 3.0, 2.8)  # of each of those over shifted copies, in standard deviations


def dependence(correlation: Tensor, length: Tensor | int) -> Dependence:
    """From correlations, `[..., nodes, nodes]`, of that many observations."""
    z = correlation * length**0.5
    z.diagonal(0, -2, -1).zero_()
    z = z.flatten(-2)
    return Dependence(largest=z.abs().amax(-1), sum_of_squares=z.square().sum(-1), total=z.sum(-1))


def exceeds_white_noise(correlation: Tensor, length: Tensor, num_nodes: Tensor) -> Tensor:
    """The quick test. `length`, `num_nodes` and the result are `[graphs, 1, 1]`."""
    pairs = num_nodes * (num_nodes - 1)
    squares = dependence(correlation, length - 1).sum_of_squares.view_as(pairs)
    return squares - pairs > _LEAST_EXCESS * 2 * pairs.sqrt()


def is_certainly_dependent(unit: Tensor) -> Tensor:
    """For rows of length 1, `[graphs, nodes, observations]`, a boolean for each graph."""
    return _measured(unit).largest >= _CERTAIN


def exceeds_shifted_copies(unit: Tensor) -> Tensor:
    """Likewise, against copies in which each node is shifted by a random lag of its own."""
    graphs, nodes, length = unit.shape
    generator = torch.Generator().manual_seed(0)
    fractions = torch.rand(_SHIFTS, MAX_NODES, generator=generator, device="cpu")
    lags = (fractions[:, :nodes] * length).long()
    windows = unit.repeat(1, 1, 2).unfold(2, length, 1)
    rows = torch.arange(nodes, device=unit.device)
    at_once = math.ceil(_HELD / (graphs * nodes * max(length, nodes)))
    copies = [torch.stack(_measured(windows[:, rows, part]), -1) for part in lags.split(at_once)]
    by_chance = torch.cat(copies, 1)
    found = torch.stack(_measured(unit), -1)
    excess = (found - by_chance.mean(1)) / by_chance.std(1).clamp_min(1e-9)
    return (excess > excess.new_tensor(_LEAST_EXCESSES)).any(1)


def _measured(unit: Tensor) -> Dependence:
    return dependence(unit @ unit.mT, unit.shape[-1])
