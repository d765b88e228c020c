"""What every exact solver takes, and what it returns.

All solve  minimise costᵀw − Σ log(Bw) + ‖w‖²,  w ≥ 0,  where cost = scale · z.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.checks import NodeError
from .._core.layout import Layout, padded_rows
from .._core.precision import double, widest
from .._signals.distances import noise_floor, noise_level, squared_distances, without_noise
from .._signals.prepare import Signals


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

    def resolved(self, x: Tensor) -> "Settings":
        """With what only the values and the device of `x` can tell."""
        if self.solver == "compiled" and not x.is_cpu:
            raise ValueError(f"solver='compiled' runs on a CPU, not on {x.device}; use 'auto'")
        solver = "compiled" if self.solver == "auto" and x.is_cpu else self.solver
        settings = Settings(solver, *self[1:])
        return settings._replace(has_gaps=bool(x.isnan().any())) if self.has_gaps else settings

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
        return noise_level(dtype) if self.by_degree and not self.precomputed else 0.0


class Inputs(NamedTuple):
    """A batch as the caller has it. Its nodes are numbered by their rows, padding included."""

    x: Tensor  # [..., nodes, features] with a `mask`, or [nodes, features] with a `batch`
    mask: Tensor | None = None
    batch: Tensor | None = None
    log_factor: Tensor | None = None  # as in `Problem`, or one for all graphs
    prior: Tensor | None = None  # an `edge_index` of the result, as `allowed` is
    prior_factor: Tensor | None = None
    allowed: Tensor | None = None


class Edges(NamedTuple):
    """The optimum of such a batch. `Optimum` explains the rest."""

    weight: Tensor  # it and `log_scale` carry the gradient
    log_scale: Tensor
    pairs: Tensor
    edge_index: Tensor  # both directions, sorted
    place: Tensor  # of each of those in `pairs`
    owner: Tensor  # each node's graph
    residual: Tensor
    iterations: Tensor
    cost: Tensor
    nearest: Tensor
    slope: Tensor


class Problem(NamedTuple):
    """A ragged batch: graph g has the rows of `x` from `starts[g]` to `starts[g + 1]`."""

    x: Tensor
    starts: Sequence[int]
    columns: Tensor | None  # each node's column, where x holds distances
    log_factor: Tensor | None  # [graphs]: the scale, or a factor on the one that gives the degree
    prior: Tensor | None  # [2, pairs], sorted and the lower node first, as `allowed` is
    prior_factor: Tensor | None  # on the distances of those pairs
    allowed: Tensor | None  # every node has one
    settings: Settings


class Optimum(NamedTuple):
    """The solution of some graphs of a batch. Values on graphs are zero for the others."""

    pairs: Tensor  # [2, edges], each edge once, the lower node first
    weight: Tensor
    cost: Tensor
    nearest: Tensor  # [2, count], the pairs that the scale depends on
    slope: Tensor  # of the logarithm of the scale, in their costs
    log_scale: Tensor  # [graphs], as are the rest
    residual: Tensor  # max |λ · degree − 1|
    iterations: Tensor
    degree: Tensor  # the mean degree that the search found,
    target: Tensor  # and the one that it sought


def merge(parts: Sequence[Optimum], graphs: int, device: torch.device) -> Optimum:
    """One result, in the widest dtype of the `device`."""
    dtype = widest(device)
    if len(parts) == 1 and (parts[0].weight.dtype, parts[0].weight.device) == (dtype, device):
        return parts[0]
    zeros = torch.zeros(graphs, dtype=dtype, device=device)
    pairs, values = zeros.new_zeros(2, 0).long(), zeros[:0]
    empty = Optimum(pairs, values, values, pairs, values, zeros, zeros, zeros.long(), zeros, zeros)
    fields = [
        [part.to(first) for part in (first, *rest)]
        for first, *rest in zip(empty, *parts, strict=True)
    ]
    listed, summed = fields[:5], fields[5:]
    return Optimum(*(torch.cat(f, -1) for f in listed), *(torch.stack(f).sum(0) for f in summed))


def distance_matrices(
    problem: Problem, graphs: Sequence[int], single: bool = False
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The squared distances of some graphs, padded; their rows; and the mask of the padding."""
    x, settings = problem.x, problem.settings
    rows, mask = padded_rows(problem.starts, graphs, x.device)
    if problem.columns is not None:
        z = x[rows]
        if mask is not None or z.shape[1] != z.shape[2]:
            z = z.gather(2, problem.columns[rows][:, None].expand(-1, z.shape[1], -1))
        return z.float() if single else double(z), rows, mask
    signals = Signals(x[rows], Layout(tuple(rows.shape), x.dtype, mask), settings.has_gaps)
    try:
        if single:  # by differences, which neither cancel nor use TensorFloat-32
            x = (signals.x - signals.x[:, :1] if x.dtype == torch.float64 else signals.x).float()
            z = torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist").square_()
        else:
            z = squared_distances(signals := signals.double())
    except NodeError as error:
        raise NodeError(error.problem, rows[error.graph][[*error.nodes]].tolist()) from None
    if settings.noise and not single:
        z = without_noise(z, signals.x, signals.layout.mask, settings.noise)
    elif settings.noise:  # a graph with a zero is solved again in float64
        z = z.masked_fill_(z <= noise_floor(signals.x, None, settings.noise), 0.0)
    return z, rows, mask
