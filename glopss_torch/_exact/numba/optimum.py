"""The optimum of one graph: Newton on a short list of pairs, at the scale that gives the degree."""

import math
from typing import NamedTuple

import numpy as np

from ..constants import BARRIER, START_NEIGHBOURS, STIFF, WARM_EXPONENT
from ..search import GRID, LEAST_WEIGHT, NEW_SEARCH, advance
from .jit import inner, leaf
from .linear import filled
from .newton import newton, positive_root
from .passes import least_gaps, misses_an_edge, pairs_within
from .records import Array, KernelOptions, NewtonResult, PairList
from .scale import FirstScale
from .twins import Merged, pairs_between

_MARGIN = 0.9  # of a radius over λ, in the node's degree over its neighbours; tuned for speed
_advance = leaf(advance)


class AtScale(NamedTuple):
    candidates: PairList
    point: NewtonResult
    scale: float


class _Start(NamedTuple):
    dual: Array  # a guess of λ
    radius: Array  # a pair is a candidate if it costs less than the sum of its two radii
    neighbours: float  # half of the edges that a node is expected to have


@inner
def at_degree(
    graph: Merged, first: FirstScale, factor: float, options: KernelOptions
) -> tuple[AtScale, float]:
    """The optimum at `factor` times the scale that gives the degree, and the degree at that scale.

    This is the loop of `search.py`, for one graph.
    """
    search = NEW_SEARCH
    mean_degree = 0.0
    is_last = not first.is_searched
    scale = first.scale * factor if is_last else first.scale
    neighbours = max(first.target / 2, START_NEIGHBOURS)
    start = _cold_start(graph, scale, neighbours)
    while True:
        solved = _certified(graph, scale, start, options)
        if is_last:
            return solved, mean_degree
        mean_degree, counted_degree = _mean_degree(solved, first.target)
        is_solved = solved.point.residual <= options.tol
        search = _advance(search, counted_degree / first.target if is_solved else math.nan)
        scale = first.scale * GRID**search.power
        if scale == solved.scale:
            if factor == 1:
                return solved, mean_degree
            scale *= factor
            is_last = True
        if is_solved and _is_good_start(solved, scale):
            start = _warm_start(solved, scale, neighbours)
        else:
            start = _cold_start(graph, scale, neighbours)


@inner
def _certified(graph: Merged, scale: float, start: _Start, options: KernelOptions) -> AtScale:
    """Newton on the pairs within the radii, which grow until no other pair can be an edge."""
    dual = start.dual
    radius = start.radius
    steps = 0
    while True:
        candidates = pairs_within(graph.z, graph.members, scale, radius)
        point = newton(candidates, dual, len(dual), options.tol, options.max_iter - steps)
        dual = point.dual
        steps += point.steps
        if not (point.residual <= options.tol and misses_an_edge(graph.z, scale, radius, dual)):
            point = NewtonResult(dual=dual, slack=point.slack, residual=point.residual, steps=steps)
            return AtScale(candidates=candidates, point=point, scale=scale)
        for node in range(len(dual)):
            radius[node] = max(radius[node], _widened(dual[node], start.neighbours))


@inner
def _cold_start(graph: Merged, scale: float, neighbours: float) -> _Start:
    """Solve each node against its nearest neighbour, then again against the first answers."""
    nodes = len(graph.z)
    product = BARRIER / neighbours
    dual = np.empty(nodes)
    radius = np.empty(nodes)
    for node in range(nodes):
        dual[node] = positive_root(scale * graph.closest[node] / 2, product / 2)
    gap = least_gaps(graph.z, scale, dual)
    for node in range(nodes):
        guess = positive_root(gap[node], product)
        radius[node] = _widened(max(guess, dual[node]), neighbours)  # so that it has a pair
        dual[node] = guess
    return _Start(dual=dual, radius=radius, neighbours=neighbours)


@leaf
def _is_good_start(solved: AtScale, scale: float) -> bool:
    """An outlier's λ must be right to many digits, so a graph that has one starts anew."""
    is_good = 0.5 < scale / solved.scale < 2
    for dual in solved.point.dual:
        is_good &= dual < 10 * STIFF
    return is_good


@inner
def _warm_start(solved: AtScale, scale: float, neighbours: float) -> _Start:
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
    candidates = solved.candidates
    for pair in range(len(candidates.cost)):
        i = candidates.i[pair]
        j = candidates.j[pair]
        cost = growth * candidates.cost[pair]
        radius[i] = min(radius[i], cost - dual[j])
        radius[j] = min(radius[j], cost - dual[i])
    for node in range(nodes):
        radius[node] = _widened(max(dual[node], radius[node]), neighbours)  # so that it has a pair
    return _Start(dual=dual, radius=radius, neighbours=neighbours)


@leaf
def _widened(dual: float, neighbours: float) -> float:
    """A radius for that λ. One that is short only costs another round."""
    degree = 1 / dual
    return dual * (1 + 1e-11) + min(_MARGIN * degree / neighbours, dual)


@inner
def _mean_degree(solved: AtScale, target: float) -> tuple[float, float]:
    """As it is, and as the search counts it: a node's duplicates count up to the target only."""
    pairs = solved.candidates
    members = pairs.members
    slack = solved.point.slack
    duplicates = filled(len(members), 0.0)  # of all the node's members together
    ends = 0.0
    heaviest = 0.0
    for pair in range(len(slack)):
        edges = pairs_between(members, pairs.i[pair], pairs.j[pair]) * (slack[pair] > 0)
        ends += 2 * edges
        if pairs.cost[pair] > 0:
            heaviest = max(heaviest, slack[pair] / BARRIER)
        else:
            duplicates[pairs.i[pair]] += edges
            duplicates[pairs.j[pair]] += edges
    nodes = 0.0
    counted = ends
    for node in range(len(members)):
        nodes += members[node]
        counted -= max(duplicates[node] - target * members[node], 0.0)
    if 0 < heaviest <= LEAST_WEIGHT:
        return ends / nodes, math.nan
    return ends / nodes, counted / nodes
