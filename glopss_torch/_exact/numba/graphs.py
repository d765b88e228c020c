"""Small graphs, one after another: distances → scale → optimum → edges."""

import math

import numpy as np

from ..constants import BARRIER
from .distances import apply_prior, from_products, from_signals, only_allowed, without_padding
from .jit import entry, inner, leaf
from .optimum import AtScale, at_degree
from .records import Array, KernelBatch, KernelOptions, Room, Slopes, Source
from .scale import first_scale
from .twins import Merged, list_pairs_between, merge_twins


@entry
def solve_graphs(
    source: Source, start: int, batch: KernelBatch, options: KernelOptions, room: Room
) -> tuple[int, int, int]:
    """Solve the source's graphs from the place `start` on, while the room is sure to hold one.

    Returns the place that it reached, the number of edges, and the number of nearest pairs.
    """
    edges = 0
    nearest = 0
    for place in range(start, len(source.graphs)):
        graph = source.graphs[place]
        first_row = batch.starts[graph]
        nodes = batch.starts[graph + 1] - first_row
        if max(edges, nearest) + nodes * nodes > len(room.weight):
            return place, edges, nearest
        z, possible_pairs = _distances(source, place, batch, options)
        first = first_scale(z, possible_pairs, options)
        factor = math.exp(batch.log_factor[graph]) if len(batch.log_factor) else 1.0
        merged = merge_twins(z, first.nearest, first.alpha)
        solved, room.degree[graph] = at_degree(merged, first, factor, options)
        edges = _append_edges(room, edges, solved, merged, first_row)
        nearest = _append_slopes(room, nearest, first.slopes, solved.scale, first_row)
        for node in range(len(first.alpha)):
            room.alpha[first_row + node] = first.alpha[node]
        room.log_scale[graph] = math.log(solved.scale)
        room.residual[graph] = solved.point.residual
        room.iterations[graph] = solved.point.steps
        room.target[graph] = first.target
    return len(source.graphs), edges, nearest


@inner
def _distances(
    source: Source, place: int, batch: KernelBatch, options: KernelOptions
) -> tuple[Array, int]:
    """One graph's matrix, infinite where no edge can stand, and the number of its other pairs."""
    graph = source.graphs[place]
    first = batch.starts[graph]
    nodes = batch.starts[graph + 1] - first
    x = source.signals[source.first_rows[place] : source.first_rows[place] + nodes]
    if not len(source.matrices):
        z = from_signals(x, options.noise)
    else:
        z = without_padding(source.matrices[place], nodes)
        if len(x):
            from_products(z, x, options.noise)
    for node in range(nodes):
        z[node, node] = math.inf
    if len(batch.prior):
        start = batch.prior_starts[graph]
        end = batch.prior_starts[graph + 1]
        apply_prior(z, batch.prior[start:end], batch.prior_factor[start:end], first)
    if len(batch.allowed):
        allowed = batch.allowed[batch.allowed_starts[graph] : batch.allowed_starts[graph + 1]]
        return only_allowed(z, allowed, first), len(allowed)
    return z, nodes * (nodes - 1) // 2


@inner
def _append_edges(room: Room, length: int, solved: AtScale, merged: Merged, first_row: int) -> int:
    """Append each pair of positive slack, for all members of its ends. Returns the new length."""
    candidates = solved.candidates
    slack = solved.point.slack
    kept = np.empty(len(slack) + 1, np.uint32)
    count = 0
    for pair in range(len(slack)):
        kept[count] = pair
        count += slack[pair] > 0  # or else the next pair overwrites it
    for place in range(count):
        pair = kept[place]
        i = candidates.i[pair]
        j = candidates.j[pair]
        end = list_pairs_between(merged, i, j, first_row, room.pairs, length)
        for edge in range(length, end):
            room.weight[edge] = slack[pair] / BARRIER
            room.cost[edge] = candidates.cost[pair]
        length = end
    return length


@leaf
def _append_slopes(room: Room, length: int, slopes: Slopes, scale: float, first_row: int) -> int:
    """Append the pairs that the scale rests on, each with its slope. Returns the new length."""
    for pair in range(len(slopes.i)):
        room.nearest[0, length + pair] = first_row + slopes.i[pair]
        room.nearest[1, length + pair] = first_row + slopes.j[pair]
        room.slope[length + pair] = slopes.slope[pair] / scale
    return length + len(slopes.i)
