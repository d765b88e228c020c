"""Squared distances between nodes' signals.

Where signals have gaps, a pair uses the observations that it has in common, scaled up to the
full number of observations.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._core.checks import NodeError
from .._core.layout import pair_mask
from .prepare import Signals

CANCELLED = 1e-6  # a Gram distance this far below the norms has lost too many digits
_CHUNK = 2**22  # entries of the differences that are held at once

NO_OVERLAP = "nodes {} and {} have no observation in common; drop one of them"


def squared_distances(signals: Signals) -> Tensor:
    """`[graphs, nodes, nodes]`, exactly symmetric, zero on the diagonal and on padding."""
    x = signals.x
    layout = signals.layout
    has_gaps = signals.has_gaps
    pairs = pair_mask(x, layout.mask)
    centred = centre(x, layout.mask, has_gaps)
    if has_gaps:
        z, norms, common = gap_distances(centred, centred)
        apart = (common == 0) & pairs
        if apart.any():
            graph, *nodes = apart.nonzero()[0].tolist()
            raise NodeError(NO_OVERLAP, nodes, layout.locate(graph))
    else:
        gram = centred @ centred.mT
        lengths = gram.diagonal(dim1=-2, dim2=-1)
        norms = lengths[:, :, None] + lengths[:, None, :]
        z = norms - 2 * gram
    z = (z + z.mT) * (pairs / 2)
    # Duplicates and tight clusters cancel in the Gram formula: take their differences instead.
    graph, i, j = ((z < CANCELLED * norms) & pairs).nonzero(as_tuple=True)
    if len(graph):
        first = graph * layout.nodes
        z = z.index_put(
            (graph, i, j), pair_distances(x.flatten(0, 1), first + i, first + j, has_gaps)
        )
    return z


def noise_level(dtype: torch.dtype) -> float:
    """The relative difference between signals that rounding alone can make in this dtype."""
    return 1e-12 if dtype == torch.float64 else 5e-7


def noise_floor(x: Tensor, mask: Tensor | None, noise: float) -> Tensor:
    """The distance under which two nodes are the same but for rounding, `[graphs, 1, 1]`.

    Proportional signals are, once standardized. The floor follows the smallest signal, or the
    spread of the nodes if that is less, so that neither an outlier nor an offset raises it.
    """
    x = x.detach()
    norms = x.square().nansum(-1, keepdim=True)
    first = x[:, :1]
    if mask is not None:
        first = x.take_along_dim(mask.long().argmax(1).view(-1, 1, 1), 1)
        norms = norms.where(mask[..., None], torch.inf)
        x = x.where(mask[..., None], first)
    spread = (x - first).square_().nansum(-1, keepdim=True).amax(1, keepdim=True)
    return noise**2 * norms.amin(1, keepdim=True).minimum(spread)


def distinct_distances(signals: Signals) -> Tensor:
    """`squared_distances`, with zero for those that are rounding noise."""
    layout = signals.layout
    z = squared_distances(signals)
    if z.numel():
        return without_noise(z, signals.x, layout.mask, noise_level(layout.dtype))
    return z


def without_noise(z: Tensor, x: Tensor, mask: Tensor | None, noise: float) -> Tensor:
    """Nodes under the floor become exact duplicates: together, and equally far from the others."""
    plain = z.detach()
    same = plain <= noise_floor(x, mask, noise)
    is_twin = same if mask is None else same & mask[:, None]
    first = is_twin.byte().argmax(-1)
    change = plain.take_along_dim(first[..., None], 1).take_along_dim(first[:, None], 2) - plain
    return (z + change.where(change.abs() < 1e-4 * plain, 0.0)) * ~same  # gaps can make it large


def centre(x: Tensor, mask: Tensor | None, has_gaps: bool) -> Tensor:
    """Subtract each signal's mean over the nodes, which changes no distance."""
    real = x.detach()
    if mask is not None:
        real = real.where(mask[..., None], torch.nan)
    if mask is None and not has_gaps:
        return x - real.mean(-2, keepdim=True)
    return x - real.nanmean(-2, keepdim=True).nan_to_num()


def gap_distances(rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The distances, the sums of squares that they came from, and the observations in common."""
    in_rows = (~rows.isnan()).to(rows)
    in_columns = (~columns.isnan()).to(rows)
    rows = rows.nan_to_num()
    columns = columns.nan_to_num()
    common = in_rows @ in_columns.mT
    norms = rows.square() @ in_columns.mT + in_rows @ columns.square().mT
    stretch = rows.shape[-1] / common.clamp_min(1)
    return (norms - 2 * rows @ columns.mT) * stretch, norms * stretch, common


def pair_distances(x: Tensor, i: Tensor, j: Tensor, has_gaps: bool) -> Tensor:
    """The distances between rows `i` and `j` of `x`, with memory for the result alone."""
    return _PairDistances.apply(x, i, j, has_gaps)


def pair_gradient(x: Tensor, i: Tensor, j: Tensor, grad: Tensor, has_gaps: bool) -> Tensor:
    """The gradient in `x`, from that in the distances of the pairs."""
    grad_x = torch.zeros_like(x)
    for part, difference, stretch in _differences(x, i, j, has_gaps):
        term = difference * (2 * grad[part] * stretch)[:, None]
        grad_x.index_add_(0, i[part], term).index_add_(0, j[part], term, alpha=-1)
    return grad_x


def _differences(
    x: Tensor, i: Tensor, j: Tensor, has_gaps: bool
) -> Iterator[tuple[slice, Tensor, Tensor | float]]:
    size = max(1, _CHUNK // x.shape[1])
    for start in range(0, len(i), size):
        part = slice(start, start + size)
        difference = x.index_select(0, i[part]).sub_(x.index_select(0, j[part]))
        if has_gaps:
            yield part, difference.nan_to_num(), x.shape[1] / (~difference.isnan()).sum(1).to(x)
        else:
            yield part, difference, 1.0


class _PairDistances(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, i: Tensor, j: Tensor, has_gaps: bool) -> Tensor:
        z = x.new_empty(len(i))
        for part, difference, stretch in _differences(x, i, j, has_gaps):
            z[part] = difference.square_().sum(1) * stretch
        return z

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:3])
        ctx.has_gaps = inputs[3]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        x, i, j = ctx.saved_tensors
        return pair_gradient(x, i, j, grad, ctx.has_gaps), None, None, None
