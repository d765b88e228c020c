"""Two trained networks behind one name: one for smooth signals, and one for real tables."""

from collections.abc import Sequence
from typing import Any, ClassVar

from torch import Tensor

from .._core.options import Option, one_of
from .._estimator.base import INPUT_OPTIONS
from .._estimator.losses import undirected
from .._estimator.pairs import Pairs
from .._graph import Graph
from .._signals.prepare import Signals
from .base import SIZE_OPTIONS, NeuralGraph, Pretrained
from .general.estimator import GeneralEstimator
from .smooth.estimator import SmoothEstimator

_KINDS: dict[str, Any] = {"distances": SmoothEstimator, "table": GeneralEstimator}


class NeuralGLOPSS(Pretrained):
    """Find edges with a trained network, and nothing to tune.

    `from_pretrained("general")` is for real tables whose linked nodes move together. It takes gaps,
    ignores units, and may return no edge. An edge's weight is its probability. It takes up to 1,000
    nodes, and has no gradient in `x`, as it works on ranks. `TableGLOPSS` also finds negative and
    delayed links.

    `from_pretrained()` is for the paper's smooth signals. In each layer a permutation-equivariant
    network corrects the distances, the paper's iterations run on them, and the network scores
    every pair from the result. Its weights are relative: degrees are near 1.

    Both keep the pairs that maximise the expected F-score.

    Args:
        num_layers: The number of such layers.
        channels: The features of each pair.
        inputs: `"distances"` is the network for smooth signals, and `"table"` the general one.
        standardize, nan_policy: As in `Estimator`.

    Example:
        >>> import torch
        >>> NeuralGLOPSS.from_pretrained()(torch.randn(12, 40)).probability.shape
        torch.Size([12, 12])
    """

    _shipped: ClassVar[dict[str | None, str]] = {None: "neural.pt", "general": "general.pt"}
    _declared: ClassVar[dict[str, Option]] = {
        **SIZE_OPTIONS,
        "inputs": Option(one_of(*_KINDS), usual="distances", fixed=True),
        **INPUT_OPTIONS,
    }
    _bytes_per_pair = 1500

    def __init__(
        self,
        num_layers: int = 6,
        *,
        channels: int = 32,
        inputs: str = "distances",
        standardize: bool = False,
        nan_policy: str = "raise",
    ) -> None:
        super().__init__(standardize=standardize, nan_policy=nan_policy)
        self.num_layers = num_layers
        self.channels = channels
        self.inputs = inputs
        for name, module in _KINDS[inputs].modules(num_layers, channels).items():
            self.add_module(name, module)
        self._note_drawn_weights()

    def _run(self, signals: Signals, every_layer: bool) -> list[Graph]:
        return _KINDS[self.inputs](self).graphs(signals.double(), every_layer)

    def _graphs(self, tables: Sequence[Tensor], known: dict[str, Pairs]) -> list[Graph]:
        lengths = {table.shape[1] for table in tables}
        if self.inputs != "table" or known or len(lengths) < 2:
            return super()._graphs(tables, known)
        prepared = [self._prepare(table, None).double() for table in tables]
        return GeneralEstimator(self).graphs_of_any_lengths(prepared)

    def _truth_loss(self, graph: Graph, truth: Tensor) -> Tensor:
        assert isinstance(graph, NeuralGraph)
        return _KINDS[self.inputs].loss(graph, undirected(truth))
