"""What every exact solver takes, and what it returns.

All solve  minimise costᵀw − Σ log(Bw) + ‖w‖²,  w ≥ 0,  where cost = scale · z.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.checks import NodeError
from .._core.layout import Layout, padded_rows
from .._core.precision import double
from .._signals.distances import squared_distances
from .._signals.prepare import Signals


class Settings(NamedTuple):
    solver: str
    single: bool  # the caller's precision is float32 or less
    tol: float
    max_iter: int
    by_degree: bool = False  # or else the scale is given
    degree: float | None = None  # None is the default degree
    precomputed: bool = False  # x holds distances
    has_gaps: bool = False
    differentiable: bool = False  # keep what the gradient needs


class Problem(NamedTuple):
    """A ragged batch: graph g has the rows of `x` from `starts[g]` to `starts[g + 1]`."""

    x: Tensor
    starts: Sequence[int]
    columns: Tensor | None  # each node's column, where x holds distances
    log_factor: Tensor | None  # [graphs]: the scale, or a factor on the one that gives the degree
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


def merge(parts: Sequence[Optimum], graphs: int, like: Tensor) -> Optimum:
    """One result, on the device and in the dtype of `like`."""
    pairs, values, zeros = like.new_zeros(2, 0).long(), like.new_zeros(0), like.new_zeros(graphs)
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
    if single:  # by differences, which neither cancel nor use TensorFloat-32
        x = (signals.x - signals.x[:, :1] if x.dtype == torch.float64 else signals.x).float()
        return torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist").square_(), rows, mask
    try:
        return squared_distances(signals.double()), rows, mask
    except NodeError as error:
        raise NodeError(error.problem, rows[error.graph][[*error.nodes]].tolist()) from None
