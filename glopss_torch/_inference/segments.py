"""The graph of any set of blocks of a table, from sums that are taken once for each block."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from .._estimators.glopss import GLOPSS
from .._graph import Graph

_LEAST_COMMON = 3  # observations of a pair, under which its correlation is that of the whole


class Moments(NamedTuple):
    """Sums over the observations that a pair has in common, `[sets, nodes, nodes]`.

    With no gaps, all but the products are the same along a row, and have an axis of 1 there.
    """

    counts: Tensor
    sums: Tensor  # of the row's node
    squares: Tensor
    products: Tensor

    def of_sets(self, members: Tensor) -> "Moments":
        """From those of blocks. `members` is 1 where a set has a block, `[sets, blocks]`."""
        return Moments._make(
            (members @ part.flatten(1)).unflatten(1, part.shape[1:]) for part in self
        )

    def correlations(self, otherwise: Tensor | float = 0.0) -> Tensor:
        """`otherwise` stands in where a pair has too little in common, or a node is constant."""
        counts = self.counts.clamp_min(1)
        variances = self.squares - self.sums.square() / counts
        varies = variances > 1e-9 * self.squares
        scale = variances.where(varies, 1.0).rsqrt()
        correlation = (self.products - self.sums * self.sums.mT / counts) * (scale * scale.mT)
        return correlation.where(varies & varies.mT & (self.counts >= _LEAST_COMMON), otherwise)


def block_moments(blocks: list[Tensor]) -> Moments:
    """Each block is `[nodes, observations]`, with NaN in gaps."""
    has_gaps = any(bool(block.isnan().any()) for block in blocks)
    parts = []
    for block in blocks:
        values = block.nan_to_num()
        seen = (~block.isnan()).to(block) if has_gaps else torch.ones_like(block[:1])
        moments = Moments(
            counts=seen @ seen.T,
            sums=values @ seen.T,
            squares=values.square() @ seen.T,
            products=values @ values.T,
        )
        parts.append(moments)
    return Moments._make(torch.stack(field) for field in zip(*parts, strict=True))


def graphs_of_correlations(correlations: Tensor) -> Graph:
    """What `GLOPSS` gives for standardized signals that have them, `[..., nodes, nodes]`."""
    z = (2 - correlations - correlations.mT).clamp_min_(0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "a graph has mean degree")  # of a few tied observations
        return GLOPSS(metric="precomputed", tol=1e-4)(z)
