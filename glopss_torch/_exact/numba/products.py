"""Exact neighbour search on a CPU: one triangle of the products, scanned by the kernel."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._core.precision import exact_products
from ..._signals.neighbours import COARSE, Metric, rounding
from .distances import fill_pair_distances
from .records import Array
from .scans import Smallest, Tile, keep_smallest, keep_smallest_listed, list_negative

_ROWS = 256  # of a tile; fewer leave the product waiting for memory
_COLUMNS = 4096  # with which a tile stays in the cache
_KEPT_BYTES = 2**28  # of the tiles, which later passes then need not multiply again
_WHOLE_FROM = 0.4  # the share of the rows from which the triangle is cheaper than those rows
_MOST_COARSE = 256  # nodes; more would bring too many pairs that float32 cannot rule out


class ProductMetric(Metric):
    """Distances between the rows of `x`. The products are in float32 where that can tell enough.

    They only choose pairs, with their rounding as a margin. The distances are by differences.
    """

    def __init__(self, x: Tensor) -> None:
        super().__init__(x.contiguous())
        self._products = _Products(self.source, torch.float32)

    def between(self, i: Tensor, j: Tensor) -> Tensor:
        return pair_distances(self.source, i, j)

    def nearest(self, count: int) -> tuple[Tensor, Tensor]:
        zeros = np.zeros(self.nodes)
        index, bound = self._products.smallest(None, count, zeros)
        (coarse,) = (2 * self._products.rounding() > COARSE * bound).nonzero()
        if len(coarse):
            precise = _Products(self.source, torch.float64)
            index[coarse], bound[coarse] = precise.smallest(coarse, count, zeros)
            if len(coarse) > _MOST_COARSE:
                self._products = precise
        return torch.from_numpy(index), torch.from_numpy(bound)

    def nearest_beyond(self, count: int, radius: Tensor) -> tuple[Tensor, Tensor]:
        index, bound = self._products.smallest(None, count, radius.numpy())
        return torch.from_numpy(index), torch.from_numpy(bound)

    def within(self, rows: Tensor, radius: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        of_node = self._products.of_node(radius.numpy())
        room = np.empty((2, _ROWS * _COLUMNS), np.int64)
        for tile in self._products.tiles(rows.numpy()):
            i, j = torch.from_numpy(room[:, : list_negative(tile, of_node, room)].copy())
            yield i, j


class _Products:
    """Of the centred rows with each other, in one dtype."""

    def __init__(self, x: Tensor, dtype: torch.dtype) -> None:
        x = x.to(torch.promote_types(x.dtype, dtype))
        centred = x - x[:: 1 + len(x) // _ROWS].median(0).values  # which no outlier moves
        least, most = centred.aminmax()
        largest = max(-float(least), float(most), torch.finfo(x.dtype).tiny)
        self._unit = largest**2  # of a distance, which keeps float32 in range
        self._x = centred.div_(largest).to(dtype)
        self._norms = torch.linalg.vector_norm(self._x, dim=1).double().square().numpy()
        self._error = rounding(self._x, dtype)
        self._kept: list[Tile] = []

    def rounding(self) -> Array:
        """Each node's part in the error of a distance."""
        return self._error * self._norms * self._unit

    def of_node(self, radius: Array) -> Array:
        """With these, a scan's value is a lower bound on z_ij − radius_i − radius_j."""
        shift = (radius / self._unit).clip(max=1e30)
        floor = self._x.shape[1] * torch.finfo(self._x.dtype).tiny  # of what underflows
        values = self._norms - shift - self._error * (self._norms + np.abs(shift)) - floor
        return values.astype(self._x.numpy().dtype)

    def smallest(self, rows: Array | None, count: int, radius: Array) -> tuple[Array, Array]:
        """For those rows or all, their partners of the least values, and a bound on the others."""
        rows = np.arange(len(self._x)) if rows is None else rows
        of_node = self.of_node(radius)
        kept = _none_yet(len(of_node), count, of_node.dtype)
        for tile in self.tiles(rows):
            keep_smallest(tile, of_node, kept)
        partners = kept.partners[rows, :-1].astype(np.int64)
        bound = kept.largest[rows].astype(np.float64) * self._unit
        return partners, bound

    def tiles(self, rows: Array) -> Iterator[Tile]:
        """They cover every pair of those rows. A tile holds until the next one."""
        nodes = len(self._x)
        buffer = self._x.new_empty(_ROWS * _COLUMNS)
        if len(rows) >= _WHOLE_FROM * nodes:
            yield from self._triangle(buffer)
            return
        for start in range(0, len(rows), _ROWS):
            part = np.ascontiguousarray(rows[start : start + _ROWS])
            left = self._x[torch.from_numpy(part)]
            for first in range(0, nodes, _COLUMNS):
                products = _multiplied(left, self._x[first : first + _COLUMNS], buffer)
                yield Tile(products=products, rows=part, first_column=first, is_triangle=False)

    def _triangle(self, buffer: Tensor) -> Iterator[Tile]:
        nodes = len(self._x)
        corners = [
            (start, first)
            for start in range(0, nodes, _ROWS)
            for first in range(0, min(start + _ROWS, nodes), _COLUMNS)
        ]
        yield from self._kept
        held = sum(tile.products.nbytes for tile in self._kept)
        for start, first in corners[len(self._kept) :]:
            end = min(start + _ROWS, nodes)
            left = self._x[start:end]
            right = self._x[first : min(first + _COLUMNS, end)]
            held += len(left) * len(right) * buffer.itemsize
            is_kept = held <= _KEPT_BYTES
            products = _multiplied(left, right, None if is_kept else buffer)
            tile = Tile(products, rows=np.arange(start, end), first_column=first, is_triangle=True)
            if is_kept:
                self._kept.append(tile)
            yield tile


def _multiplied(left: Tensor, right: Tensor, buffer: Tensor | None) -> Array:
    out = None if buffer is None else buffer[: len(left) * len(right)].view(len(left), len(right))
    with exact_products(left.device):
        return torch.mm(left, right.T, out=out).numpy()


def _none_yet(nodes: int, count: int, dtype: np.dtype) -> Smallest:
    values = np.full((nodes, count + 1), np.inf, dtype)
    values[:, -1] = -np.inf
    return Smallest(
        values=values,
        partners=np.full(values.shape, -1, np.int32),
        largest=np.full(nodes, np.inf, dtype),
    )


def pair_distances(x: Tensor, i: Tensor, j: Tensor) -> Tensor:
    """The squared distances between the rows `i` and `j` of `x`, in float64, `[pairs]`."""
    z = np.empty(len(i))
    fill_pair_distances(x.contiguous().numpy(), i.contiguous().numpy(), j.contiguous().numpy(), z)
    return torch.from_numpy(z)


def smallest_listed(i: Tensor, j: Tensor, values: Tensor, nodes: int, count: int) -> Tensor:
    """The places of each node's `count` least values in a list of pairs, or else −1."""
    kept = _none_yet(nodes, count, np.dtype(np.float64))
    keep_smallest_listed(i.contiguous().numpy(), j.contiguous().numpy(), values.numpy(), kept)
    return torch.from_numpy(kept.partners[:, :-1]).long()
