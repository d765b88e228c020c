"""Unrolled iterations with a small network, trained to find true graphs."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from .._core.checks import check_choice, check_count
from .._core.layout import Layout
from .._graph import Graph
from .._signals.prepare import Signals
from .._solvers.admm.step import ADMMState, Problem, make_problem, step, zero_state
from ..preprocessing import normal_scores
from .base import positive
from .frozen import costs, nearest_distances, outliers, rough_solution
from .pair_network import NUM_INPUTS, Block, PairSpace, call, covariance, input_features, misfit
from .schedule import Schedule
from .table_inputs import NUM_INPUTS as NUM_TABLE_INPUTS
from .table_inputs import table_features
from .table_network import TableNetwork
from .trainable import Layer, Trainable, working_dtype

_STEPS_PER_LAYER = 2
_MAX_COST = 1e3  # a pair this far apart is no edge, however much farther it is
_OUTPUTS = 4  # for each pair: the logit, the weight, the distance's correction, and the noise
MAX_TABLE_NODES = 1000  # with `inputs="table"`; such a table takes about 2 GB
# Of an edge from a table. On simulated validation tables it costs under 0.005 of the best F-score,
# and it keeps out chance edges.
_LEAST_PROBABILITY = 0.25
# A short table of noise can look like a weak, dense graph. So a table has no graph unless its
# correlations pass a test, or one pair is sure. On the validation tables that costs no F-score.
_LEAST_DEPENDENCE, _SURE = 3.0, 0.9


class NeuralGraph(Graph):
    """The `Graph` of `NeuralGLOPSS`.

    Attributes:
        probability: `[..., nodes, nodes]`, that each pair is an edge.
    """

    _fields: ClassVar[dict[str, int]] = Graph._fields | {"probability": 2}

    def __init__(
        self, adjacency: Any, *, probability: Tensor, expected: Tensor | None = None, **fields: Any
    ) -> None:
        super().__init__(adjacency, **fields)
        self.probability = probability
        # Every pair's mean weight, before any is cut. Training fits it.
        self._expected = self.adjacency if expected is None else expected


class _TableGraph(NeuralGraph):
    _columns = ("probability",)


class NeuralGLOPSS(Trainable):
    """Find edges with a trained network, and nothing to tune.

    `from_pretrained("general")` is for real tables, as they are: it takes gaps, ignores units, and
    may return no edge. An edge's weight is its probability. It takes up to 1,000 nodes, and has no
    gradient in `x`, as it works on ranks.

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

    _shipped = "neural.pt"
    _named: ClassVar[dict[str, str]] = {"general": "general.pt"}
    inputs = "distances"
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
        self.num_layers, self.channels = int(num_layers), int(channels)
        check_choice("inputs", inputs, ("distances", "table"))
        self.inputs = inputs
        if inputs == "table":
            self.network = TableNetwork(num_layers, channels)
            return
        self.embed = nn.Sequential(
            nn.Linear(NUM_INPUTS, 2 * channels), nn.SiLU(), nn.Linear(2 * channels, channels)
        )
        self.blocks = nn.ModuleList(Block(channels) for _ in range(num_layers))
        self.heads = nn.ModuleList(nn.Linear(channels, _OUTPUTS) for _ in range(num_layers + 1))
        self.schedule = Schedule(num_layers * _STEPS_PER_LAYER, trust=0.5)

    def _reset(self) -> None:
        for module in self.modules():
            if isinstance(module, nn.Linear | nn.LayerNorm | Schedule):
                module.reset_parameters()

    def _options(self) -> dict[str, Any]:
        own: dict[str, Any] = {"num_layers": self.num_layers, "channels": self.channels}
        return own | ({"inputs": "table"} if self.inputs == "table" else {}) | self._input_options()

    def _run(self, signals: Signals) -> Iterator[Layer]:
        return (
            self._read_table(signals.double()) if self.inputs == "table" else super()._run(signals)
        )

    def _read_table(self, signals: Signals) -> Iterator["_TableLayer"]:
        x, layout, _ = signals
        if layout.nodes > MAX_TABLE_NODES:
            raise ValueError(
                f"these weights take up to {MAX_TABLE_NODES:,} nodes, not {layout.nodes:,}; "
                "use GLOPSS on signals from glopss_torch.preprocessing"
            )
        self._check_fits(x, 0.3)
        # The layers need two nodes. Those added, padding and constant nodes all have zero scores.
        x = normal_scores(nn.functional.pad(x, (0, 0, 0, max(0, 2 - layout.nodes))))
        varies = x.nan_to_num().ne(0).any(-1)
        space = PairSpace(
            x.new_empty(*varies.shape, 0, dtype=working_dtype(layout, x.device)), varies
        )
        features = (
            table_features(x, space).to(space.grid)
            if len(x)
            else space.real.repeat(1, 1, NUM_TABLE_INPUTS)
        )
        steps = pairwise(self.network.probabilities(features, space))
        dependent = _dependence(x, space) > _LEAST_DEPENDENCE
        for depth, (before, edge) in enumerate(steps, 1):
            yield _TableLayer(edge, before, dependent, space, depth)

    def _unroll(
        self, z: Tensor, mask: Tensor | None, num_signals: Tensor, layout: Layout
    ) -> Iterator["_Layer"]:
        dtype = working_dtype(layout, z.device)
        cost = costs(z, mask, None)
        # Training never showed the network a far node, so that keeps its nearest neighbour.
        forced = outliers(cost, mask)[..., None] & (cost == nearest_distances(cost, mask, 1))
        cost = cost.clamp_max(_MAX_COST)
        space = PairSpace(cost.to(dtype), mask)
        cov = covariance(z, space)
        h = call(self.embed, input_features(cost, cov, num_signals, space).to(dtype))
        cost, cov = cost.to(dtype), cov.to(dtype)
        problem = make_problem(4 * cost, mask)
        schedule, state = self.schedule(problem, rough_solution(problem)), _warm_state(problem)

        logit, edge, expected, correction, noise = self._read(0, h, space)
        for layer, block in enumerate(self.blocks):
            problem = problem._replace(half_z=2 * cost * correction)
            for index in range(layer * _STEPS_PER_LAYER, (layer + 1) * _STEPS_PER_LAYER):
                state = step(problem, state, schedule[index], "column_sparse")
            dual = state.degree_dual
            slack = dual[:, :, None] + dual[:, None] - cost * correction
            change = misfit(expected, noise, cov, space)
            views = [4 * state.w, slack, 2 * change, change * num_signals.sqrt().to(change) / 2]
            feedback = torch.cat([space.pairs(torch.stack(views, 1).asinh()), logit / 4], -1)
            h = call(block, h, edge, feedback, space)
            before = edge
            logit, edge, expected, correction, noise = self._read(layer + 1, h, space)
            yield _Layer(edge, before, expected, forced, space, layer + 1)

    def _read(self, layer: int, h: Tensor, space: PairSpace) -> tuple[Tensor, ...]:
        """Each pair's logit and probability; as matrices, its mean weight and its distance's
        correction; and each node's noise variance."""
        logit, weight, correction, noise = call(self.heads[layer], h).split(1, -1)
        logit = 15 * (logit / 10 - 0.1).tanh()
        edge = logit.sigmoid() * space.real
        both = torch.cat([edge * positive(weight, 4.0), positive(correction / 2, 2.0)], -1)
        expected, correction = space.matrices(both).unbind(1)
        noise = space.sum(edge * noise) / (1 + space.sum(edge))
        return logit, edge, expected, correction, positive(noise[..., 0].T - 1.5, 5.0)


def _warm_state(problem: Problem) -> ADMMState:
    """Each node solved against its nearest neighbour, which saves the first several iterations."""
    nearest = problem.half_z.where(problem.pairs > 0, 2 * _MAX_COST).amin(-1) / 2
    dual = (nearest + (nearest.square() + 16).sqrt()) / 4
    state = zero_state(problem)
    return state._replace(
        u=problem.nodes / dual,
        degree_dual=problem.nodes * dual,
        scalar_dual=state.scalar_dual + 0.5,
    )


class _Layer(NamedTuple):
    edge: Tensor
    before: Tensor
    expected: Tensor
    forced: Tensor  # the pairs that stay whatever their probability
    space: PairSpace
    depth: int

    def graph(self, layout: Layout) -> NeuralGraph:
        edge, before, expected, forced, space, depth = self
        probability = space.matrices(edge)[:, 0]
        expected = expected * space.counts / expected.sum((1, 2), keepdim=True).clamp_min(1e-12)
        kept = _likeliest(probability) | forced | forced.mT
        return _graph(
            NeuralGraph, expected * kept, probability, expected, edge, before, depth, layout
        )


class _TableLayer(NamedTuple):
    edge: Tensor
    before: Tensor
    dependent: Tensor
    space: PairSpace
    depth: int

    def graph(self, layout: Layout) -> NeuralGraph:
        probability = self.space.matrices(self.edge)[:, 0]
        has_graph = self.dependent | (probability.amax((1, 2), keepdim=True) > _SURE)
        kept = has_graph & _likeliest(probability) & (probability > _LEAST_PROBABILITY)
        weights = probability * kept
        return _graph(
            _TableGraph,
            weights,
            probability,
            probability,
            self.edge,
            self.before,
            self.depth,
            layout,
        )


def _dependence(scores: Tensor, space: PairSpace) -> Tensor:
    """By how many standard deviations the squared correlations exceed those of white noise."""
    unit = nn.functional.normalize(scores.nan_to_num().to(space.grid), dim=-1)
    excess = ((scores.shape[-1] - 1) * (unit @ unit.mT).square() - 1) * space.grid
    return excess.sum((1, 2), keepdim=True) / (2 * (space.counts * (space.counts - 1)).sqrt())


def _likeliest(probability: Tensor) -> Tensor:
    """The pairs that maximise the expected F-score. Their threshold is half of that F-score."""
    probability = probability.detach()
    kept, total = probability > 0, probability.sum((1, 2), keepdim=True)
    for _ in range(8):
        hits = (probability * kept).sum((1, 2), keepdim=True)
        kept = probability > hits / (kept.sum((1, 2), keepdim=True) + total).clamp_min(1e-12)
    return kept


def _graph(
    kind: type[NeuralGraph],
    weights: Tensor,
    probability: Tensor,
    expected: Tensor,
    edge: Tensor,
    before: Tensor,
    depth: int,
    layout: Layout,
) -> NeuralGraph:
    residual = ((edge - before).abs().sum((0, 2)) / edge.sum((0, 2)).clamp_min(1e-12)).detach()
    weights, probability, expected = (
        layout.restore(each[:, : layout.nodes, : layout.nodes])
        for each in (weights, probability, expected)
    )
    fields = layout.fields(residual.isfinite(), torch.full_like(residual, depth).long(), residual)
    return kind(weights, probability=probability, expected=expected, **fields)
