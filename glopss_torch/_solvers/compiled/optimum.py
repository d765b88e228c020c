"""The optimum of one graph: Newton on a short list of pairs, at the scale that gives the degree."""

import math
from typing import NamedTuple

import numpy as np

from ..constants import BARRIER, START_NEIGHBOURS, STIFF, WARM_EXPONENT
from ..search import GRID, LEAST_WEIGHT, NEW_SEARCH, advance
from .jit import inlined, inner, leaf
from .linear import filled
from .newton import newton, positive_root
from .passes import least_gaps, misses_an_edge, pairs_within
from .records import Array, KernelOptions, PairList, Point
from .scale import FirstScale

_MARGIN = 0.3  # a radius exceeds λ by this much of the node's degree; the fastest on tuning graphs
_advance = leaf(advance)


class Solved(NamedTuple):
    candidates: PairList
    point: Point
    scale: float


class _Start(NamedTuple):
    dual: Array  # a guess of λ
    radius: Array  # a pair is a candidate if it costs less than the sum of its two radii


@inlined
def at_degree(
    z: Array, first: FirstScale, factor: float, options: KernelOptions
) -> tuple[Solved, float]:
    """The optimum at `factor` times the scale that gives the degree, and the degree at that scale.

    This is the loop of `search.py`, for one graph.
    """
    search = NEW_SEARCH
    mean_degree = 0.0
    is_last = not first.is_searched
    scale = first.scale * factor if is_last else first.scale
    start = _cold_start(z, first.nearest, scale)
    while True:
        solved = _certified(z, scale, start, options)
        if is_last:
            return solved, mean_degree
        mean_degree, counted = _mean_degree(solved, first.target)
        is_solved = solved.point.residual <= options.tol
        search = _advance(search, counted / first.target if is_solved else math.nan)
        scale = first.scale * GRID**search.power
        if scale == solved.scale:
            if factor == 1:
                return solved, mean_degree
            scale *= factor
            is_last = True
        if is_solved and _is_good_start(solved, scale):
            start = _warm_start(solved, scale)
        else:
            start = _cold_start(z, first.nearest, scale)


@inlined
def _certified(z: Array, scale: float, start: _Start, options: KernelOptions) -> Solved:
    """Newton on the pairs within the radii, which grow until no other pair can be an edge."""
    dual, radius = start
    steps = 0
    while True:
        candidates = pairs_within(z, scale, radius)
        point = newton(candidates, dual, len(z), options.tol, options.max_iter - steps)
        dual = point.dual
        steps += point.steps
        if not (point.residual <= options.tol and misses_an_edge(z, scale, radius, dual)):
            point = Point(dual=dual, slack=point.slack, residual=point.residual, steps=steps)
            return Solved(candidates=candidates, point=point, scale=scale)
        for node in range(len(z)):
            radius[node] = max(radius[node], _widened(dual[node]))


@inner
def _cold_start(z: Array, nearest: Array, scale: float) -> _Start:
    """Solve each node against its nearest neighbour, then again against the first answers."""
    product = BARRIER / START_NEIGHBOURS
    dual = np.empty(len(z))
    radius = np.empty(len(z))
    for node in range(len(z)):
        dual[node] = positive_root(scale * nearest[node, 0] / 2, product / 2)
    gap = least_gaps(z, scale, dual)
    for node in range(len(z)):
        guess = positive_root(gap[node], product)
        radius[node] = _widened(max(guess, dual[node]))  # so that it has a pair
        dual[node] = guess
    return _Start(dual=dual, radius=radius)


@leaf
def _is_good_start(solved: Solved, scale: float) -> bool:
    """An outlier's λ must be right to many digits, so a graph that has one starts anew."""
    is_good = 0.5 < scale / solved.scale < 2
    for dual in solved.point.dual:
        is_good &= dual < 10 * STIFF
    return is_good


@inner
def _warm_start(solved: Solved, scale: float) -> _Start:
    """Carry λ over to another scale. It reads the last candidates, and not the matrix."""
    growth = scale / solved.scale
    nodes = len(solved.point.dual)
    dual = np.empty(nodes)
    for node in range(nodes):
        # The cost that a large λ has to cover grows in full proportion.
        product = BARRIER / START_NEIGHBOURS
        before = solved.point.dual[node]
        if before * before > product / (1 - WARM_EXPONENT):
            dual[node] = positive_root(growth * (before - product / before), product)
        else:
            dual[node] = before * growth**WARM_EXPONENT
    radius = filled(nodes, math.inf)
    i, j, cost = solved.candidates
    for pair in range(len(i)):
        radius[i[pair]] = min(radius[i[pair]], growth * cost[pair] - dual[j[pair]])
        radius[j[pair]] = min(radius[j[pair]], growth * cost[pair] - dual[i[pair]])
    for node in range(nodes):
        radius[node] = _widened(max(dual[node], radius[node]))  # so that it has a pair
    return _Start(dual=dual, radius=radius)


@leaf
def _widened(dual: float) -> float:
    return dual * (1 + 1e-11) + min(_MARGIN / dual, 1.0)


@inner
def _mean_degree(solved: Solved, target: float) -> tuple[float, float]:
    """As it is, and as the search counts it: a node's duplicates count up to the target only."""
    i, j, cost = solved.candidates
    nodes = len(solved.point.dual)
    duplicates = filled(nodes, 0.0)
    ends = 0
    heaviest = 0.0
    for pair in range(len(i)):
        ends += 2 * (solved.point.slack[pair] > 0)
        heaviest = max(heaviest, solved.point.slack[pair] / BARRIER)
        if cost[pair] == 0:
            duplicates[i[pair]] += 1
            duplicates[j[pair]] += 1
    counted = float(ends)
    for count in duplicates:
        counted -= max(count - target, 0.0)
    return ends / nodes, counted / nodes if heaviest > LEAST_WEIGHT else math.nan
