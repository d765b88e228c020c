"""Estimators that have a graph after each of their layers."""

import warnings
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._core.checks import check_fits
from .._core.guard import guarded
from .._core.layout import Layout
from .._core.operators import is_traced
from .._core.parameters import reset_children
from .._core.precision import rounds_products
from .._graph import Graph
from .._signals.distances import distinct_distances
from .._signals.prepare import Signals
from .base import Estimator, takes_tables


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
        per_pair *= working_dtype(layout, x.device).itemsize / 4
        check_fits(len(x), x.shape[1], round(per_pair), x.device, signals=x.shape[2])


class Pretrained(Trainable):
    """A network, whose graphs mean nothing until it is trained or loaded."""

    # The first value of each parameter as it was drawn. None once weights were loaded or trained.
    _drawn: Tensor | None = None

    def mark_as_trained(self) -> None:
        """For a trainer, whose first steps need no warning."""
        self._drawn = None

    def _reset(self) -> None:
        reset_children(self)
        self._note_drawn_weights()

    def _note_drawn_weights(self) -> None:
        self._drawn = self._first_values()

    def _first_values(self) -> Tensor:
        return torch.stack([weight.detach().flatten()[0] for weight in self.parameters()])

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._drawn = None
        super()._load_from_state_dict(*arguments)

    def _prepare(self, x: Tensor, mask: Tensor | None) -> Signals:
        if self._drawn is not None and not self._drawn.is_meta:
            values = self._first_values()
            if not is_traced(values) and torch.equal(values, self._drawn.to(values)):
                name = type(self).__name__
                warnings.warn(
                    f"this {name} has weights that were never trained, so its graph is random; "
                    f"use {name}.from_pretrained()",
                    stacklevel=2,
                )
        return super()._prepare(x, mask)


def working_dtype(layout: Layout, device: torch.device) -> torch.dtype:
    """float32 at least, and float64 where TensorFloat-32 would change the graph."""
    least = torch.float64 if rounds_products(device) else torch.float32
    return torch.promote_types(layout.dtype, least)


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
