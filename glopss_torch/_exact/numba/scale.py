"""The closed form of `degree.py` for one graph, and its slope."""

import math
from typing import NamedTuple

import numpy as np

from ..degree import CALIBRATION, DEFAULT_DEGREE, LOG_CLIP
from .flags import WORD, new_flags
from .jit import inner, leaf
from .linear import filled
from .passes import least_gaps, nearest_distances, partners_within
from .records import Array, KernelOptions, Slopes


class FirstScale(NamedTuple):
    scale: float
    target: float  # the mean degree that is asked for, or 0 if the scale is given
    is_searched: bool  # whether a search may correct the scale
    nearest: Array  # each node's smallest distances, [nodes, at least 1]
    alpha: Array  # as in `Edges`; empty if no node has its own
    slopes: Slopes


@inner
def first_scale(z: Array, possible: int, options: KernelOptions) -> FirstScale:
    """For a graph with that many `possible` pairs."""
    nodes = len(z)
    if options.degree == 0:
        nearest = least_gaps(z, 1.0, filled(nodes, 0.0)).reshape(nodes, 1)
        return FirstScale(
            scale=1.0,
            target=0.0,
            is_searched=False,
            nearest=nearest,
            alpha=np.empty(0),
            slopes=_empty_slopes(0),
        )
    others = 2 * possible / nodes
    is_default = math.isnan(options.degree)
    asked = DEFAULT_DEGREE if is_default else options.degree
    target = min(asked, max(others / 2, 1.0) if is_default else others)
    is_searched = target < others
    k = max(round(target), 1)
    last_rank = min(max(round(asked), 1), nodes - 2) if is_searched else -1
    nearest = nearest_distances(z, max(k, last_rank) + 1 if is_searched else 1)

    scale = 0.0
    alpha = np.empty(0)
    slopes = _empty_slopes(0)
    if is_searched:
        if options.balanced:
            scale, alpha, influence = _own_alphas(nearest, k, options.tied)
        else:
            scale, influence = _closed_form(nearest, k, options.tied)
        if scale > 0 and options.differentiable:
            slopes = _slopes(z, nearest, k, options, influence)
    if scale == 0:  # all pairs are wanted, or all nodes are tied
        farthest, slopes = _farthest(z, nearest, last_rank)
        scale = _free_cost(z, others) / farthest
    return FirstScale(
        scale=scale,
        target=target,
        is_searched=is_searched,
        nearest=nearest,
        alpha=alpha,
        slopes=slopes,
    )


@inner
def _empty_slopes(room: int) -> Slopes:
    return Slopes(i=np.empty(room, np.int64), j=np.empty(room, np.int64), slope=np.empty(room))


@inner
def _closed_form(nearest: Array, k: int, tied: float) -> tuple[float, Array]:
    """The scale for degree k, or 0 if all nodes are tied, and its logarithm's slope in each q."""
    nodes = len(nearest)
    q = filled(nodes, 0.0)
    log_q = filled(nodes, math.inf)
    informed = 0  # the nodes whose q is positive
    lowest = math.inf
    highest = -math.inf
    for node in range(nodes):
        for rank in range(k - 1, k + 1):
            spread = _spread(nearest, node, rank, tied)
            if spread > 0:
                q[node] += nearest[node, rank] * spread / 2
        if q[node] > 0:
            informed += 1
            log_q[node] = math.log(q[node])
            lowest = min(lowest, log_q[node])
            highest = max(highest, log_q[node])
    influence = filled(nodes, 0.0)
    if not informed:
        return 0.0, influence

    # If no node can be clipped, any middle gives the same mean.
    middle = _ranked(log_q, (informed - 1) // 2) if highest - lowest > LOG_CLIP else lowest
    total = 0.0
    clipped = 0
    at_middle = 0
    for node in range(nodes):
        if q[node] > 0:
            offset = log_q[node] - middle
            total += min(max(offset, -LOG_CLIP), LOG_CLIP)
            clipped += abs(offset) > LOG_CLIP
            at_middle += offset == 0
    for node in range(nodes):
        if abs(log_q[node] - middle) <= LOG_CLIP:
            passed = clipped / at_middle if log_q[node] == middle else 0.0
            influence[node] = -(1 + passed) / (2 * informed * q[node])
    return 2 * CALIBRATION * math.exp(-(middle + total / informed) / 2), influence


@inner
def _own_alphas(nearest: Array, k: int, tied: float) -> tuple[float, Array, Array]:
    """The scale, or 0 if all nodes are tied, each node's α, and the slope of log q in each q."""
    nodes = len(nearest)
    alpha = filled(nodes, 0.0)
    influence = filled(nodes, 0.0)
    informed = 0
    total = 0.0
    for node in range(nodes):
        _, reach, spread = _neighbourhood(nearest, node, k)
        if spread > tied * reach:
            alpha[node] = reach * spread
            influence[node] = 1 / alpha[node]
            informed += 1
            total += math.log(alpha[node])
    if not informed:
        return 0.0, alpha, influence
    usual = math.exp(total / informed)
    for node in range(nodes):
        alpha[node] /= usual
    return 2 / math.sqrt(usual), alpha, influence


@leaf
def _neighbourhood(nearest: Array, node: int, k: int) -> tuple[int, float, float]:
    """How many neighbours the node is to keep, their reach e, and Σ (e − z) over them."""
    kept = k
    while kept and nearest[node, kept] == math.inf:
        kept -= 1
    if not kept:
        return 0, 0.0, 0.0
    reach = (nearest[node, kept - 1] + nearest[node, kept]) / 2
    spread = 0.0
    for rank in range(kept):
        spread += reach - nearest[node, rank]
    return kept, reach, spread


@leaf
def _spread(nearest: Array, node: int, rank: int, tied: float) -> float:
    """Σ_{j ≤ rank} (z_rank − z_j), or 0 if that is a tie or there is no such neighbour."""
    z = nearest[node, rank]
    spread = 0.0
    for before in range(rank):
        spread += z - nearest[node, before]
    return spread if spread > tied * z else 0.0


@leaf
def _ranked(values: Array, rank: int) -> float:
    """The value at that place in rising order, by counting, which needs no sort."""
    low = -math.inf
    high = math.inf
    for value in values:
        if low < value < high:
            below = 0
            up_to = 0
            for index in range(len(values)):
                below += values[index] < value
                up_to += values[index] <= value
            if below > rank:
                high = value
            elif up_to <= rank:
                low = value
            else:
                return value
    return low


@inner
def _slopes(z: Array, nearest: Array, k: int, options: KernelOptions, influence: Array) -> Slopes:
    """The pairs that the closed form rests on, and `influence` times the slope of q in them."""
    nodes = len(z)
    found = _empty_slopes(nodes * (k + 1))
    flags = new_flags(nodes)
    partners = np.empty(nodes + WORD, np.uint32)
    by_rank = np.empty(k + 1)
    count = 0
    for node in range(nodes):
        if options.balanced:
            _slopes_of_own_q(nearest, node, by_rank)
        else:
            _slopes_of_q(nearest, node, options.tied, by_rank)
        for place in range(partners_within(z, node, nearest[node, k], flags, partners)):
            other = partners[place]
            rank = 0
            for before in range(k):
                rank += nearest[node, before] < z[node, other]
            while rank < k and by_rank[rank] == 0 and nearest[node, rank + 1] == z[node, other]:
                rank += 1  # a tied neighbour has taken this rank
            if by_rank[rank] != 0:
                found.i[count] = node
                found.j[count] = other
                found.slope[count] = influence[node] * by_rank[rank]
                by_rank[rank] = 0.0
                count += 1
    return Slopes(i=found.i[:count], j=found.j[:count], slope=found.slope[:count])


@leaf
def _slopes_of_q(nearest: Array, node: int, tied: float, by_rank: Array) -> None:
    """Fill `by_rank` with the slope of the node's q in each of its k + 1 nearest distances."""
    k = len(by_rank) - 1
    for rank in range(k + 1):
        by_rank[rank] = 0.0
    for rank in range(k - 1, k + 1):
        spread = _spread(nearest, node, rank, tied)
        if spread > 0:
            by_rank[rank] += (spread + rank * nearest[node, rank]) / 2
            for before in range(rank):
                by_rank[before] -= nearest[node, rank] / 2


@leaf
def _slopes_of_own_q(nearest: Array, node: int, by_rank: Array) -> None:
    """As `_slopes_of_q`, for the q of a balanced graph."""
    kept, reach, spread = _neighbourhood(nearest, node, len(by_rank) - 1)
    for rank in range(len(by_rank)):
        by_rank[rank] = -reach if rank < kept else 0.0
    if kept:
        by_rank[kept - 1] += (spread + kept * reach) / 2
        by_rank[kept] += (spread + kept * reach) / 2


@inner
def _farthest(z: Array, nearest: Array, rank: int) -> tuple[float, Slopes]:
    """The largest distance up to each node's neighbour of that `rank`, or of all if it is −1."""
    largest = 0.0
    found = _empty_slopes(1)
    for i in range(len(z)):
        for j in range(len(z)):
            if largest < z[i, j] < math.inf and (rank < 0 or z[i, j] <= nearest[i, rank]):
                largest = z[i, j]
                found.i[0] = i
                found.j[0] = j
                found.slope[0] = -1 / largest
    return (largest, found) if largest > 0 else (1.0, _empty_slopes(0))


@leaf
def _free_cost(z: Array, others: float) -> float:
    """Every possible pair is an edge if none costs more than this."""
    if others == len(z) - 1:
        return 1 / math.sqrt(others)
    busiest = 0
    for i in range(len(z)):
        partners = 0
        for j in range(len(z)):
            partners += z[i, j] < math.inf
        busiest = max(busiest, partners)
    return 1 / busiest
