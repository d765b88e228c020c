"""The closed form of `degree.py` for one graph, and its slope."""

import math

import numpy as np

from ..degree import CALIBRATION, LOG_CLIP
from .jit import inner
from .linear import Array, filled


@inner
def closed_form(nearest: Array, k: int, tied: float) -> tuple[float, Array]:
    """The scale for degree k, or 0 if all nodes are tied, and its logarithm's slope in each q."""
    nodes, informed, low, high = len(nearest), 0, math.inf, -math.inf
    q, log_q, influence = filled(nodes, 0.0), filled(nodes, math.inf), filled(nodes, 0.0)
    for node in range(nodes):
        for rank in range(k - 1, k + 1):
            spread = _spread(nearest, node, rank, tied)
            if spread > 0:
                q[node] += nearest[node, rank] * spread / 2
        if q[node] > 0:
            log_q[node], informed = math.log(q[node]), informed + 1
            low, high = min(low, log_q[node]), max(high, log_q[node])
    if not informed:
        return 0.0, influence
    middle = _ranked(log_q, (informed - 1) // 2) if high - low > LOG_CLIP else low
    total, clipped, at_middle = 0.0, 0, 0
    for node in range(nodes):
        if q[node] > 0:
            offset = log_q[node] - middle
            total += min(max(offset, -LOG_CLIP), LOG_CLIP)
            clipped, at_middle = clipped + (abs(offset) > LOG_CLIP), at_middle + (offset == 0)
    for node in range(nodes):
        if abs(log_q[node] - middle) <= LOG_CLIP:
            passed = clipped / at_middle if log_q[node] == middle else 0.0
            influence[node] = -(1 + passed) / (2 * informed * q[node])
    return 2 * CALIBRATION * math.exp(-(middle + total / informed) / 2), influence


@inner
def _spread(nearest: Array, node: int, rank: int, tied: float) -> float:
    """Σ_{j ≤ rank} (z_rank − z_j), or 0 if that is a tie or there is no such neighbour."""
    z, spread = nearest[node, rank], 0.0
    for before in range(rank):
        spread += z - nearest[node, before]
    return spread if spread > tied * z else 0.0


@inner
def _ranked(values: Array, rank: int) -> float:
    """The value at that place in rising order, by counting, which needs no sort."""
    low, high = -math.inf, math.inf
    for value in values:
        if low < value < high:
            below, up_to = 0, 0
            for index in range(len(values)):
                below, up_to = below + (values[index] < value), up_to + (values[index] <= value)
            if below <= rank < up_to:
                return value
            low, high = (low, value) if below > rank else (value, high)
    return low


@inner
def slopes(z: Array, nearest: Array, k: int, tied: float, influence: Array) -> tuple[Array, Array]:
    """The pairs that the closed form rests on, and its logarithm's slope in their distances."""
    nodes, count = len(z), 0
    pairs, slope = np.empty((nodes * (k + 1), 2), np.int64), np.empty(nodes * (k + 1))
    of_rank, close = np.empty(k + 1), np.empty(nodes + 1, np.uint32)
    for node in range(nodes):
        for rank in range(k + 1):
            of_rank[rank] = 0.0
        for rank in range(k - 1, k + 1):
            spread = _spread(nearest, node, rank, tied)
            if spread > 0:
                of_rank[rank] += (spread + rank * nearest[node, rank]) / 2
                for before in range(rank):
                    of_rank[before] -= nearest[node, rank] / 2
        found, bound = 0, nearest[node, k]
        for other in range(nodes):
            close[found] = other
            found += z[node, other] <= bound
        for other in close[:found]:
            rank = 0
            for before in range(k):
                rank += nearest[node, before] < z[node, other]
            while rank < k and of_rank[rank] == 0 and nearest[node, rank + 1] == z[node, other]:
                rank += 1  # a tied neighbour has taken this rank
            if of_rank[rank] != 0:
                pairs[count, 0], pairs[count, 1] = node, other
                slope[count], of_rank[rank], count = influence[node] * of_rank[rank], 0.0, count + 1
    return pairs[:count], slope[:count]


@inner
def farthest(z: Array, nearest: Array, rank: int) -> tuple[float, Array, Array]:
    """The largest distance within each node's `rank`, and its pair and slope, as in `slopes`."""
    largest, pairs, slope = 0.0, np.empty((1, 2), np.int64), np.empty(1)
    for i in range(len(z)):
        for j in range(len(z)):
            if largest < z[i, j] < math.inf and (rank < 0 or z[i, j] <= nearest[i, rank]):
                largest, pairs[0, 0], pairs[0, 1], slope[0] = z[i, j], i, j, -1 / z[i, j]
    used = int(largest > 0)
    return largest if used else 1.0, pairs[:used], slope[:used]
