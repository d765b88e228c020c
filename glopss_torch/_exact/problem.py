"""What every exact solver takes, and what it returns.

All solve  minimise costᵀw − Σ α log(Bw) + ‖w‖²,  w ≥ 0,  where cost = scale · z.
Each node's α is 1, unless the graph is to be balanced.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.precision import widest
from .._signals.distances import noise_level

# Empty tensors, for results that only the gradient needs. Making those slows a small graph.
LEFT_OUT_NODES = torch.empty(0, dtype=torch.long, device="cpu")
LEFT_OUT_PAIRS = torch.empty(2, 0, dtype=torch.long, device="cpu")
LEFT_OUT_VALUES = torch.empty(0, dtype=torch.float64, device="cpu")


class Settings(NamedTuple):
    solver: str
    single: bool  # the caller's precision is float32 or less
    tol: float
    max_iter: int
    by_degree: bool = False  # or else the scale is given
    degree: float | None = None  # None is the default degree
    metric: str = "euclidean"  # under "cosine", a row of zeros stays out
    has_gaps: bool = False
    differentiable: bool = False  # keep what the gradient needs
    balanced: bool = False  # each node has its own α

    def resolved(self, x: Tensor) -> "Settings":
        """With what only the values and the device of `x` can tell."""
        if self.solver == "compiled" and not x.is_cpu:
            raise ValueError(f"solver='compiled' runs on a CPU, not on {x.device}; use 'auto'")
        return _resolved(self, on_cpu=x.is_cpu, has_gaps=self.has_gaps and bool(x.isnan().any()))

    @property
    def precomputed(self) -> bool:
        return self.metric == "precomputed"

    @property
    def tied(self) -> float:
        """A spread of distances this small, beside the distance itself, is rounding."""
        return 2e-6 if self.single else 1e-8

    @property
    def noise(self) -> float:
        """A chosen scale would blow rounding noise up, so it counts as no distance there."""
        dtype = torch.float32 if self.single else torch.float64
        if self.by_degree and not self.precomputed:
            return noise_level(dtype)
        return 0.0


@lru_cache(maxsize=16)
def _resolved(settings: Settings, on_cpu: bool, has_gaps: bool) -> Settings:
    """Cached, since `_replace` takes a hundredth of a small graph's time."""
    solver = "compiled" if settings.solver == "auto" and on_cpu else settings.solver
    return settings._replace(solver=solver, has_gaps=has_gaps)


class Inputs(NamedTuple):
    """A batch as the caller has it. Its nodes are numbered by their rows, padding included."""

    x: Tensor  # [..., nodes, features] with a `mask`, or [nodes, features] with a `batch`
    mask: Tensor | None = None  # [graphs, nodes]
    batch: Tensor | None = None  # each row's graph
    log_factor: Tensor | None = None  # as in `RaggedBatch`, or one for all graphs
    prior: Tensor | None = None  # an `edge_index` of the result, as `allowed` is
    prior_factor: Tensor | None = None  # on the distance of each of its pairs
    allowed: Tensor | None = None
    # Of the `allowed` pairs, which are then sorted and distinct, with the lower node first. Only
    # the shape of `x` counts.
    distances: Tensor | None = None


class Edges(NamedTuple):
    """The optimum of such a batch. Only `weight` and `log_scale` carry the gradient.

    Unless the settings are `differentiable`, `owner`, `cost`, `nearest` and `slope` may be empty.
    """

    weight: Tensor  # [edges]
    log_scale: Tensor  # [graphs]
    pairs: Tensor  # [2, edges], each edge once, the lower node first
    edge_index: Tensor  # both directions, sorted
    place: Tensor  # of each of those in `pairs`
    owner: Tensor  # each node's graph
    residual: Tensor  # [graphs]
    iterations: Tensor  # [graphs]
    cost: Tensor  # [edges]
    nearest: Tensor  # [2, count], the pairs that the closed form depends on
    # In their costs: that of the logarithm of the scale, or in a graph whose nodes have an α of
    # their own, that of log q at the first node of the pair.
    slope: Tensor
    alpha: Tensor  # [nodes] if balanced, and else empty; 0 for a node that takes the usual 1


class RaggedBatch(NamedTuple):
    """Graphs one after another: graph g has the rows of `x` from `starts[g]` to `starts[g + 1]`."""

    x: Tensor
    starts: Sequence[int]
    settings: Settings
    log_factor: Tensor | None = None  # [graphs]: the scale, or a factor on the one for the degree
    columns: Tensor | None = None  # each node's column, where x holds distances
    prior: Tensor | None = None  # [2, pairs], sorted and the lower node first, as `allowed` is
    prior_factor: Tensor | None = None  # on the distances of those pairs
    allowed: Tensor | None = None  # every node has one
    distances: Tensor | None = None  # of those pairs, where x does not give them

    def sizes(self, graphs: Sequence[int]) -> list[int]:
        """The nodes of each of those graphs."""
        return [self.starts[graph + 1] - self.starts[graph] for graph in graphs]


class OnPairs(NamedTuple):
    """The lists of a solution. Nodes are numbered by their rows in the `RaggedBatch`."""

    pairs: Tensor  # [2, edges], each edge once, the lower node first
    weight: Tensor  # [edges]
    cost: Tensor  # [edges]
    nearest: Tensor  # these two are as in `Edges`
    slope: Tensor


class OnGraphs(NamedTuple):
    """Each has a value for every graph of the batch, and a zero for those not solved here."""

    log_scale: Tensor
    residual: Tensor  # max |λ · degree / α − 1|
    iterations: Tensor
    degree: Tensor  # the mean degree that the search found,
    target: Tensor  # and the one that it sought


class Optimum(NamedTuple):
    """The solution of some graphs of a batch."""

    on_pairs: OnPairs
    on_graphs: OnGraphs
    alpha: Tensor = LEFT_OUT_VALUES  # as in `Edges`, for every row of the batch


def alpha_or_one(alpha: Tensor) -> Tensor:
    """Each node's α, from the form in `Edges`, where 0 marks a node that has none of its own."""
    return alpha.where(alpha > 0, 1.0)


def merge(parts: Sequence[Optimum], graphs: int, device: torch.device) -> Optimum:
    """The solutions of disjoint sets of graphs as one, in the widest dtype of the `device`."""
    if len(parts) <= 1:
        if parts:
            return _converted(parts[0], device)
        return _nothing(graphs, device)
    converted = [_converted(part, device) for part in parts]
    lists = zip(*(part.on_pairs for part in converted), strict=True)
    alphas = [part.alpha for part in converted if len(part.alpha)]
    values = zip(*(part.on_graphs for part in converted), strict=True)
    return Optimum(
        on_pairs=OnPairs._make(torch.cat(field, -1) for field in lists),
        on_graphs=OnGraphs._make(torch.stack(field).sum(0) for field in values),
        alpha=torch.stack(alphas).sum(0) if alphas else LEFT_OUT_VALUES,
    )


def _converted(part: Optimum, device: torch.device) -> Optimum:
    weight = part.on_pairs.weight
    if weight.dtype == torch.float64 and weight.device == device:
        return part
    dtype = widest(device)

    def convert(values: Tensor) -> Tensor:
        return values.to(device, dtype if values.is_floating_point() else values.dtype)

    return Optimum(
        on_pairs=OnPairs._make(map(convert, part.on_pairs)),
        on_graphs=OnGraphs._make(map(convert, part.on_graphs)),
        alpha=convert(part.alpha),
    )


def _nothing(graphs: int, device: torch.device) -> Optimum:
    """Each field is a tensor of its own, since autograd follows some of them and not others."""

    def real(*shape: int) -> Tensor:
        return torch.zeros(shape, dtype=widest(device), device=device)

    def whole(*shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.long, device=device)

    return Optimum(
        on_pairs=OnPairs(
            pairs=whole(2, 0), weight=real(0), cost=real(0), nearest=whole(2, 0), slope=real(0)
        ),
        on_graphs=OnGraphs(
            log_scale=real(graphs),
            residual=real(graphs),
            iterations=whole(graphs),
            degree=real(graphs),
            target=real(graphs),
        ),
        alpha=real(0),
    )
