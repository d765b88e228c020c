"""For each new point, the stored points of the least z_qj − λ_j. Ties go to the lower number."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import embedding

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


def among_points(new: Signals, stored: Tensor, dual: Tensor, count: int) -> Nearest:
    """A matrix product chooses the candidates, and differences then give their distances."""
    y = new.given
    if y.device != stored.device:
        raise ValueError(f"y is on {y.device} and the index on {stored.device}; move one with `to`")
    has_gaps = new.has_gaps or bool(stored.isnan().any())
    search = _GappySearch if has_gaps else _Search
    rows = torch.arange(len(y), device=y.device)
    values, partners = _settled(search(y, stored, dual), rows, count, count + _SPARE)
    return Nearest(values=values, partners=partners, dtype=new.layout.dtype)


class _Search:
    """Lower bounds on z_qj − λ_j for all stored points, and the exact values for some."""

    has_gaps = False

    def __init__(self, y: Tensor, stored: Tensor, dual: Tensor) -> None:
        self.y = y
        self.stored = stored
        self.dual = dual.to(widest(dual.device))
        self._prepare()

    def _prepare(self) -> None:
        stored = self.stored.to(torch.promote_types(self.stored.dtype, torch.float32))
        self._centre = stored[:: 1 + len(stored) // 32].mean(0)
        centred = stored - self._centre
        least, most = centred.aminmax()
        self._size = max(-float(least), float(most)) or 1.0  # which keeps float32 in range
        self._centred = centred.div_(self._size).float()
        self._error = rounding(stored, torch.float32)
        norms = torch.linalg.vector_norm(self._centred, dim=1).square()
        shift = (self.dual / self._size**2).clamp_min(-_FAR).float()
        self._of_stored = norms - shift - self._error * (norms + shift.abs())

    def fill_bounds(self, rows: Tensor, tile: Tensor) -> tuple[Tensor, float]:
        """Fill `tile` so that tile · unit + of_rows is a lower bound, and return those two."""
        y = (self.y.detach()[rows] - self._centre).div_(self._size).float()
        torch.addmm(self._of_stored, y, self._centred.T, alpha=-2, out=tile)
        norms = torch.linalg.vector_norm(y, dim=1).square().to(self.dual)
        return norms * ((1 - self._error) * self._size**2), self._size**2

    def exact(self, rows: Tensor, partners: Tensor) -> Tensor:
        """`[rows, candidates]`."""
        return (
            _Distances.apply(self.y, self.stored, rows, partners, self.has_gaps)
            - self.dual[partners]
        )


class _GappySearch(_Search):
    has_gaps = True

    def _prepare(self) -> None:
        self._centre = self.stored.to(self.dual).nanmean(0).nan_to_num()
        self._centred = self.stored - self._centre
        self._unit = float(self._centred.nan_to_num().square().sum(1).amax()) or 1.0

    def fill_bounds(self, rows: Tensor, tile: Tensor) -> tuple[Tensor, float]:
        z, norms, common = gap_distances(self.y.detach()[rows] - self._centre, self._centred)
        if (common == 0).any():
            row, column = (common == 0).nonzero()[0].tolist()
            raise NodeError(_NO_OVERLAP, [int(rows[row]), column])
        margin = torch.finfo(tile.dtype).eps * 4 * (norms + self.dual.abs().nan_to_num(posinf=0.0))
        tile.copy_(((z - self.dual - margin) / self._unit).clamp_max(_FAR))
        return self.dual.new_zeros(len(rows)), self._unit


def _settled(search: _Search, rows: Tensor, count: int, candidates: int) -> tuple[Tensor, Tensor]:
    """The values and partners of those rows. One that rounding leaves open gets more candidates."""
    stored = len(search.stored)
    candidates = min(candidates, stored)
    width = padded_width(stored)
    at_once = max(64, (_TILE if rows.is_cpu else _GPU_TILE) // width)
    buffer = rows.new_full((min(at_once, len(rows)), width), torch.inf, dtype=torch.float32)
    all_values = []
    all_partners = []
    for part in rows.split(at_once):
        tile = buffer[: len(part)]
        of_rows, unit = search.fill_bounds(part, tile[:, :stored])
        bounds, partners = smallest_in_rows(tile, candidates)
        partners = partners.clamp_max(stored - 1).sort(1).values
        values, partners = _rising(search.exact(part, partners), partners, count)
        others = bounds.amax(1).to(values) * unit + of_rows
        (unsure,) = (~(values[:, -1] < others)).nonzero(as_tuple=True)
        if len(unsure) and candidates < stored:
            again = _settled(search, part[unsure], count, 4 * candidates)
            values = values.index_copy(0, unsure, again[0])
            partners = partners.index_copy(0, unsure, again[1])
        all_values.append(values)
        all_partners.append(partners)
    return torch.cat(all_values), torch.cat(all_partners)


def _rising(values: Tensor, partners: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The least of each row, whose partners rise."""
    order = values.detach().argsort(dim=1, stable=True)[:, :count]
    return values.gather(1, order), partners.gather(1, order)


class _Distances(torch.autograd.Function):
    """From some rows of `y` to their `partners`, with memory for the result alone."""

    @staticmethod
    def forward(
        ctx: Any, y: Tensor, stored: Tensor, rows: Tensor, partners: Tensor, has_gaps: bool
    ) -> Tensor:
        ctx.has_gaps = has_gaps
        ctx.save_for_backward(y, stored, rows, partners)
        z = y.new_empty(partners.shape, dtype=widest(y.device))
        for part, differences, stretch in _differences(y, stored, rows, partners, has_gaps):
            z[part] = torch.linalg.vector_norm(differences, dim=-1).to(z).square_() * stretch
        return z

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None, None]:
        y, stored, rows, partners = ctx.saved_tensors
        in_y = torch.zeros_like(y)
        for part, differences, stretch in _differences(y, stored, rows, partners, ctx.has_gaps):
            factors = (-2 * grad[part] * stretch).to(differences)
            in_y[rows[part]] = (factors[..., None] * differences).sum(1).to(y)
        return in_y, None, None, None, None


def _differences(
    y: Tensor, stored: Tensor, rows: Tensor, partners: Tensor, has_gaps: bool
) -> Iterator[tuple[slice, Tensor, Tensor | float]]:
    """Some rows, each partner less its new point, and the factor that makes up for gaps."""
    features = stored.shape[1]
    held = _IN_CACHE if y.is_cpu else _GPU_TILE
    at_once = max(1, held // (partners.shape[1] * features))
    dtype = torch.promote_types(y.dtype, stored.dtype)
    for first in range(0, len(rows), at_once):
        part = slice(first, first + at_once)
        differences = embedding(partners[part], stored).to(dtype).sub_(y[rows[part], None])
        if has_gaps:
            yield (
                part,
                differences.nan_to_num(),
                features / (~differences.isnan()).sum(-1).to(dtype),
            )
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
