"""What `--method auto` runs."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from .._estimator.base import Estimator, graphs_of
from .._estimator.pairs import Pairs
from .._glopss.estimator import GLOPSS
from .._glopss.method import solver_for_one_call
from .._graph import Graph
from .._signals.prepare import Signals
from ..preprocessing import innovations, normal_scores
from .general.estimator import MAX_TABLE_NODES
from .neural import NeuralGLOPSS


class Automatic(Estimator):
    """The general weights, and past their size `GLOPSS` on prepared signals."""

    def __init__(self) -> None:
        super().__init__(nan_policy="omit")
        self.general = NeuralGLOPSS.from_pretrained("general")

    def _estimate(self, signals: Signals) -> Graph:
        layout = signals.layout
        x = signals.given
        if layout.nodes <= MAX_TABLE_NODES:
            return self.general(x, layout.given_mask)
        warnings.warn(
            f"over {MAX_TABLE_NODES:,} nodes are too many for the general weights, so GLOPSS ran. "
            "It has no probabilities, and every node now gets edges, related or not; "
            "--method table leaves unrelated nodes alone",
            stacklevel=2,
        )
        levels = normal_scores(x)
        prepared = torch.cat([levels, normal_scores(innovations(levels))], -1)
        # Under this metric a constant node, whose scores are zero, gets no edge.
        solver = solver_for_one_call(layout.graphs * layout.nodes**2)
        estimator = GLOPSS(metric="cosine", solver=solver, nan_policy="omit")
        return estimator(prepared, layout.given_mask)

    def _graphs(self, tables: Sequence[Tensor], known: dict[str, Pairs]) -> list[Graph]:
        if known or max(map(len, tables)) > MAX_TABLE_NODES:
            return super()._graphs(tables, known)
        return graphs_of(self.general, tables)
