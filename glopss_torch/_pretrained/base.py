"""What the trained networks share: their base class, their kind of graph, and their status."""

import warnings
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core.checks import check_count
from .._core.layout import Layout
from .._core.operators import is_traced
from .._core.options import Option
from .._core.parameters import reset_children
from .._graph import Graph
from .._signals.prepare import Signals
from ..unrolling._layered import Trainable

SIZE_OPTIONS = dict.fromkeys(("num_layers", "channels"), Option(check_count, fixed=True))


class NeuralGraph(Graph):
    """The `Graph` of `NeuralGLOPSS`.

    Attributes:
        probability: `[..., nodes, nodes]`, that each pair is an edge.
    """

    _fields: ClassVar[dict[str, int]] = Graph._fields | {"probability": 2, "_expected": 2}

    def __init__(
        self, adjacency: Any, *, probability: Tensor, expected: Tensor | None = None, **fields: Any
    ) -> None:
        super().__init__(adjacency, **fields)
        self.probability = probability
        # Every pair's mean weight, before any is cut. Training fits it.
        self._expected = self.adjacency if expected is None else expected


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


def wanted_layers(outputs: Iterable[Any], every_layer: bool) -> list[tuple[int, Any, Any]]:
    """The depth of each layer, or of the last alone, with the outputs before it and after it."""
    layers = [(depth, *pair) for depth, pair in enumerate(pairwise(outputs), 1)]
    return layers if every_layer else layers[-1:]


def layer_status(layout: Layout, depth: int, before: Tensor, after: Tensor) -> dict[str, Any]:
    """The arguments of `Graph`. The residual is by how much a layer changed the probabilities."""
    change = (after - before).abs().sum((1, 2)) / after.sum((1, 2)).clamp_min(1e-12)
    residual = change.detach()
    iterations = torch.full_like(residual, depth, dtype=torch.long)
    return layout.status(iterations, residual, tol=None)


def nodes_in_each(graph: NeuralGraph) -> Tensor:
    """The unmasked nodes of each graph, but at least 1."""
    if graph.mask is None:
        return graph.residual.new_full((), max(graph.probability.shape[-1], 1))
    return graph.mask.sum(-1).clamp_min(1)
