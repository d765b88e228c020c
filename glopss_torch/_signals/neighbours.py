"""Exact neighbour search in tiles, over signals or over a given distance matrix."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._core.checks import NodeError
from .._core.precision import exact_products
from .distances import NO_OVERLAP, centre, gap_distances, pair_distances

_GPU_TILE = 2**26  # entries
_MIN_ROWS = 64  # fewer leave the matrix product waiting for memory
_PAD = 64  # columns come in multiples of this, so that they split evenly into groups
COARSE = 0.01  # search a node in float64 if float32 rounding exceeds this fraction of its bound
_INFINITY = 1e30  # stands for infinity where a matrix product would make NaN of it


class Metric(ABC):
    """The squared distances of one graph, never all in memory at once."""

    may_have_hubs = True  # points that are among the nearest of very many

    def __init__(self, source: Tensor) -> None:
        self.source = source
        self.nodes = len(source)

    @abstractmethod
    def between(self, i: Tensor, j: Tensor) -> Tensor:
        """The exact distances of the pairs."""

    @abstractmethod
    def nearest(self, count: int) -> tuple[Tensor, Tensor]:
        """Each node's `count` neighbours, and a bound below which it has no others."""

    @abstractmethod
    def nearest_beyond(self, count: int, radius: Tensor) -> tuple[Tensor, Tensor]:
        """As `nearest`, by z_ij − radius_i − radius_j."""

    @abstractmethod
    def within(self, rows: Tensor, radius: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Every pair (i in `rows`, j) with z_ij < radius_i + radius_j, and perhaps more."""


class TiledMetric(Metric):
    """The search in tensor operations, some rows at a time."""

    _tile = 2**17  # entries; more would cost a CPU fresh pages of memory for each tile
    _unit = 1.0  # of the values in a tile

    def __init__(self, source: Tensor) -> None:
        super().__init__(source)
        self._width = padded_width(self.nodes)
        self.tile_rows = max(_MIN_ROWS, (self._tile if source.is_cpu else _GPU_TILE) // self._width)
        self._all = torch.arange(self.nodes, device=source.device)

    @abstractmethod
    def _tiles(self, rows: Tensor, radius: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
        """Some rows, and lower bounds on their z_ij − radius_i − radius_j for every column j.

        Columns past the last node, and a row's own, are far. A tile holds until the next one.
        """

    def nearest(self, count: int) -> tuple[Tensor, Tensor]:
        return self.nearest_beyond(count, None)

    def nearest_beyond(self, count: int, radius: Tensor | None) -> tuple[Tensor, Tensor]:
        index = self._all.new_empty(self.nodes, count)
        bound = self._all.new_empty(self.nodes, dtype=torch.float64)
        self._search(self._all, radius, index, bound)
        return index, bound

    def within(self, rows: Tensor, radius: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for part, tile in self._tiles(rows, radius):
            groups = tile.view(len(part), _PAD // 4, -1)
            row, group = (groups.amin(1) < 0).nonzero(as_tuple=True)
            hit, member = (groups[row, :, group] < 0).nonzero(as_tuple=True)
            yield part[row[hit]], member * groups.shape[2] + group[hit]

    def _search(self, rows: Tensor, radius: Tensor | None, index: Tensor, bound: Tensor) -> None:
        for part, tile in self._tiles(rows, radius):
            bounds, index[part] = smallest_in_rows(tile, index.shape[1])
            bound[part] = bounds.amax(1).double() * self._unit

    def _split(self, rows: Tensor) -> tuple[Tensor, ...]:
        return rows.split(self.tile_rows) if len(rows) else ()

    def _copied(
        self, distances: Callable[[Tensor], Tensor], rows: Tensor, radius: Tensor | None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """`_tiles` from the `distances` of some rows at a time, in one buffer."""
        parts = self._split(rows)
        shape = (max(map(len, parts), default=0), self._width)
        buffer = rows.new_full(shape, torch.inf, dtype=torch.float64)
        for part in parts:
            z = buffer[: len(part), : self.nodes].copy_(distances(part))
            if radius is not None:
                z.sub_(radius).sub_(radius[part, None])
            yield part, buffer[: len(part)].scatter_(1, part[:, None], torch.inf)


class MatrixMetric(TiledMetric):
    """Distances that are given, `[nodes, nodes]`."""

    def between(self, i: Tensor, j: Tensor) -> Tensor:
        return self.source[i, j].double()

    def _tiles(self, rows: Tensor, radius: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
        return self._copied(lambda part: self.source.index_select(0, part), rows, radius)


class GappyMetric(TiledMetric):
    """Distances between the rows of `x`, over the observations that each pair has in common."""

    def between(self, i: Tensor, j: Tensor) -> Tensor:
        return pair_distances(self.source, i, j, True)

    def _tiles(self, rows: Tensor, radius: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
        x = centre(self.source, None, True)

        def bounds(part: Tensor) -> Tensor:
            z, norms, common = gap_distances(x[part], x)
            if (common == 0).any():
                row, column = (common == 0).nonzero()[0].tolist()
                raise NodeError(NO_OVERLAP, [int(part[row]), column])
            return z - rounding(x, x.dtype) * norms

        return self._copied(bounds, rows, radius)


class SignalMetric(TiledMetric):
    """Distances between the rows of `x`. A tile is one matrix product, in float32 where it can be.

    Rounding is subtracted inside the product, so a tile never overstates a distance.
    """

    _tile = 2**21  # 8 MB in float32, which stays in a CPU's last-level cache

    def __init__(self, x: Tensor) -> None:
        super().__init__(x)
        centred = centre(x, None, False)
        self._unit = float(centred.square().sum(1).amax()) or 1.0  # keeps float32 in range
        self._x = centred / math.sqrt(self._unit)
        self._norms = self._x.square().sum(1)
        self._precise = torch.zeros_like(self._all, dtype=torch.bool)  # the rows that need float64

    def between(self, i: Tensor, j: Tensor) -> Tensor:
        return pair_distances(self.source, i, j, False)

    def nearest(self, count: int) -> tuple[Tensor, Tensor]:
        index, bound = super().nearest(count)
        coarse = 2 * rounding(self._x, torch.float32) * self._norms * self._unit > COARSE * bound
        again = (coarse & ~self._precise).nonzero().view(-1)
        self._precise |= coarse
        self._search(again, None, index, bound)
        return index, bound

    def _tiles(self, rows: Tensor, radius: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
        precise = self._precise[rows]
        for dtype, chosen in ((torch.float32, rows[~precise]), (torch.float64, rows[precise])):
            if not len(chosen):
                continue
            shift = 0 * self._norms if radius is None else radius / self._unit
            of_node = self._norms - shift - rounding(self._x, dtype) * (self._norms + shift.abs())
            of_node = of_node.clamp_min(-math.sqrt(_INFINITY))[:, None]
            one = torch.ones_like(of_node)
            left = torch.cat([-2 * self._x, of_node, one], 1).to(dtype)
            right = left.new_zeros(left.shape[1], self._width)
            right[:, : self.nodes] = torch.cat([self._x, one, of_node], 1).T
            right[-1, self.nodes :] = _INFINITY
            parts = self._split(chosen)
            buffer = left.new_empty(len(parts[0]), self._width)
            for part in parts:
                with exact_products(left.device):
                    tile = torch.mm(left[part], right, out=buffer[: len(part)])
                yield part, tile.scatter_(1, part[:, None], _INFINITY)


def smallest_in_rows(tile: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`topk` of the least values, in any order, for a width that `padded_width` gave.

    `topk` is slow beside `amin`. The smallest entries lie in the groups with the smallest minima,
    so two short selections replace one long one.
    """
    rows, width = tile.shape
    size = min(_PAD, 2 ** max(0, round(math.log2(width / count) / 2)))
    offsets = torch.arange(0, width, width // size, device=tile.device)[:, None]
    minima = tile.view(rows, size, width // size).amin(1)
    best = minima.topk(count, largest=False, sorted=False).indices
    members = (best[:, None] + offsets).flatten(1)
    values, chosen = tile.gather(1, members).topk(count, largest=False, sorted=False)
    return values, members.gather(1, chosen)


def padded_width(columns: int) -> int:
    """The next width that splits evenly into groups."""
    return -(-columns // _PAD) * _PAD


def rounding(x: Tensor, dtype: torch.dtype) -> float:
    """A bound on the Gram formula's error, relative to the two squared norms."""
    return (x.shape[1] + 10) * torch.finfo(dtype).eps
