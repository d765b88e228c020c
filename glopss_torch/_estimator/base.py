"""What every estimator has in common.

The functions below the class are internal: they are what adapters may ask of any module that
learns graphs, be it an `Estimator` or not.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import wraps
from itertools import chain
from os import PathLike
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn

from .._core.checks import NodeError
from .._core.construction import plain_attributes, rebuild, stored_construction
from .._core.guard import guarded
from .._core.layout import padded_tables, pair_mask
from .._core.options import Configurable, Option, check_flag, one_of
from .._core.parameters import call_like, reset_unless_frozen
from .._graph import Graph, with_names, without_mask
from .._signals.named import split_names
from .._signals.prepare import Signals, dead_rows, prepare
from .losses import error_in_shape, undirected
from .pairs import Pairs
from .ragged import padded_edges, pairs_among
from .record import load_weights, make_record, open_record, write_record

Method = TypeVar("Method", bound=Callable[..., Any])

_SINGLE_TOL = 1e-5  # the tolerance that float32 serves
_ASYMMETRY = 1e-5  # of the weights from `estimate`, relative to the largest


INPUT_OPTIONS = {"standardize": Option(check_flag), "nan_policy": Option(one_of("raise", "omit"))}


class Tags(NamedTuple):
    """What an estimator can do, and what it does to its input."""

    takes_distances: bool = False  # in place of signals
    standardizes: bool = False  # so that it refuses a constant node
    reach: int = 0  # how many observations apart its evidence may lie
    is_layered: bool = False  # it has `layers`, which give a graph after each


def takes_tables(method: Method) -> Method:
    """Let a method's `x` be a DataFrame or a `Table`, whose names go to its graphs and errors."""

    @wraps(method)
    def with_tables(self: Any, x: Any, *arguments: Any, **options: Any) -> Any:
        if isinstance(x, Tensor):
            return method(self, x, *arguments, **options)
        x, names = split_names(x)
        if names is None:
            return method(self, x, *arguments, **options)
        try:
            result = method(self, x, *arguments, **options)
        except NodeError as error:
            raise NodeError(error.named(names)) from None
        if isinstance(result, list):
            return [with_names(graph, names) for graph in result]
        if isinstance(result, Graph):
            return with_names(result, names)
        return result

    return with_tables  # type: ignore[return-value]


class Estimator(Configurable):
    """The base of the modules that turn signals into a `Graph`. A call stores nothing.

    Any option can be assigned later, as in `model.degree = 3`, and is then checked again.

    To add an estimator, override `estimate`. Its public attributes of plain types count as its
    options.

    Args:
        standardize: Centre and scale each node's signal first. A constant node is an error.
        nan_policy: `"raise"`, or `"omit"` to use the observations that each pair has in common.
    """

    _declared: ClassVar[dict[str, Option]] = INPUT_OPTIONS
    _shipped: ClassVar[dict[str | None, str]] = {}  # the files in `weights`; None is the default
    _made_by: dict[str, Any] | None = None  # the config, the seed and the version of the training

    def __init__(self, *, standardize: bool = False, nan_policy: str = "raise") -> None:
        super().__init__()
        self.standardize = standardize
        self.nan_policy = nan_policy

    @takes_tables
    def forward(
        self, x: Tensor, mask: Tensor | None = None, *, prior: Pairs = None, allowed: Pairs = None
    ) -> Graph:
        """Learn the graph of `x`.

        Args:
            x: `[..., nodes, signals]`; or a DataFrame with a column for each node; or a `Table`.
            mask: `[..., nodes]`, False on padded nodes.
            prior, allowed: For `GLOPSS`. `TableGLOPSS` takes `allowed`.
        """
        if prior is not None or allowed is not None:
            raise ValueError(
                f"{type(self).__name__} takes no prior or allowed pairs; "
                "use GLOPSS, with any solver but 'admm' and 'grass'"
            )
        return guarded(lambda x: self._estimate(self._prepare(x, mask)), x)

    def estimate(self, x: Tensor, mask: Tensor) -> Tensor:
        """Override this to add an estimator. Call the module itself to use one.

        Args:
            x: `[graphs, nodes, signals]`, checked, in float64, and standardized if that was asked
                for. It is zero on padding, and has NaN only under `nan_policy="omit"`. Layers
                such as `nn.Linear` can take it as it is, whatever their own dtype.
            mask: `[graphs, nodes]`, False for padding.

        Returns:
            Symmetric, non-negative weights, `[graphs, nodes, nodes]`. The diagonal and the padding
            are ignored.
        """
        raise NotImplementedError(f"{type(self).__name__} has no `estimate`; override it")

    def reset_parameters(self) -> None:
        """Undo all training. Frozen parameters, those that need no gradient, stay."""
        reset_unless_frozen(self, self._reset)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the options and the weights, for `from_pretrained`."""
        write_record(record_of(self), path)

    @classmethod
    def from_pretrained(cls, path: str | PathLike[str] | None = None, **options: Any) -> Self:
        """Load the shipped weights, a file from `save`, or a checkpoint of `glopss train`.

        Loading runs no stored code, and the estimator comes in evaluation mode.

        Args:
            path: A file, or the name of shipped weights, such as `"general"`. A file comes first.
            options: Replace stored options that the weights do not depend on, such as
                `standardize` and `nan_policy`.
        """
        record = open_record(path, cls, cls._shipped)
        with torch.random.fork_rng(devices=[]):  # loading draws nothing from the caller's seed
            estimator = cls._from_options(record["options"], options)
        load_weights(estimator, record, path, options)
        estimator._made_by = record.get("made_by")
        return estimator.eval()

    def extra_repr(self) -> str:
        shown = self._options() | self._shown(lambda option: not option.decides)
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())

    def _reset(self) -> None:
        pass

    def _options(self) -> dict[str, Any]:
        """The constructor's arguments that decide the result, for given weights."""
        if self._declared is INPUT_OPTIONS:  # a user's own
            return plain_attributes(self)
        return self._shown(lambda option: option.decides)

    def _tags(self) -> Tags:
        return _tags_by_attributes(self)

    def _rate_factors(self, target: str) -> dict[nn.Parameter, float]:
        """The parameters that should learn at another rate, each with its factor on the usual."""
        return {}

    def _stored_options(self) -> dict[str, Any]:
        """What `_from_options` needs, as plain values."""
        return self._options() | self._shown(lambda option: option.stored and not option.decides)

    def _stored_weights(self) -> dict[str, Tensor]:
        return self.state_dict()

    @classmethod
    def _from_options(cls, stored: dict[str, Any], given: dict[str, Any]) -> Self:
        options = {name: value for name, value in stored.items() if name != "call"}
        return rebuild(cls, options, stored.get("call"), given)

    def _prepare(self, x: Tensor, mask: Tensor | None) -> Signals:
        return prepare(x, mask, standardize=self.standardize, nan_policy=self.nan_policy)

    def _estimate(self, signals: Signals) -> Graph:
        signals = signals.double()
        x = signals.x
        layout = signals.layout
        mask = layout.real_nodes(x.device)
        weights = self._users_estimate(x, mask)
        name = f"{type(self).__name__}.estimate"
        shape = (*mask.shape, layout.nodes)
        if getattr(weights, "shape", None) != shape:
            raise ValueError(f"{name} must return a tensor of shape {shape}")
        weights = weights.to(x).where(pair_mask(x, mask), 0.0)
        if weights.numel():
            is_asymmetric = (weights - weights.mT).abs().amax() > _ASYMMETRY * weights.amax()
            if is_asymmetric or not (weights.isfinite() & (weights >= 0)).all():
                raise ValueError(f"{name} must return finite, symmetric weights of zero or more")
        return Graph(layout.restore((weights + weights.mT) / 2), mask=layout.given_mask)

    def _users_estimate(self, x: Tensor, mask: Tensor) -> Tensor:
        """With the parameters as they are, which suits code that casts `x`, or else in float64."""
        try:
            return self.estimate(x, mask)
        except (RuntimeError, ValueError):
            held = chain(self.parameters(), self.buffers())
            if all(value.dtype == x.dtype and value.device == x.device for value in held):
                raise
        return call_like(x, self, x, mask, method="estimate")

    def _edges(self, x: Tensor, batch: Tensor, known: dict[str, Pairs]) -> tuple[Tensor, Tensor]:
        return padded_edges(self, x, batch, known, self._tags().takes_distances)

    def _graphs(self, tables: Sequence[Tensor], known: dict[str, Pairs]) -> list[Graph]:
        return _graphs_by_length(self, tables, known)

    def _truth_loss(self, graph: Graph, truth: Tensor) -> Tensor:
        return _loss_in_shape(graph, truth)


def options_of(estimator: nn.Module) -> dict[str, Any]:
    """The options that decide its graphs. A plain module has none that we know of."""
    return estimator._options() if isinstance(estimator, Estimator) else {}


def tags_of(estimator: Any) -> Tags:
    """Those of an estimator, or of any other module or function."""
    if isinstance(estimator, Estimator):
        return estimator._tags()
    return _tags_by_attributes(estimator)


def _tags_by_attributes(estimator: Any) -> Tags:
    """Code of a user's own says so by having the attributes that ours has."""
    return Tags(
        takes_distances=getattr(estimator, "metric", None) == "precomputed",
        standardizes=getattr(estimator, "standardize", False),
        is_layered=hasattr(estimator, "layers"),
    )


def rate_groups(module: nn.Module, target: str) -> dict[float, list[nn.Parameter]]:
    """All the parameters in a module, by their factor on the learning rate."""
    factors: dict[nn.Parameter, float] = {}
    for part in module.modules():
        if isinstance(part, Estimator):
            factors |= part._rate_factors(target)
    groups = defaultdict(list)
    for parameter in module.parameters():
        groups[factors.get(parameter, 1.0)].append(parameter)
    return groups


def record_of(estimator: nn.Module, made_by: dict[str, Any] | None = None) -> dict[str, Any]:
    """What a weights file holds. `made_by` describes a training that is under way."""
    if not isinstance(estimator, Estimator):
        return make_record(estimator, {}, estimator.state_dict(), made_by)
    made_by = made_by or estimator._made_by
    options = estimator._stored_options() | stored_construction(estimator)
    return make_record(estimator, options, estimator._stored_weights(), made_by)


def ragged_edges(
    estimator: nn.Module, x: Tensor, batch: Tensor, known: dict[str, Pairs]
) -> tuple[Tensor, Tensor]:
    """`edge_index` and `edge_weight` of `x`, `[nodes, signals]`, whose graphs `batch` gives."""
    if isinstance(estimator, Estimator):
        return estimator._edges(x, batch, known)
    return padded_edges(estimator, x, batch, known, tags_of(estimator).takes_distances)


def graphs_of(
    estimator: nn.Module, tables: Sequence[Tensor], known: dict[str, Pairs] | None = None
) -> list[Graph]:
    """A graph for each `[nodes, observations]`, of any sizes, solved together where they can be."""
    if isinstance(estimator, Estimator):
        return estimator._graphs(tables, known or {})
    return _graphs_by_length(estimator, tables, known or {})


def graph_of_live_nodes(estimator: nn.Module, x: Tensor, known: dict[str, Pairs]) -> Graph:
    """The graph of one table. If the estimator refuses its dead nodes, those get no edge."""
    try:
        return estimator(x, **known)
    except NodeError:
        is_live = ~dead_rows(x)
        if is_live.all():
            raise
    live = is_live.nonzero().view(-1)
    owner = live.new_zeros(len(x))
    among_live = {name: pairs_among(live, name, pairs, owner) for name, pairs in known.items()}
    return without_mask(estimator(x, is_live, **among_live))


def table_on(device: torch.device, x: Tensor, estimator: nn.Module) -> Tensor:
    """A table that was read from a file, on the device.

    Most GPUs are 32 to 64 times slower in float64. So there it goes in float32, unless the
    estimator has a tolerance that needs more, or a node would lose more than its sixth digit.
    """
    if device.type != "cuda" or x.dtype != torch.float64 or not x.numel():
        return x.to(device)
    parts = estimator.modules()
    is_strict = any((getattr(part, "tol", None) or 1) < _SINGLE_TOL for part in parts)
    spread = (x - x.nanmean(-1, keepdim=True)).nan_to_num().abs().mean(-1, keepdim=True)
    is_lossy = (((x - x.float()).abs() > _SINGLE_TOL / 10 * spread) & (spread > 0)).any()
    return x.to(device, x.dtype if is_strict or is_lossy else torch.float32)


def truth_loss(estimator: nn.Module, graph: Graph, truth: Tensor) -> Tensor:
    """The estimator's own loss against the true weights, one value for each graph."""
    if isinstance(estimator, Estimator):
        return estimator._truth_loss(graph, truth)
    return _loss_in_shape(graph, truth)


def _loss_in_shape(graph: Graph, truth: Tensor) -> Tensor:
    return error_in_shape(graph.adjacency, undirected(truth)).square()


def _graphs_by_length(
    estimator: nn.Module, tables: Sequence[Tensor], known: dict[str, Pairs]
) -> list[Graph]:
    by_length = defaultdict(list)
    for place, table in enumerate(tables):
        by_length[table.shape[1]].append(place)
    graphs: dict[int, Graph] = {}
    for places in by_length.values():
        x, mask = padded_tables([tables[place] for place in places])
        graphs.update(zip(places, estimator(x, mask, **known).unbind(), strict=True))
    return [graphs[place] for place in range(len(tables))]
