"""From a table to its graph, by the general weights."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from ..._core.layout import Layout
from ..._graph import Graph
from ..._signals.dependence import evidence
from ..._signals.prepare import Signals
from ...preprocessing import normal_scores
from ...unrolling._layered import working_dtype
from ..base import NeuralGraph, Pretrained, layer_status, nodes_in_each, wanted_layers
from ..decisions import general_edges
from ..pair_space import PairSpace
from .inputs import NUM_INPUTS, Summary, general_features, summarise
from .network import GeneralNetwork

MAX_TABLE_NODES = 1000  # such a table takes about 2 GB
_LEAST_EXCESS = 3.0  # standard deviations of the sum of all squared correlations, on white noise


class _TableGraph(NeuralGraph):
    """A `NeuralGraph` whose edge list has a column for the probability."""

    _columns = ("probability", "frequency")


class GeneralEstimator:
    """`NeuralGLOPSS(inputs="table")`."""

    def __init__(self, estimator: Pretrained) -> None:
        self.estimator = estimator
        self.network: Any = estimator.network

    @staticmethod
    def modules(num_layers: int, channels: int) -> dict[str, nn.Module]:
        return {"network": GeneralNetwork(num_layers, channels)}

    def graphs(self, signals: Signals, every_layer: bool) -> list[Graph]:
        self._check(signals)
        # The layers need two nodes. Those added, padding and constant nodes all have zero scores.
        scores = _padded_scores(signals.x, 2)
        summary = summarise(scores) if len(scores) else None
        is_dependent = evidence(signals.x).is_dependent
        return self._from_summary(
            summary, _varies(scores), is_dependent, signals.layout, every_layer
        )

    def graphs_of_any_lengths(self, tables: list[Signals]) -> list[Graph]:
        """Only the summary of a table depends on its length, so all the rest is one batch."""
        sizes = [table.layout.nodes for table in tables]
        nodes = max(2, *sizes)
        first = tables[0]
        mask = torch.arange(nodes, device=first.x.device) < first.x.new_tensor(sizes)[:, None]
        layout = Layout(shape=(len(tables), nodes), dtype=first.layout.dtype, mask=mask)
        self._check(Signals(first.x.new_empty(*layout.shape, 0), layout, has_gaps=False))
        scores = [_padded_scores(table.x, nodes) for table in tables]
        summary = tree_map(lambda *parts: torch.cat(parts), *map(summarise, scores))
        varies = torch.cat([_varies(table) for table in scores])
        is_dependent = torch.cat([evidence(table.x).is_dependent for table in tables])
        (graph,) = self._from_summary(summary, varies, is_dependent, layout, every_layer=False)
        return graph.unbind()

    def _check(self, signals: Signals) -> None:
        if signals.layout.nodes > MAX_TABLE_NODES:
            raise ValueError(
                f"these weights take up to {MAX_TABLE_NODES:,} nodes, not "
                f"{signals.layout.nodes:,}; use TableGLOPSS, or use GLOPSS on signals from "
                "glopss_torch.preprocessing"
            )
        self.estimator._check_fits(signals, kept_by_layer=0.3)

    def _from_summary(
        self,
        summary: Summary | None,
        varies: Tensor,
        is_dependent: Tensor,
        layout: Layout,
        every_layer: bool,
    ) -> list[Graph]:
        """There is no summary of a batch of no graphs."""
        space = PairSpace(varies.to(working_dtype(layout)), varies)
        if summary is None:
            features = space.real.repeat(1, 1, NUM_INPUTS)
            is_correlated = is_dependent
        else:
            features = general_features(summary, space).to(space.grid)
            is_correlated = _exceeds_white_noise(summary, space.counts)
        edges = self.network.probabilities(features, space)
        graphs: list[Graph] = []
        for depth, before, after in wanted_layers(edges, every_layer):
            probability = space.matrices(after)[:, 0]
            weights = probability * general_edges(probability, is_dependent, is_correlated)
            graph = _TableGraph(
                layout.restore_matrix(weights),
                probability=layout.restore_matrix(probability),
                **layer_status(layout, depth, space.matrices(before)[:, 0], probability),
            )
            graphs.append(graph)
        return graphs

    @staticmethod
    def loss(graph: NeuralGraph, truth: Tensor) -> Tensor:
        return GeneralNetwork.loss(graph.probability, truth, nodes_in_each(graph))


def _exceeds_white_noise(summary: Summary, num_nodes: Tensor) -> Tensor:
    """Whether all the correlations together are larger than those of white noise, `[graphs]`."""
    z = summary.uncentred * (summary.length - 1).sqrt()
    z.diagonal(0, 1, 2).zero_()
    pairs = (num_nodes * (num_nodes - 1)).view(-1)
    return z.square().sum((1, 2)) - pairs > _LEAST_EXCESS * 2 * pairs.sqrt()


def _padded_scores(x: Tensor, least_nodes: int) -> Tensor:
    return normal_scores(nn.functional.pad(x, (0, 0, 0, max(0, least_nodes - x.shape[1]))))


def _varies(scores: Tensor) -> Tensor:
    return scores.nan_to_num().ne(0).any(-1)
