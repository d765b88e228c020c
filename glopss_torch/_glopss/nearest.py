"""For each new point, the stored points of the least z_qj − λ_j. Ties go to the lower number."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import embedding

from .._core.autograd import wants_gradient
from .._core.checks import NodeError, as_tensor
from .._core.precision import widest
from .._core.sparse import Entries
from .._signals.distances import gap_distances
from .._signals.neighbours import padded_width, rounding, smallest_in_rows
from .._signals.prepare import Signals

_TILE = 2**21  # entries that are held at once
_GPU_TILE = 2**26
_IN_CACHE = 2**17  # entries of the differences
_SPARE = 2  # candidates beyond those needed, which nearly always settle a row
_FAR = 1e30  # stands for infinity in a product
_NO_OVERLAP = "node {} has no observation in common with the stored point {}; drop one of them"


class Nearest(NamedTuple):
    """Each row rises, and ends in infinities if there are too few."""

    values: Tensor  # [new points, count], in the widest dtype and with the gradient
    partners: Tensor  # likewise
    dtype: torch.dtype  # the caller's


class Stored(NamedTuple):
    """The stored points, and what a product in float32 needs of them."""

    points: Tensor
    dual: Tensor  # in the widest dtype
    has_gaps: bool
    centre: Tensor
    size: float  # by which centred points are divided, so that float32 stays in range
    centred: Tensor  # in float32
    of_points: Tensor  # the squared length less λ, and less a bound on the rounding


def prepare_stored(points: Tensor, dual: Tensor) -> Stored:
    dual = dual.to(widest(dual.device))
    wide = points.to(torch.promote_types(points.dtype, torch.float32))
    centre = wide.nanmean(0).nan_to_num()
    centred = wide - centre
    size = float(centred.nan_to_num().abs().amax()) or 1.0
    centred = centred.div_(size).float()
    norms = centred.square().nansum(1)
    shift = (dual / size**2).clamp_min(-_FAR).float()
    return Stored(
        points=points,
        dual=dual,
        has_gaps=bool(points.isnan().any()),
        centre=centre,
        size=size,
        centred=centred,
        of_points=norms - shift - rounding(points, torch.float32) * (norms + shift.abs()),
    )


def among_points(new: Signals, stored: Stored, count: int) -> Nearest:
    """A matrix product chooses the candidates, and differences then give their distances."""
    y = new.given
    if y.device != stored.dual.device:
        raise ValueError(f"y is on {y.device} and the index on {stored.dual.device}; move one")
    if new.has_gaps:
        stored = stored._replace(has_gaps=True)
    at_once = max(64, (_TILE if y.is_cpu else _GPU_TILE) // len(stored.dual))
    parts = []
    for first in range(0, max(len(y), 1), at_once):
        try:
            parts.append(_settled(y[first : first + at_once], stored, count, count + _SPARE))
        except NodeError as error:
            raise NodeError(error.problem, [first + error.nodes[0], error.nodes[1]]) from None
    values, partners = map(torch.cat, zip(*parts, strict=True))
    return Nearest(values=values, partners=partners, dtype=new.layout.dtype)


def _settled(y: Tensor, stored: Stored, count: int, candidates: int) -> tuple[Tensor, Tensor]:
    """The values and partners of those rows. One that rounding leaves open gets more candidates."""
    size = len(stored.dual)
    tile = y.new_empty(len(y), padded_width(size), dtype=torch.float32)
    tile[:, size:] = torch.inf
    fill = _fill_bounds_with_gaps if stored.has_gaps else _fill_bounds
    of_rows = fill(y.detach(), stored, tile[:, :size])
    bounds, partners = smallest_in_rows(tile, min(candidates, size))
    del tile
    partners = partners.clamp_max_(size - 1).sort(1).values
    distances = _Distances.apply if wants_gradient(y) else _distances
    values = distances(y, stored.points, partners, stored.has_gaps) - stored.dual[partners]
    values, partners = _rising(values, partners, count)
    others = (bounds.amax(1) + of_rows).to(values) * stored.size**2
    is_sure = values[:, -1] < others
    if candidates >= size or is_sure.all():
        return values, partners
    unsure = (~is_sure).nonzero().view(-1)
    again = _settled(y[unsure], stored, count, 4 * candidates)
    return values.index_copy(0, unsure, again[0]), partners.index_copy(0, unsure, again[1])


def _fill_bounds(y: Tensor, stored: Stored, tile: Tensor) -> Tensor:
    """The `tile` and the result, for each row, add up to a lower bound on (z − λ) / size²."""
    y = (y - stored.centre).div_(stored.size).float()
    torch.addmm(stored.of_points, y, stored.centred.T, alpha=-2, out=tile)
    return torch.linalg.vector_norm(y, dim=1).square_().mul_(1 - rounding(y, torch.float32))


def _fill_bounds_with_gaps(y: Tensor, stored: Stored, tile: Tensor) -> Tensor:
    dual = stored.dual
    z, norms, common = gap_distances(
        y.to(dual) - stored.centre, stored.points.to(dual) - stored.centre
    )
    if (common == 0).any():
        raise NodeError(_NO_OVERLAP, (common == 0).nonzero()[0].tolist())
    margin = 4 * torch.finfo(tile.dtype).eps * (norms + dual.abs().nan_to_num(posinf=0.0))
    tile.copy_(((z - dual - margin) / stored.size**2).clamp_max(_FAR))
    return tile.new_zeros(len(y))


def _rising(values: Tensor, partners: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The least of each row, whose partners rise."""
    order = values.detach().argsort(dim=1, stable=True)[:, :count]
    return values.gather(1, order), partners.gather(1, order)


def _distances(y: Tensor, stored: Tensor, partners: Tensor, has_gaps: bool) -> Tensor:
    """From each row of `y` to its `partners`, with memory for the result alone."""
    z = y.new_empty(partners.shape, dtype=widest(y.device))
    for part, differences, stretch in _differences(y, stored, partners, has_gaps):
        z[part] = torch.linalg.vector_norm(differences, dim=-1).to(z).square_() * stretch
    return z


class _Distances(torch.autograd.Function):
    forward = staticmethod(_distances)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:3])
        ctx.has_gaps = inputs[3]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        y, stored, partners = ctx.saved_tensors
        in_y = torch.zeros_like(y)
        for part, differences, stretch in _differences(y, stored, partners, ctx.has_gaps):
            factors = (-2 * grad[part] * stretch).to(differences)
            in_y[part] = (factors[..., None] * differences).sum(1)
        return in_y, None, None, None


def _differences(
    y: Tensor, stored: Tensor, partners: Tensor, has_gaps: bool
) -> Iterator[tuple[slice, Tensor, Tensor | float]]:
    """Some rows, each partner less its new point, and the factor that makes up for gaps."""
    features = stored.shape[1]
    held = _IN_CACHE if y.is_cpu else _GPU_TILE
    at_once = max(1, held // (partners.shape[1] * features))
    dtype = torch.promote_types(y.dtype, stored.dtype)
    for first in range(0, len(y), at_once):
        part = slice(first, first + at_once)
        differences = embedding(partners[part], stored).to(dtype).sub_(y[part, None])
        if has_gaps:
            common = (~differences.isnan()).sum(-1).to(dtype)
            yield part, differences.nan_to_num(), features / common
        else:
            yield part, differences, 1.0


def among_dense(z: Any, dual: Tensor, count: int) -> Nearest:
    """From the squared distances, `[new points, stored points]`."""
    z = as_tensor("y", z).to(dual.device)
    _check(z)
    values = []
    partners = []
    for part in z.split(max(1, _TILE // len(dual))):
        reduced = part.to(widest(z.device)) - dual
        order = reduced.detach().argsort(dim=1, stable=True)[:, :count]
        values.append(part.gather(1, order).to(reduced) - dual[order])
        partners.append(order.clone())
    return Nearest(values=torch.cat(values), partners=torch.cat(partners), dtype=z.dtype)


def among_listed(z: Entries, dual: Tensor, count: int) -> Nearest:
    """From sparse squared distances, in which a pair that is not stored cannot be an edge."""
    _check(z.values)
    rows = z.rows.to(dual.device)
    columns = z.columns.to(dual.device)
    reduced = z.values.to(dual.device, widest(dual.device)) - dual[columns]
    by_value = reduced.detach().argsort(stable=True)
    rows, by_row = rows[by_value].sort(stable=True)
    rank = torch.arange(len(rows), device=rows.device) - torch.searchsorted(rows, rows)
    is_kept = rank < count
    kept = by_value[by_row[is_kept]]
    place = (rows[is_kept], rank[is_kept])
    values = reduced.new_full((z.shape[0], count), torch.inf).index_put(place, reduced[kept])
    if not values[:, 0].isfinite().all():
        alone = int((~values[:, 0].isfinite()).nonzero()[0])
        raise ValueError(f"row {alone} of y has no distance to a stored point; store at least one")
    partners = columns.new_zeros(values.shape).index_put(place, columns[kept])
    return Nearest(values=values, partners=partners, dtype=z.values.dtype)


def _check(z: Tensor) -> None:
    if z.numel():
        least, most = z.detach().aminmax()
        if not (least >= 0 and most < torch.inf):
            raise ValueError("y has a value that is negative or not finite; pass squared distances")
