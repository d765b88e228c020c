"""Exact neighbour search in few dimensions, by SciPy's k-d tree."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .neighbours import SignalMetric

_ROUNDING = 1e-12  # of a distance from the tree, relative
_HELD = 2**22  # neighbours of one query
_LARGEST_BALL = 30  # times the first count of neighbours


class TreeMetric(SignalMetric):
    """A pair with z_ij < radius_i + radius_j lies within twice the larger radius of its end.

    So a node whose radius grows lists its whole ball of twice that radius, and the ball then
    serves whatever smaller radii the others grow to. A node whose ball is too large for that,
    such as an outlier, is compared with all others in every later search.
    """

    may_have_hubs = False

    def __init__(self, x: Tensor) -> None:
        super().__init__(x)
        self._tree = KDTree(x.numpy(), balanced_tree=False)
        self._count = 1
        self._too_wide = np.zeros(self.nodes, bool)

    def nearest(self, count: int) -> tuple[Tensor, Tensor]:
        self._count = count
        index = np.empty((self.nodes, count), np.int64)
        bound = np.empty(self.nodes)
        for rows, z, found in self._query(self._tree.indices, count + 1):
            is_itself = found == rows[:, None]
            # Among many duplicates, a node may not find itself.
            is_itself[:, -1] |= ~is_itself.any(1)
            index[rows] = found[~is_itself].reshape(-1, count)
            bound[rows] = z[:, -1]
        return torch.from_numpy(index), torch.from_numpy(bound)

    def within(self, rows: Tensor, radius: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        pending = np.zeros(self.nodes, bool)
        reach = 2 * radius.numpy()
        order = self._tree.indices
        pending[rows.numpy()] = True
        count = 2 * self._count
        while count <= min(_LARGEST_BALL * self._count, self.nodes):
            for part, z, found in self._query(order[(pending & ~self._too_wide)[order]], count):
                inside = z < reach[part, None]
                pending[part] = inside[:, -1]
                row, rank = (inside & ~inside[:, -1:] & (found != part[:, None])).nonzero()
                yield torch.from_numpy(part[row]), torch.from_numpy(found[row, rank])
            count *= 2
        self._too_wide |= pending
        yield from super().within(torch.from_numpy(self._too_wide.nonzero()[0]), radius)

    def _query(self, rows: np.ndarray, count: int) -> Iterator[tuple[np.ndarray, ...]]:
        """Some rows, lower bounds on the distances to their nearest, and those. Rows in the
        tree's own order keep the cache warm, which halves the time."""
        size = max(1, _HELD // count)
        for start in range(0, len(rows), size):
            part = rows[start : start + size]
            distance, found = self._tree.query(
                self._tree.data[part], count, workers=torch.get_num_threads()
            )
            yield part, distance**2 * (1 - _ROUNDING), found
