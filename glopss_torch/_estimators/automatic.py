"""What `--method auto` runs."""

import torch

from .._graph import Graph
from .._signals.prepare import Signals
from ..preprocessing import innovations, normal_scores
from .base import Estimator
from .glopss import GLOPSS
from .neural import MAX_TABLE_NODES, NeuralGLOPSS


class Automatic(Estimator):
    """The general weights, and past their size `GLOPSS` on prepared signals."""

    def __init__(self) -> None:
        super().__init__(nan_policy="omit")
        self.general = NeuralGLOPSS.from_pretrained("general")

    def _estimate(self, signals: Signals) -> Graph:
        x, layout, _ = signals
        x, mask = (
            layout.unflatten(x),
            None if layout.mask is None else layout.unflatten(layout.mask),
        )
        if layout.nodes <= MAX_TABLE_NODES:
            return self.general(x, mask)
        levels = normal_scores(x)
        prepared = torch.cat([levels, normal_scores(innovations(levels))], -1)
        # Under this metric a constant node, whose scores are zero, gets no edge.
        return GLOPSS(metric="cosine", nan_policy="omit")(prepared, mask)
