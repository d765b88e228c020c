"""Two trained networks behind one name: one for smooth signals, and one for real tables."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from .._core.checks import check_choice, check_count
from .._core.layout import Layout
from .._graph import Graph
from .._networks.decisions import general_edges, likeliest
from .._networks.frozen import costs, nearest_distances, outliers
from .._networks.general import GeneralNetwork
from .._networks.general_inputs import NUM_INPUTS, Summary, general_features, summarise
from .._networks.losses import undirected
from .._networks.pair_space import PairSpace
from .._networks.smooth import MAX_COST, SmoothNetwork
from .._signals.dependence import evidence
from .._signals.prepare import Signals, common_observations
from ..preprocessing import normal_scores
from .pairs import Pairs
from .trainable import Pretrained, layer_distances, working_dtype

MAX_TABLE_NODES = 1000  # with `inputs="table"`; such a table takes about 2 GB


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


class _TableGraph(NeuralGraph):
    """That of the general weights, whose edge lists show the probability."""

    _columns = ("probability", "frequency")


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
        >>> NeuralGLOPSS.from_pretrained()(torch.randn(12, 40)).probability.shape
        torch.Size([12, 12])
    """

    _shipped: ClassVar[dict[str | None, str]] = {None: "neural.pt", "general": "general.pt"}
    _structural = ("num_layers", "channels", "inputs")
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
        check_count("num_layers", num_layers)
        check_count("channels", channels)
        check_choice("inputs", inputs, _KINDS)
        self.num_layers = int(num_layers)
        self.channels = int(channels)
        self.inputs = inputs
        for name, module in _KINDS[inputs].modules(num_layers, channels).items():
            self.add_module(name, module)
        self._note_drawn_weights()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"inputs": "distances"} | state)

    def _options(self) -> dict[str, Any]:
        options: dict[str, Any] = {"num_layers": self.num_layers, "channels": self.channels}
        if self.inputs == "table":
            options["inputs"] = "table"
        return options | self._input_options()

    def _run(self, signals: Signals, every_layer: bool) -> list[Graph]:
        return _KINDS[self.inputs](self).graphs(signals.double(), every_layer)

    def _graphs(self, tables: Sequence[Tensor], known: dict[str, Pairs]) -> list[Graph]:
        lengths = {table.shape[1] for table in tables}
        if self.inputs != "table" or known or len(lengths) < 2:
            return super()._graphs(tables, known)
        prepared = [self._prepare(table, None).double() for table in tables]
        return _ForTables(self).graphs_of_any_lengths(prepared)

    def _truth_loss(self, graph: Graph, truth: Tensor) -> Tensor:
        assert isinstance(graph, NeuralGraph)
        return _KINDS[self.inputs].loss(graph, undirected(truth))


class _ForSmoothSignals:
    """`NeuralGLOPSS(inputs="distances")`."""

    def __init__(self, estimator: NeuralGLOPSS) -> None:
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
        space = PairSpace(cost.to(working_dtype(layout, z.device)), mask)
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


class _ForTables:
    """`NeuralGLOPSS(inputs="table")`."""

    def __init__(self, estimator: NeuralGLOPSS) -> None:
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
        is_dependent = evidence(signals.x).passes.any((1, 2))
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
        is_dependent = torch.cat([evidence(table.x).passes.any((1, 2)) for table in tables])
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
        space = PairSpace(varies.to(working_dtype(layout, varies.device)), varies)
        if summary is None:
            features = space.real.repeat(1, 1, NUM_INPUTS)
        else:
            features = general_features(summary, space).to(space.grid)
        edges = self.network.probabilities(features, space)
        graphs: list[Graph] = []
        for depth, before, after in wanted_layers(edges, every_layer):
            probability = space.matrices(after)[:, 0]
            weights = probability * general_edges(probability, is_dependent)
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


_KINDS: dict[str, Any] = {"distances": _ForSmoothSignals, "table": _ForTables}


def _padded_scores(x: Tensor, least_nodes: int) -> Tensor:
    return normal_scores(nn.functional.pad(x, (0, 0, 0, max(0, least_nodes - x.shape[1]))))


def _varies(scores: Tensor) -> Tensor:
    return scores.nan_to_num().ne(0).any(-1)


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
