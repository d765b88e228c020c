"""One graph's matrix of squared distances: from its signals, or from their products."""

import math

import numpy as np

from ..._signals.distances import CANCELLED
from .jit import entry, inner, leaf, unordered
from .linear import filled, square_at_start
from .records import Array

_BLOCK = 4  # features that one pass over a row keeps in registers
_STRIP = 16  # rows that are mirrored together, so that whole cache lines are written


@inner
def from_signals(x: Array, noise: float) -> Array:
    """By differences, which cannot cancel. For few features that is faster than a product."""
    nodes, features = x.shape
    blocks = -(-features // _BLOCK)
    columns = filled(blocks * _BLOCK * nodes, 0.0).reshape(blocks, _BLOCK, nodes)
    for node in range(nodes):
        for feature in range(features):
            columns[feature // _BLOCK, feature % _BLOCK, node] = x[node, feature]
    floor = _noise_floor(x, noise)
    z = np.empty((nodes, nodes))
    noisy = 0
    for i in range(nodes):
        # Whole vectors, which end a little past the diagonal.
        width = min(i // _STRIP * _STRIP + _STRIP, nodes)
        for j in range(width):
            z[i, j] = 0.0
        for block in range(blocks):
            first = columns[block, 0, i]
            second = columns[block, 1, i]
            third = columns[block, 2, i]
            fourth = columns[block, 3, i]
            for j in range(width):
                z[i, j] = (
                    z[i, j]
                    + (columns[block, 0, j] - first) ** 2
                    + (columns[block, 1, j] - second) ** 2
                    + (columns[block, 2, j] - third) ** 2
                    + (columns[block, 3, j] - fourth) ** 2
                )
        for j in range(width):
            noisy += (z[i, j] > 0) & (z[i, j] <= floor)
        _mirror_finished_rows(z, i)
    if noisy:
        _merge_duplicates(z, floor)
    return z


@inner
def from_products(z: Array, x: Array, noise: float) -> None:
    """In place, in one pass. `z` holds the products of the rows of `x` less its first row.

    A distance that has lost its digits to cancellation is taken again, by differences.
    """
    nodes = len(z)
    lengths = np.empty(nodes)
    spread = 0.0
    for node in range(nodes):
        lengths[node] = z[node, node]
        spread = max(spread, lengths[node])
    above_floor = noise**2 * spread
    has_close_pairs = False
    for i in range(nodes):
        length = lengths[i]
        doubtful = 0
        for j in range(i):
            total = length + lengths[j]
            z[i, j] = total - 2 * z[i, j]
            doubtful += z[i, j] <= CANCELLED * total + above_floor
        if doubtful:
            has_close_pairs = True
            for j in range(i):
                if z[i, j] <= CANCELLED * (length + lengths[j]) + above_floor:
                    z[i, j] = _distance(x, i, j)
        _mirror_finished_rows(z, i)
    if has_close_pairs:
        _merge_duplicates(z, _noise_floor(x, noise))


@entry
def fill_pair_distances(x: Array, i: Array, j: Array, z: Array) -> None:
    """Fill `z` with the squared distances between the rows `i` and `j` of `x`, by differences."""
    for pair in range(len(i)):
        z[pair] = _distance(x, i[pair], j[pair])


@unordered
def _distance(x: Array, i: int, j: int) -> float:
    total = 0.0
    for feature in range(x.shape[1]):
        total += (np.float64(x[np.uint64(i), feature]) - x[np.uint64(j), feature]) ** 2
    return total


@unordered
def _noise_floor(x: Array, noise: float) -> float:
    """The distance up to which two nodes are the same but for rounding.

    It follows the smallest signal, or the spread of the nodes if that is less.
    """
    least_norm = math.inf
    spread = 0.0
    for node in range(len(x)):
        norm = 0.0
        from_first = 0.0
        for feature in range(x.shape[1]):
            norm += x[node, feature] ** 2
            from_first += (x[node, feature] - x[0, feature]) ** 2
        least_norm = min(least_norm, norm)
        spread = max(spread, from_first)
    return noise**2 * min(least_norm, spread)


@leaf
def _mirror_finished_rows(z: Array, row: int) -> None:
    """If the row ends a strip, copy that strip of the lower triangle into the upper one."""
    end = row + 1
    if end % _STRIP and end < len(z):
        return
    start = row // _STRIP * _STRIP
    for j in range(end):
        for i in range(np.uint64(max(start, j + 1)), np.uint64(end)):
            z[j, i] = z[i, j]


@leaf
def _merge_duplicates(z: Array, floor: float) -> None:
    """Give each node the distances of the first that it equals but for rounding."""
    for i in range(len(z)):
        for first in range(i):
            if z[i, first] <= floor:
                for j in range(len(z)):
                    z[i, j] = z[j, i] = z[first, j]
                z[i, first] = z[first, i] = 0.0
                break


@inner
def without_padding(padded: Array, nodes: int) -> Array:
    """The matrix of a graph's own nodes, packed into the same memory."""
    packed = square_at_start(padded, nodes)
    if nodes < len(padded):
        for i in range(nodes):
            for j in range(nodes):
                packed[i, j] = padded[i, j]
    return packed


@leaf
def apply_prior(z: Array, pairs: Array, factors: Array, first_row: int) -> None:
    """Multiply the distances of the `pairs`, which are numbered through the batch, in place."""
    for pair in range(len(pairs)):
        i = pairs[pair, 0] - first_row
        j = pairs[pair, 1] - first_row
        z[i, j] = z[j, i] = z[i, j] * factors[pair]


@inner
def only_allowed(z: Array, pairs: Array, first_row: int) -> Array:
    """A copy that is infinite but for the `pairs`, which are numbered through the batch."""
    kept = filled(z.size, math.inf).reshape(z.shape)
    for pair in range(len(pairs)):
        i = pairs[pair, 0] - first_row
        j = pairs[pair, 1] - first_row
        kept[i, j] = kept[j, i] = z[i, j]
    return kept
