"""What `TableGLOPSS` believes of each pair, and how duplicate nodes share it."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..general.inputs import unit_rows

_SAME = 1e-10  # 1 − |correlation| of two nodes that differ only in units, sign and rounding


class Beliefs(NamedTuple):
    """Probabilities, each `[graphs, nodes, nodes]`."""

    edge: Tensor
    direction: Tensor  # that i drives j, given a link
    positive: Tensor  # that the link is positive, in the signals as they were given

    @classmethod
    def joined(cls, batches: Iterable["Beliefs"]) -> "Beliefs":
        """Those of several batches as one."""
        return cls._make(torch.cat(parts) for parts in zip(*batches, strict=True))


class Twins(NamedTuple):
    """Nodes that are the same signal. The network sees only the first of them.

    Otherwise a regression would choose among them by their order.
    """

    first: Tensor  # each node's first twin, or itself, [graphs, nodes]
    sign: Tensor  # of its correlation with that one
    is_first: Tensor  # whether the network sees it: it is the first, and not constant

    def spread(self, beliefs: Beliefs) -> Beliefs:
        """Give each node the beliefs of its first twin, and join the twins for certain."""
        rows = self.first[..., None]
        columns = self.first[:, None]
        edge, direction, positive = (
            matrix.take_along_dim(rows, 1).take_along_dim(columns, 2) for matrix in beliefs
        )
        is_other = ~torch.eye(rows.shape[1], dtype=torch.bool, device=rows.device)
        are_twins = (rows == columns) & is_other
        positive = positive.masked_fill(are_twins, 1.0)
        keeps_sign = self.sign[..., None] == self.sign[:, None]
        return Beliefs(
            edge=edge.masked_fill(are_twins, 1.0),
            direction=direction,
            positive=positive.where(keeps_sign, 1 - positive),
        )


def find_twins(x: Tensor) -> Twins:
    """Among signals, `[graphs, nodes, observations]`, that are NaN in gaps."""
    unit = unit_rows(standardized(x))
    correlation = unit @ unit.mT
    itself = torch.eye(x.shape[1], dtype=torch.bool, device=x.device)
    first = ((correlation.abs() > 1 - _SAME) | itself).byte().argmax(-1)
    nodes = torch.arange(x.shape[1], device=x.device)
    return Twins(
        first=first,
        sign=correlation.gather(-1, first[..., None])[..., 0] >= 0,
        is_first=(first == nodes) & unit.any(-1),
    )


def standardized(x: Tensor) -> Tensor:
    """Each node with a range of 1 and a mean of 0. A constant node is exactly zero. Gaps stay."""
    above_least = x - x.nan_to_num(torch.inf).amin(-1, keepdim=True)
    extent = above_least.nan_to_num().amax(-1, keepdim=True)
    scaled = above_least / extent.where(extent > 0, 1.0)
    return scaled - scaled.nanmean(-1, keepdim=True)
