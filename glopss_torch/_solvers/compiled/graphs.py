"""Small graphs, one after another: distances → scale → optimum → edges."""

import math
from typing import NamedTuple

import numpy as np

from ..constants import BARRIER
from .distances import apply_prior, from_products, from_signals, only_allowed, without_padding
from .jit import entry, inner
from .linear import filled
from .optimum import Solved, at_degree
from .records import Array, ForGradient, KernelBatch, KernelOptions, Slopes, Solutions, Source
from .scale import first_scale
from .twins import Merged, list_pairs_between, merge_twins, pairs_between

# The rows of values in a list of edges, and in a list of nearest pairs.
_WEIGHT = 0
_COST = 1
_SLOPE = 0


class _List(NamedTuple):
    """Pairs with two values each. The arrays have room for more than the `length` in use."""

    pairs: Array  # [2, room]
    values: Array  # [2, room]
    length: int


@entry
def solve_graphs(source: Source, batch: KernelBatch, options: KernelOptions) -> Solutions:
    """The edges of the source's graphs, and values for each graph that are zero for all others."""
    graphs = len(batch.starts) - 1
    log_scale = filled(graphs, 0.0)
    residual = filled(graphs, 0.0)
    iterations = np.zeros(graphs, np.int64)
    degree = filled(graphs, 0.0)
    target = filled(graphs, 0.0)
    edges = _new_list(room=0)
    nearest = edges
    for place, graph in enumerate(source.graphs):
        z, possible_pairs = _distances(source, place, batch, options)
        first = first_scale(z, possible_pairs, options)
        factor = math.exp(batch.log_factor[graph]) if len(batch.log_factor) else 1.0
        merged = merge_twins(z, first.nearest)
        solved, degree[graph] = at_degree(merged, first, factor, options)
        edges = _with_edges(edges, solved, merged, batch.starts[graph])
        nearest = _with_slopes(nearest, first.slopes, solved.scale, batch.starts[graph])
        log_scale[graph] = math.log(solved.scale)
        residual[graph] = solved.point.residual
        iterations[graph] = solved.point.steps
        target[graph] = first.target
    weight = edges.values[_WEIGHT]
    cost = edges.values[_COST]
    for_gradient = ForGradient(
        cost=cost[: edges.length],
        nearest=nearest.pairs[:, : nearest.length],
        slope=nearest.values[_SLOPE, : nearest.length],
    )
    return Solutions(
        pairs=edges.pairs[:, : edges.length],
        weight=weight[: edges.length],
        for_gradient=for_gradient if options.differentiable else None,
        log_scale=log_scale,
        residual=residual,
        iterations=iterations,
        degree=degree,
        target=target,
    )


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
def _with_edges(edges: _List, solved: Solved, merged: Merged, first_row: int) -> _List:
    """With the pairs of positive slack appended, once for each two members of their ends."""
    candidates = solved.candidates
    slack = solved.point.slack
    kept = np.empty(len(slack) + 1, np.uint32)
    count = 0
    for pair in range(len(slack)):
        kept[count] = pair
        count += slack[pair] > 0  # or else the next pair overwrites it
    room = 0.0
    for place in range(count):
        pair = kept[place]
        room += pairs_between(merged.members, candidates.i[pair], candidates.j[pair])

    edges = _with_room(edges, int(room))
    length = edges.length
    for place in range(count):
        pair = kept[place]
        i = candidates.i[pair]
        j = candidates.j[pair]
        end = list_pairs_between(merged, i, j, first_row, edges.pairs, length)
        for edge in range(length, end):
            edges.values[_WEIGHT, edge] = slack[pair] / BARRIER
            edges.values[_COST, edge] = candidates.cost[pair]
        length = end
    return _List(pairs=edges.pairs, values=edges.values, length=length)


@inner
def _with_slopes(nearest: _List, slopes: Slopes, scale: float, first_row: int) -> _List:
    """With those pairs appended, each with the slope in its cost."""
    count = len(slopes.i)
    nearest = _with_room(nearest, count)
    for pair in range(count):
        place = nearest.length + pair
        nearest.pairs[0, place] = first_row + slopes.i[pair]
        nearest.pairs[1, place] = first_row + slopes.j[pair]
        nearest.values[_SLOPE, place] = slopes.slope[pair] / scale
    return _List(pairs=nearest.pairs, values=nearest.values, length=nearest.length + count)


@inner
def _with_room(listed: _List, more: int) -> _List:
    if listed.length + more <= listed.pairs.shape[1]:
        return listed
    larger = _new_list(room=3 * listed.length + more)
    for row in range(2):
        for place in range(listed.length):
            larger.pairs[row, place] = listed.pairs[row, place]
            larger.values[row, place] = listed.values[row, place]
    return _List(pairs=larger.pairs, values=larger.values, length=listed.length)


@inner
def _new_list(room: int) -> _List:
    return _List(pairs=np.empty((2, room), np.int64), values=np.empty((2, room)), length=0)
