"""Around an iteration: the costs' scale, the nodes it is spared, and the bound on its error."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.layout import pair_mask
from ._frozen import costs, outliers
from ._iteration import Problem


class Scaled(NamedTuple):
    """The whole problem in float64, and the part of it that the layers see."""

    cost: Tensor
    pairs: Tensor
    is_far: Tensor  # the outliers, which a few layers would never join, [graphs, nodes]
    for_layers: Problem  # in the working dtype, with the outliers as padding

    def with_outliers(self, w: Tensor) -> Tensor:
        """A far node's optimum is one light edge, to the node j with the least cost − λ_j."""
        w = w.to(self.cost)
        degrees = w.sum(-1)[:, None]
        gap = (self.cost - 1 / degrees.clamp_min(1e-12)).where(degrees > 0, torch.inf)
        least, partner = gap.min(-1, keepdim=True)
        light = self.is_far[..., None] / least.clamp_min(1)
        extra = torch.zeros_like(w).scatter(-1, partner, light)
        return w + (extra + extra.mT)

    def error_bound(self, w: Tensor) -> Tensor:
        """At least ‖w − optimum‖ / ‖w‖, `[graphs]`. The duality gap at λ = 1/degree bounds it."""
        w = w.detach().to(self.cost)
        dual = 1 / w.sum(-1, keepdim=True).clamp_min(1e-12)
        slack = (dual + dual.mT - self.cost.detach()) * self.pairs
        gap = (w - slack.relu() / 2).square() + w * (-slack).relu()
        return (gap.sum((1, 2)) / w.square().sum((1, 2)).clamp_min(1e-12)).sqrt()


def scaled(z: Tensor, mask: Tensor | None, degree: float | None, dtype: torch.dtype) -> Scaled:
    """The problem of squared distances `z`, at the scale that the closed form gives `degree`."""
    cost = costs(z, mask, degree)
    is_far = outliers(cost, mask)
    near_pairs = pair_mask(cost, ~is_far if mask is None else mask & ~is_far)
    return Scaled(
        cost=cost,
        pairs=pair_mask(cost, mask),
        is_far=is_far,
        for_layers=Problem(cost=cost.where(near_pairs, 0.0).to(dtype), pairs=near_pairs),
    )
