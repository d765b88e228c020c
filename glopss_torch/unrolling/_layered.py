"""Estimators that have a graph after each of their layers."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._core.checks import check_fits
from .._core.guard import guarded
from .._core.layout import Layout
from .._estimator.base import Estimator, takes_tables
from .._graph import Graph
from .._signals.distances import distinct_distances
from .._signals.prepare import Signals


class Trainable(Estimator, ABC):
    """An estimator of a fixed number of layers."""

    _bytes_per_pair: ClassVar[int]  # that one layer needs, in float32
    num_layers: int

    @takes_tables
    def layers(self, x: Tensor, mask: Tensor | None = None) -> list[Graph]:
        """The graph after each layer, for a loss on all of them. The last is `self(x, mask)`."""
        return guarded(lambda x: self._run(self._prepare(x, mask), every_layer=True), x)

    def _estimate(self, signals: Signals) -> Graph:
        return self._run(signals, every_layer=False)[-1]

    @abstractmethod
    def _run(self, signals: Signals, every_layer: bool) -> list[Graph]:
        """The graph after each layer, or a list of the last alone."""

    def _check_fits(self, signals: Signals, kept_by_layer: float = 1.0) -> None:
        """With what autograd keeps of each layer, relative to what one needs to run."""
        x = signals.x
        layout = signals.layout
        inputs = (x, *self.parameters())
        is_tracked = torch.is_grad_enabled() and any(value.requires_grad for value in inputs)
        per_pair = self._bytes_per_pair * (1 + is_tracked * kept_by_layer * self.num_layers)
        per_pair *= working_dtype(layout).itemsize / 4
        check_fits(len(x), x.shape[1], round(per_pair), x.device, signals=x.shape[2])


def working_dtype(layout: Layout) -> torch.dtype:
    """The caller's, and float32 at least."""
    return torch.promote_types(layout.dtype, torch.float32)


class Distances(NamedTuple):
    z: Tensor  # [graphs, nodes, nodes]
    mask: Tensor | None


def layer_distances(signals: Signals) -> Distances:
    """The squared distances. Layers need two nodes, so a smaller graph is replaced by padding."""
    x = signals.x
    layout = signals.layout
    if layout.nodes < 2:
        nothing = x.new_zeros(len(x), 2, 1) + x[..., :0].sum()  # which keeps the gradient's path
        layout = layout._replace(mask=x.new_zeros(len(x), 2, dtype=torch.bool))
        signals = signals._replace(given=layout.unflatten(nothing), layout=layout)
    return Distances(distinct_distances(signals), layout.mask)
