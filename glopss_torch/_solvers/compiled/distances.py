"""Passes over one graph's matrix of distances. Each inner loop runs along a row, in vectors.

The matrix is symmetric, so what a node needs from its row is gathered down its column, for all
nodes at once. A pair that cannot be an edge, and the diagonal, are infinite.
"""

import math

import numpy as np

from .jit import inner
from .linear import Array, filled

_BLOCK = 4  # features that one pass over a row keeps in registers
_LARGEST = 1e308
_STRIP = 16  # rows that are mirrored together, so that whole cache lines are written


@inner
def squared_distances(x: Array, noise: float) -> Array:
    """By differences, which cannot cancel. Then as `without_noise` leaves them."""
    nodes, features = x.shape
    blocks = -(-features // _BLOCK)
    columns = filled(blocks * _BLOCK * nodes, 0.0).reshape(blocks, _BLOCK, nodes)
    least_norm, spread = math.inf, 0.0
    for node in range(nodes):
        norm, apart = 0.0, 0.0
        for feature in range(features):
            value = x[node, feature]
            columns[feature // _BLOCK, feature % _BLOCK, node] = value
            norm += value * value
            apart += (value - x[0, feature]) ** 2
        least_norm, spread = min(least_norm, norm), max(spread, apart)
    floor, z = noise**2 * min(least_norm, spread), np.empty((nodes, nodes))
    noisy = 0
    for i in range(nodes):
        strip = i // _STRIP * _STRIP
        width = min(strip + _STRIP, nodes)
        for j in range(width):
            z[i, j] = 0.0
        for k in range(blocks):
            a, b, c, d = columns[k, 0, i], columns[k, 1, i], columns[k, 2, i], columns[k, 3, i]
            for j in range(width):
                p, q = columns[k, 0, j] - a, columns[k, 1, j] - b
                r, s = columns[k, 2, j] - c, columns[k, 3, j] - d
                z[i, j] = z[i, j] + p * p + q * q + r * r + s * s
        for j in range(width):
            noisy += (z[i, j] > 0) & (z[i, j] <= floor)
        z[i, i] = math.inf
        for j in range(strip if i + 1 == width else 0):  # mirror a finished strip of rows
            for row in range(np.uint64(strip), np.uint64(width)):
                z[j, row] = z[row, j]
    if noisy:
        _merge_duplicates(z, floor)
    return z


@inner
def _merge_duplicates(z: Array, floor: float) -> None:
    """Give each node the distances of the first that it equals but for rounding."""
    for i in range(len(z)):
        for first in range(i):
            if z[i, first] <= floor:
                for j in range(len(z)):
                    z[i, j] = z[j, i] = z[first, j]
                z[i, first] = z[first, i] = 0.0
                z[i, i] = math.inf
                break


@inner
def copied_distances(given: Array, nodes: int) -> Array:
    z = np.empty((nodes, nodes))
    for i in range(nodes):
        for j in range(nodes):
            z[i, j] = given[i, j]
        z[i, i] = math.inf
    return z


@inner
def only_allowed(z: Array, pairs: Array, first: int) -> Array:
    kept = filled(z.size, math.inf).reshape(z.shape)
    for pair in range(len(pairs)):
        i, j = pairs[pair, 0] - first, pairs[pair, 1] - first
        kept[i, j] = kept[j, i] = z[i, j]
    return kept


@inner
def _least(a: float, b: float) -> float:
    """`min`, in the form that is one vector instruction."""
    return a if a < b else b


@inner
def nearest_distances(z: Array, count: int) -> Array:
    """`[nodes, count]`: each node's smallest, in rising order.

    Deal the nodes into `count` groups. The largest of a node's distances to its nearest in each
    group bounds the ones that are sought, and only a few more lie under it.
    """
    nodes = len(z)
    bound, close = filled(nodes, 0.0), np.empty(nodes + 1)
    for group in range(count):
        least = filled(nodes, math.inf)
        for i in range(group, nodes, count):
            for j in range(nodes):
                least[j] = _least(least[j], z[i, j])
        for j in range(nodes):
            bound[j] = max(bound[j], least[j])
    top = filled(nodes * count, math.inf).reshape(nodes, count)
    for i in range(nodes):
        found, limit = np.uint64(0), _least(bound[i], _LARGEST)
        for j in range(nodes):
            close[found] = z[i, j]
            found += np.uint64(z[i, j] <= limit)
        for index in range(found):
            value = close[index]
            for rank in range(count):  # insertion, with no branch
                held = top[i, rank]
                top[i, rank], value = _least(held, value), held if held > value else value
    return top


@inner
def least_gaps(z: Array, scale: float, dual: Array) -> Array:
    """Each node's least cost_ij − λ_j: the λ at which it gains its first edge."""
    gap = filled(len(z), math.inf)
    for i in range(len(z)):
        theirs = dual[i]
        for j in range(len(z)):
            gap[j] = _least(scale * z[i, j] - theirs, gap[j])
    return gap


@inner
def pairs_within(z: Array, scale: float, radius: Array) -> tuple[Array, Array, Array]:
    """The pairs i < j whose cost is below radius_i + radius_j, and their costs."""
    nodes, count = len(z), 0
    first, second = np.empty(z.size // 2 + 1, np.uint32), np.empty(z.size // 2 + 1, np.uint32)
    words = np.zeros(nodes // 8 + 1, np.uint64)
    near = words.view(np.uint8)  # so that eight pairs with no candidate are passed over at once
    for j in range(nodes):
        own = radius[j]
        for i in range(j):
            near[i] = scale * z[j, i] < own + radius[i]
        for word in range((j + 7) // 8):
            if words[word]:
                for i in range(8 * word, 8 * word + 8):
                    first[np.uint64(count)], second[np.uint64(count)] = i, j
                    count += near[i]
    cost = np.empty(count)
    for pair in range(count):
        cost[pair] = scale * z[second[pair], first[pair]]
    return first[:count], second[:count], cost


@inner
def misses_an_edge(z: Array, scale: float, radius: Array, dual: Array) -> bool:
    """Whether a pair beyond the radii has cost < λ_i + λ_j. One λ then exceeds its radius."""
    for i in range(len(z)):
        if dual[i] * (1 + 1e-12) > radius[i]:  # a tie that rounding hides still counts
            missed, own, reach = 0, radius[i], dual[i] * (1 + 1e-12)
            for j in range(len(z)):
                cost = scale * z[i, j]
                missed += (cost >= own + radius[j]) & (cost < reach + dual[j])
            if missed:
                return True
    return False
