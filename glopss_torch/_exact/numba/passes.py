"""Passes over one graph's matrix of distances. Each inner loop runs along a row, in vectors.

The matrix is symmetric, so what a node needs from its row is gathered down its column, for all
nodes at once. A pair that cannot be an edge is infinite. So is the diagonal, but for twins.
"""

import math

import numpy as np

from .flags import WORD, Flags, list_flagged, new_flags
from .jit import inner, leaf
from .linear import filled
from .records import Array, PairList
from .twins import Merged

_LARGEST = 1e308
_SHORT_ROW = 64  # up to here, a scan with no branch beats one that skips words
_TIE = 1 + 1e-12  # a tie that rounding hides still counts


@leaf
def _least(a: float, b: float) -> float:
    """`min`, in the form that is one vector instruction."""
    return a if a < b else b


@inner
def nearest_distances(z: Array, count: int) -> Array:
    """`[nodes, count]`: each node's smallest, in rising order, and infinite past its last."""
    nodes = len(z)
    bound = _bounds(z, count)
    nearest = np.empty((nodes, count))
    flags = new_flags(nodes)
    close = np.empty(nodes + WORD, np.uint32)
    for i in range(nodes):
        for rank in range(count):
            nearest[i, rank] = math.inf
        for place in range(partners_within(z, i, _least(bound[i], _LARGEST), flags, close)):
            value = z[i, close[place]]
            for rank in range(count):  # insertion, with no branch
                held = nearest[i, rank]
                nearest[i, rank] = _least(held, value)
                if held > value:
                    value = held
    return nearest


@inner
def _bounds(z: Array, count: int) -> Array:
    """For each node, a distance that its `count` nearest are within, and only a few more.

    Deal the nodes into `count` groups, and take the largest of its distances to its nearest
    in each.
    """
    nodes = len(z)
    bound = filled(nodes, 0.0)
    least = np.empty(nodes)
    for group in range(count):
        for j in range(nodes):
            least[j] = math.inf
        for i in range(group, nodes, count):
            for j in range(nodes):
                least[j] = _least(least[j], z[i, j])
        for j in range(nodes):
            bound[j] = max(bound[j], least[j])
    return bound


@inner
def least_gaps(z: Array, scale: float, dual: Array) -> Array:
    """Each node's least cost_ij − λ_j: the λ at which it gains its first edge."""
    gap = filled(len(z), math.inf)
    for i in range(len(z)):
        dual_i = dual[i]
        for j in range(len(z)):
            gap[j] = _least(scale * z[i, j] - dual_i, gap[j])
    return gap


@inner
def pairs_within(graph: Merged, scale: float, radius: Array) -> PairList:
    """The pairs i ≤ j whose cost is below radius_i + radius_j."""
    z = graph.z
    nodes = len(z)
    room = nodes * (nodes + 1) // 2 + WORD
    lower = np.empty(room, np.uint32)
    higher = np.empty(room, np.uint32)
    flags = new_flags(nodes)
    is_near = flags.is_set
    count = 0
    for j in range(nodes):
        radius_j = radius[j]
        if j < _SHORT_ROW:
            for i in range(j + 1):
                lower[np.uint64(count)] = i
                higher[np.uint64(count)] = j
                count += scale * z[j, i] < radius_j + radius[i]
            continue
        for i in range(j + 1):
            is_near[i] = scale * z[j, i] < radius_j + radius[i]
        first = count
        count += list_flagged(flags, j + 1, lower[count:])
        for pair in range(np.uint64(first), np.uint64(count)):
            higher[pair] = j
    cost = np.empty(count)
    for pair in range(count):
        cost[pair] = scale * z[higher[pair], lower[pair]]
    return PairList(
        i=lower[:count], j=higher[:count], cost=cost, members=graph.members, alpha=graph.alpha
    )


@leaf
def misses_an_edge(z: Array, scale: float, radius: Array, dual: Array) -> bool:
    """Whether a pair beyond the radii has cost < λ_i + λ_j. One λ then exceeds its radius."""
    for i in range(len(z)):
        radius_i = radius[i]
        dual_i = dual[i] * _TIE
        if dual_i > radius_i:
            missed = 0
            for j in range(len(z)):
                cost = scale * z[i, j]
                missed += (cost >= radius_i + radius[j]) & (cost < dual_i + dual[j])
            if missed:
                return True
    return False


@leaf
def partners_within(z: Array, node: int, bound: float, flags: Flags, partners: Array) -> int:
    """Fill `partners` with the nodes within `bound` of this one, and return their number."""
    for other in range(len(z)):
        flags.is_set[other] = z[node, other] <= bound
    return list_flagged(flags, len(z), partners)
