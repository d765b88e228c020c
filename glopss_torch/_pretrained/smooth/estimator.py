"""From smooth signals to their graph, by the network."""

from torch import Tensor, nn

from ..._graph import Graph
from ..._signals.prepare import Signals, common_observations
from ...unrolling._frozen import costs, nearest_distances, outliers
from ...unrolling._layered import layer_distances, working_dtype
from ..base import NeuralGraph, Pretrained, layer_status, wanted_layers
from ..decisions import likeliest
from ..pair_space import PairSpace
from .network import MAX_COST, SmoothNetwork


class SmoothEstimator:
    """`NeuralGLOPSS(inputs="distances")`."""

    def __init__(self, estimator: Pretrained) -> None:
        self.estimator = estimator
        self.network = SmoothNetwork._make(getattr(estimator, n) for n in SmoothNetwork._fields)

    @staticmethod
    def modules(num_layers: int, channels: int) -> dict[str, nn.Module]:
        return SmoothNetwork.untrained(num_layers, channels)._asdict()

    def graphs(self, signals: Signals, every_layer: bool) -> list[Graph]:
        self.estimator._check_fits(signals)
        layout = signals.layout
        z, mask = layer_distances(signals)
        cost = costs(z, mask, None)
        # Training never showed the network a far node, so that keeps its nearest neighbour.
        forced = outliers(cost, mask)[..., None] & (cost == nearest_distances(cost, mask, 1))
        cost = cost.clamp_max(MAX_COST)
        space = PairSpace(cost.to(working_dtype(layout)), mask)
        readings = self.network.readings(z, cost, common_observations(signals), space)
        graphs: list[Graph] = []
        for depth, before, after in wanted_layers(readings, every_layer):
            probability = space.matrices(after.edge)[:, 0]
            total = after.expected.sum((1, 2), keepdim=True).clamp_min(1e-12)
            expected = after.expected * space.counts / total
            kept = likeliest(probability) | forced | forced.mT
            graph = NeuralGraph(
                layout.restore_matrix(expected * kept),
                probability=layout.restore_matrix(probability),
                expected=layout.restore_matrix(expected),
                **layer_status(layout, depth, space.matrices(before.edge)[:, 0], probability),
            )
            graphs.append(graph)
        return graphs

    @staticmethod
    def loss(graph: NeuralGraph, truth: Tensor) -> Tensor:
        return SmoothNetwork.loss(graph.probability, graph._expected, truth)
