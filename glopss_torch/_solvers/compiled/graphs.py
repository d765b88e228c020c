"""Small graphs, one after another: distances → scale → optimum → edges."""

import math
from typing import NamedTuple

import numpy as np

from ..degree import DEFAULT_DEGREE, GRID, LEAST_WEIGHT, NEW_SEARCH, advance
from ..newton.iteration import BARRIER, START_NEIGHBOURS, STIFF
from .distances import (
    copied_distances,
    least_gaps,
    misses_an_edge,
    nearest_distances,
    only_allowed,
    pairs_within,
    squared_distances,
)
from .jit import entry, inlined, inner
from .linear import Array, filled
from .newton import newton, positive_root
from .scale import closed_form, farthest, slopes

_MARGIN = 0.3  # a radius exceeds λ by this much of the node's degree; the fastest on tuning graphs
_advance = inner(advance)


class _Solved(NamedTuple):
    i: Array
    j: Array
    cost: Array
    slack: Array
    dual: Array
    scale: float
    residual: float
    steps: int


@entry
def solve_graphs(
    graphs: Array,
    starts: Array,
    x: Array,
    given: Array,
    noise: float,
    tied: float,
    prior: Array,
    prior_factor: Array,
    allowed: Array,
    ranges: Array,
    log_factor: Array,
    degree: float,
    differentiable: bool,
    tol: float,
    max_iter: int,
) -> tuple[Array, Array, Array, Array, Array]:
    """The edges, their weights and costs, the nearest pairs, their slopes, and a status per graph.

    Args:
        given: The padded distances of the `graphs`, or none if they are to come from `x`.
        ranges: Where each graph's pairs start in `prior` and in `allowed`.
        degree: 0 if the scale is given, and NaN for the default.
    """
    edges, values, count = np.empty((0, 2), np.int64), np.empty((0, 2)), 0
    nearest, slope, used = np.empty((0, 2), np.int64), np.empty((0, 2)), 0
    status = filled(5 * (len(starts) - 1), 0.0).reshape(5, -1)
    for place, graph in enumerate(graphs):
        first, nodes = starts[graph], starts[graph + 1] - starts[graph]
        if len(given):
            z = copied_distances(given[place], nodes)
        else:
            z = squared_distances(x[first : first + nodes], noise)
        for pair in range(ranges[0, graph], ranges[0, graph + 1]) if len(prior) else range(0):
            i, j = prior[pair, 0] - first, prior[pair, 1] - first
            z[i, j] = z[j, i] = z[i, j] * prior_factor[pair]
        possible = nodes * (nodes - 1) // 2
        if len(allowed):
            z = only_allowed(z, allowed[ranges[1, graph] : ranges[1, graph + 1]], first)
            possible = ranges[1, graph + 1] - ranges[1, graph]

        base, target, closest, pairs, slopes_in_z = _scale(
            z, degree, tied, possible, differentiable
        )
        sought = target if 0 < target < 2 * possible / nodes else math.nan
        factor = math.exp(log_factor[graph]) if len(log_factor) else 1.0
        solved, found = _search(z, closest, base, sought, factor, tol, max_iter)

        edges, values = _with_space(edges, values, count, len(solved.i))
        for pair in range(len(solved.i)):
            edges[count, 0], edges[count, 1] = first + solved.i[pair], first + solved.j[pair]
            values[count, 0], values[count, 1] = solved.slack[pair] / BARRIER, solved.cost[pair]
            count += solved.slack[pair] > 0
        nearest, slope = _with_space(nearest, slope, used, len(pairs))
        for pair in range(len(pairs)):
            nearest[used, 0], nearest[used, 1] = first + pairs[pair, 0], first + pairs[pair, 1]
            slope[used, 0], used = slopes_in_z[pair] / solved.scale, used + 1
        status[0, graph], status[1, graph] = math.log(solved.scale), solved.residual
        status[2, graph], status[3, graph], status[4, graph] = solved.steps, found, target
    return edges[:count], values[:count], nearest[:used], slope[:used], status


@inlined
def _scale(
    z: Array, degree: float, tied: float, possible: int, differentiable: bool
) -> tuple[float, float, Array, Array, Array]:
    """The closed form, the degree to seek, the nearest distances, and the gradient's slopes."""
    if degree == 0:
        closest = least_gaps(z, 1.0, filled(len(z), 0.0)).reshape(len(z), 1)
        return 1.0, 0.0, closest, np.empty((0, 2), np.int64), np.empty(0)
    others = 2 * possible / len(z)
    target = (
        min(max(others / 2, 1.0), DEFAULT_DEGREE) if math.isnan(degree) else min(degree, others)
    )
    k = max(round(target), 1) if target < others else 0
    last = min(max(round(DEFAULT_DEGREE if math.isnan(degree) else degree), 1), len(z) - 2)
    nearest = nearest_distances(z, max(k, last) + 1 if k else 1)
    scale, influence = closed_form(nearest, k, tied) if k else (0.0, np.empty(0))
    if scale > 0:
        pairs, slope = slopes(z[: len(z) * differentiable], nearest, k, tied, influence)
        return scale, target, nearest, pairs, slope
    busiest = 0
    for i in range(len(z)):
        partners = 0
        for j in range(len(z)):
            partners += z[i, j] < math.inf
        busiest = max(busiest, partners)
    free_cost = 1 / math.sqrt(others) if others == len(z) - 1 else 1 / busiest
    largest, pairs, slope = farthest(z, nearest, last if k else -1)
    return free_cost / largest, target, nearest, pairs, slope


@inlined
def _search(
    z: Array, nearest: Array, base: float, target: float, factor: float, tol: float, max_iter: int
) -> tuple[_Solved, float]:
    """The optimum at `factor` times the scale that gives the `target`, and the degree there."""
    search, dual, found = NEW_SEARCH, filled(len(z), 0.0), 0.0
    scale, last = (base * factor, True) if math.isnan(target) else (base, False)
    while True:
        solved = _optimum(z, nearest, scale, dual, tol, max_iter)
        if last:
            return solved, found
        found, counted = _mean_degree(solved, target)
        if not search.finished:
            search = _advance(search, counted / target if solved.residual <= tol else math.nan)
        previous, scale = scale, base * GRID**search.power
        if scale == previous:
            if factor == 1:
                return solved, found
            scale, last = scale * factor, True
        near = solved.residual <= tol and 0.5 < scale / previous < 2
        for value in solved.dual:
            near &= value < STIFF  # an outlier's λ must be right to many digits, so it starts anew
        for node in range(len(z)):
            dual[node] = solved.dual[node] * (scale / previous) ** 0.9 if near else 0.0


@inner
def _mean_degree(solved: _Solved, target: float) -> tuple[float, float]:
    """As it is, and as the search counts it: a node's duplicates count up to the target only."""
    nodes, ends = len(solved.dual), 0
    duplicates, heaviest = filled(nodes, 0.0), 0.0
    for pair in range(len(solved.i)):
        ends += 2 * (solved.slack[pair] > 0)
        heaviest = max(heaviest, solved.slack[pair] / BARRIER)
        if solved.cost[pair] == 0:
            duplicates[solved.i[pair]] += 1
            duplicates[solved.j[pair]] += 1
    counted = float(ends)
    for count in duplicates:
        counted -= max(count - target, 0.0)
    return ends / nodes, counted / nodes if heaviest > LEAST_WEIGHT else math.nan


@inlined
def _optimum(
    z: Array, nearest: Array, scale: float, start: Array, tol: float, max_iter: int
) -> _Solved:
    """Newton on the pairs within the radii, which grow until no other pair can be an edge.

    A `start` of zeros asks for the first guess of `newton`.
    """
    nodes, cold, steps = len(z), start[0] == 0, 0
    dual, radius = np.empty(nodes) if cold else start, np.empty(nodes)
    for node in range(nodes if cold else 0):
        dual[node] = positive_root(scale * nearest[node, 0] / 2, BARRIER / START_NEIGHBOURS / 2)
    gap = least_gaps(z, scale, dual)
    for node in range(nodes):
        guess = positive_root(gap[node], BARRIER / START_NEIGHBOURS) if cold else dual[node]
        radius[node] = _widened(max(guess, dual[node], gap[node]))  # so that it has a pair
        gap[node] = guess
    dual = gap
    while True:
        i, j, cost = pairs_within(z, scale, radius)
        slack, dual, residual, more = newton(i, j, cost, dual, nodes, tol, max_iter - steps)
        steps += more
        if not (residual <= tol and misses_an_edge(z, scale, radius, dual)):
            return _Solved(i, j, cost, slack, dual, scale, residual, steps)
        for node in range(nodes):
            radius[node] = max(radius[node], _widened(dual[node]))


@inner
def _widened(dual: float) -> float:
    return dual * (1 + 1e-11) + min(_MARGIN / dual, 1.0)


@inner
def _with_space(pairs: Array, values: Array, count: int, more: int) -> tuple[Array, Array]:
    """The two lists of `count` rows, long enough for `more`."""
    if count + more <= len(pairs):
        return pairs, values
    size = 3 * count + more
    longer_pairs, longer_values = np.empty((size, 2), np.int64), np.empty((size, 2))
    for row in range(count):
        for column in range(2):
            longer_pairs[row, column] = pairs[row, column]
            longer_values[row, column] = values[row, column]
    return longer_pairs, longer_values
