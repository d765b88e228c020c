"""One pretrained estimator for a table of any field."""

import warnings
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from ..._core.checks import TableWarning, check_fits, check_positive
from ..._core.guard import guarded
from ..._core.layout import Layout
from ..._core.options import Option, check_flag, or_none
from ..._estimator.base import INPUT_OPTIONS, Tags, takes_tables
from ..._estimator.pairs import Pairs, allowed_matrices
from ..._graph import Graph, with_warnings
from ..._signals.common_causes import common_causes
from ..._signals.dependence import MAX_LAG, PairTests, evidence
from ..._signals.prepare import Signals, dead_rows
from ...unrolling._layered import working_dtype
from ..base import SIZE_OPTIONS, NeuralGraph, Pretrained, layer_status, nodes_in_each, wanted_layers
from ..decisions import likeliest, strongest, supported
from ..neural import NeuralGLOPSS
from .beliefs import Beliefs
from .neighbourhoods import by_neighbourhoods
from .network import DirectedNetwork
from .strengths import strengths

MAX_NODES = 5000  # the result alone then takes about a gigabyte
_WHOLE_UP_TO = 250  # nodes; a larger table is taken in neighbourhoods
_BYTES_PER_PAIR_OF_RESULT = 100
# Of an edge. On simulated validation tables it costs under 0.005 of the best F-score, and it keeps
# out the chance edges of noise.
_LEAST_PROBABILITY = 0.1
_MOST_IF_REFUSED = 0.25  # the probability of a pair that is left out for lack of evidence


class TableGraph(NeuralGraph):
    """The `Graph` of `TableGLOPSS`. It is undirected, and an edge's weight is its probability.

    Attributes:
        probability: `[..., nodes, nodes]`, that each pair is linked.
        sign: +1 or −1 for each pair: whether one node rises or falls with the other.
        direction: At [i, j], the chance that i drives j, given a link. With [j, i] it sums to 1.
            It is a guess from timing and from the shape of the noise, and **no proof of cause**.
        strength: For each edge, from −1 to 1, the partial correlation of what is new in its two
            nodes, at their best lag and given their other neighbours. It is zero for other pairs.
    """

    _fields: ClassVar[dict[str, int]] = NeuralGraph._fields | {
        "direction": 2,
        "strength": 2,
        "_positive": 2,
    }
    _columns: tuple[str, ...] = ("probability", "sign", "direction", "frequency")
    strength: Tensor | None = None

    def __init__(
        self,
        adjacency: Any,
        *,
        sign: Tensor,
        direction: Tensor,
        strength: Tensor | None = None,
        positive: Tensor | None = None,
        **fields: Any,
    ) -> None:
        super().__init__(adjacency, **fields)
        self.sign = sign
        self.direction = direction
        self.strength = strength
        self._positive = positive  # the probability behind the sign, which training fits


class TableGLOPSS(Pretrained):
    """Give each pair of a raw table a probability, a sign and a direction, with nothing to tune.

    Use `TableGLOPSS.from_pretrained()`. It finds links that are simultaneous or up to five steps
    apart, of either sign. The order of the nodes, their units and their signs change no
    probability. A constant node gets no edge. There is no gradient in `x`.

    An edge needs evidence. Each pair is tested for dependence, in a way that allows for memory,
    gaps, ties and seasons. The graph has the network's edges that pass, and a limited
    number that do not. If that leaves any out, the pairs without evidence get at most a probability
    of 0.25. It warns if the nodes share an outage, repeated rows, a shift of level or a cycle.

    It takes up to 5,000 nodes. Past 250, it runs on overlapping neighbourhoods, and a pair that
    does not stand out among all the pairs searched gets a probability of zero.

    Args:
        degree: Keep this many of the likeliest pairs a node, on average, with evidence or not.
            None keeps the pairs that maximise the expected F-score, which may be none.
        list_strength: Make `strength` a column of the graph's edge list and files.
        num_layers, channels: The size of the network.
        from_general: Start training from the general weights of `NeuralGLOPSS`.
        progress: Show a bar once a large table has taken a few seconds.
        standardize, nan_policy: As in `Estimator`. Gaps are taken by default.

    Example:
        >>> x = torch.randn(5, 500, generator=torch.Generator().manual_seed(0))
        >>> x[1, 2:] -= x[0, :-2]
        >>> graph = TableGLOPSS.from_pretrained()(x)
        >>> graph.edge_index.tolist(), int(graph.sign[0, 1]), bool(graph.direction[0, 1] > 0.9)
        ([[0, 1], [1, 0]], -1, True)
    """

    _shipped: ClassVar[dict[str | None, str]] = {None: "table.pt"}
    _declared: ClassVar[dict[str, Option]] = {
        "degree": Option(or_none(check_positive)),
        **SIZE_OPTIONS,
        "list_strength": Option(check_flag, usual=False),
        **INPUT_OPTIONS,
        "progress": Option(check_flag, usual=True, decides=False, stored=False),
    }
    _bytes_per_pair = 3000

    def __init__(
        self,
        degree: float | None = None,
        *,
        num_layers: int = 5,
        channels: int = 48,
        from_general: bool = False,
        list_strength: bool = False,
        progress: bool = True,
        standardize: bool = False,
        nan_policy: str = "omit",
    ) -> None:
        super().__init__(standardize=standardize, nan_policy=nan_policy)
        self.degree = degree
        self.num_layers = num_layers
        self.channels = channels
        self.progress = progress
        self.list_strength = list_strength
        self.network = DirectedNetwork(num_layers, channels)
        if from_general:
            general = NeuralGLOPSS.from_pretrained(
                "general", num_layers=num_layers, channels=channels
            )
            self.network.general.load_state_dict(general.get_submodule("network").state_dict())
        self._note_drawn_weights()

    @classmethod
    def from_pretrained(cls, path: Any = None, **options: Any) -> Self:
        """As that of `Estimator`, and frozen. To fine-tune it, call `requires_grad_()`."""
        return super().from_pretrained(path, **options).requires_grad_(False)

    @takes_tables
    def forward(
        self, x: Tensor, mask: Tensor | None = None, *, prior: Pairs = None, allowed: Pairs = None
    ) -> Graph:
        """As that of `Estimator`. A pair that is not `allowed` gets a probability of zero."""
        if prior is not None:
            raise ValueError("TableGLOPSS takes no prior; use `allowed`, or GLOPSS")
        return guarded(lambda x: self._run(self._prepare(x, mask), False, allowed)[-1], x)

    def _tags(self) -> Tags:
        return super()._tags()._replace(reach=MAX_LAG)

    def _run(self, signals: Signals, every_layer: bool, allowed: Pairs = None) -> list[Graph]:
        signals = signals._replace(given=signals.given.detach()).double()
        x = signals.x
        layout = signals.layout
        if layout.nodes > MAX_NODES:
            raise ValueError(
                f"TableGLOPSS takes up to {MAX_NODES:,} nodes, not {layout.nodes:,}; "
                "select some of them, or use GLOPSS on signals from glopss_torch.preprocessing"
            )
        dtype = working_dtype(layout)
        is_allowed = None if allowed is None else allowed_matrices(allowed, signals)
        if layout.nodes <= _WHOLE_UP_TO:
            self._check_fits(signals, kept_by_layer=0.3)
            padded = nn.functional.pad(x, (0, 0, 0, max(0, 2 - layout.nodes)))
            layers = wanted_layers(self.network.beliefs(padded, dtype), every_layer)
        else:
            check_fits(len(x), layout.nodes, _BYTES_PER_PAIR_OF_RESULT, x.device, x.shape[2])
            beliefs = Beliefs.joined(self._of_large_tables(x, layout, dtype))
            layers = [(self.num_layers, beliefs, beliefs)]
        found = _evidence(x, layers[-1][2].edge)
        graphs = [
            self._graph(layout, depth, _among(is_allowed, before), _among(is_allowed, after), found)
            for depth, before, after in layers
        ]
        return [*graphs[:-1], _with_common_causes(graphs[-1], x)]

    @torch.no_grad()
    def _of_large_tables(self, x: Tensor, layout: Layout, dtype: torch.dtype) -> Iterator[Beliefs]:
        """One at a time. A table that is small but for its padding is taken whole."""

        def learn(part: Tensor) -> Beliefs:
            *_, last = self.network.beliefs(part[None], dtype)
            return last

        for table in x:
            yield by_neighbourhoods(table, learn, dtype, _WHOLE_UP_TO, self.progress)

    def _graph(
        self, layout: Layout, depth: int, before: Beliefs, after: Beliefs, found: PairTests
    ) -> Graph:
        chosen = likeliest(after.edge) & (after.edge > _LEAST_PROBABILITY)
        kept = supported(chosen, after.edge, found)
        probability = _lowered(after.edge, chosen & ~kept, ~(kept | found.passes))
        if self.degree is not None:
            kept = strongest(after.edge, self.degree, layout.real_nodes(after.edge.device).sum(1))
        graph = TableGraph(
            layout.restore_matrix(probability * kept),
            probability=layout.restore_matrix(probability),
            sign=layout.restore_matrix(1 - 2 * (after.positive < 0.5).to(after.positive)),
            direction=layout.restore_matrix(after.direction),
            strength=layout.restore_matrix(strengths(probability * kept, found)),
            expected=layout.restore_matrix(after.edge),
            positive=layout.restore_matrix(after.positive),
            **layer_status(layout, depth, before.edge, after.edge),
        )
        if self.list_strength:
            graph._columns = (*graph._columns, "strength")
        return graph

    def _truth_loss(self, graph: Graph, truth: Tensor) -> Tensor:
        assert isinstance(graph, TableGraph)
        assert graph._positive is not None
        beliefs = Beliefs(graph._expected, graph.direction, graph._positive)
        return DirectedNetwork.loss(beliefs, truth, nodes_in_each(graph))


def _evidence(x: Tensor, probability: Tensor) -> PairTests:
    """Of a large table, only the nodes that the screen has left are tested, and all pairs count."""
    graphs, nodes, length = x.shape
    if nodes <= _WHOLE_UP_TO:
        return evidence(nn.functional.pad(x, (0, 0, 0, max(0, 2 - nodes))))
    left = probability.any(0).any(0).nonzero().view(-1)
    varying = (~dead_rows(x)).sum(1)
    of_left = evidence(x[:, left], num_pairs=varying * (varying - 1) / 2)

    def in_whole(matrices: Tensor) -> Tensor:
        whole = matrices.new_zeros(graphs, nodes, nodes)
        whole[:, left[:, None], left] = matrices
        return whole

    return PairTests(
        passes=in_whole(of_left.passes),
        is_dependent=of_left.is_dependent,
        common=in_whole(of_left.common),
        lag=in_whole(of_left.lag),
        news=of_left.news.new_zeros(graphs, nodes, length).index_copy_(1, left, of_left.news),
    )


def _lowered(probability: Tensor, is_refused: Tensor, is_unproven: Tensor) -> Tensor:
    """With the unproven pairs scaled alike, so that none that was refused is likely."""
    highest = (probability.detach() * is_refused).amax((1, 2), keepdim=True)
    factor = _MOST_IF_REFUSED / highest.clamp_min(_MOST_IF_REFUSED)
    return torch.where(is_unproven, probability * factor, probability)


def _with_common_causes(graph: Graph, x: Tensor) -> Graph:
    """Warn of them, and note them on the graph."""
    messages = {
        place: [cause.message for cause in common_causes(table)] for place, table in enumerate(x)
    }
    doubted = [place for place, of_table in messages.items() if of_table]
    if doubted:
        which = ""
        if len(x) > 1:
            which = f"in {len(doubted)} of {len(x)} tables, such as {doubted[0]}, "
        for message in messages[doubted[0]]:
            warnings.warn(which + message, TableWarning, stacklevel=2)
    return with_warnings(graph, messages)


def _among(is_allowed: Tensor | None, beliefs: Beliefs) -> Beliefs:
    """A graph of fewer than two nodes is padded, and has no pair to rule out."""
    if is_allowed is None or is_allowed.shape[-1] < 2:
        return beliefs
    return beliefs._replace(edge=beliefs.edge * is_allowed)
