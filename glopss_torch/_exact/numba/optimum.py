"""The optimum of one graph: Newton on a short list of pairs, at the scale that gives the degree."""

import math
from typing import NamedTuple

import numpy as np

from ..constants import BARRIER, START_NEIGHBOURS
from ..search import FULL_JUMP_RATIO, GRID, LEAST_WEIGHT, MAX_ROUNDS, NEW_SEARCH, Search, advance
from .jit import inner, leaf
from .linear import filled
from .newton import newton, positive_root
from .passes import least_gaps, misses_an_edge, pairs_within
from .records import Array, KernelOptions, NewtonResult, PairList
from .scale import FirstScale
from .twins import Merged, pairs_between

_MARGIN = 0.9  # of a radius over λ, in the node's degree over its neighbours; tuned for speed
_SHARE_OF_SPREAD = 0.5  # and in the spread of its nearest costs
_FAR = 10.0  # a λ / √α, past which λ grows as the scale does, so that its tree keeps its edges
_SURE_COST = 1.6  # over √m; 2 would be the limit for a cluster that has no other edge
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
    while first.is_searched and search.rounds < MAX_ROUNDS and _is_crowded(graph, first, search):
        search = _advance(search, FULL_JUMP_RATIO)
    has_skipped = search.rounds > 0
    mean_degree = 0.0
    is_last = not first.is_searched
    scale = first.scale * (factor if is_last else GRID**search.power)
    neighbours = max(first.target / 2, START_NEIGHBOURS)
    start = _cold_start(graph, scale, neighbours)
    while True:
        solved = _certified(graph, scale, start, options)
        if is_last:
            return solved, mean_degree
        mean_degree, counted_degree = _mean_degree(solved, first.target)
        is_solved = solved.point.residual <= options.tol
        search = _advance(search, counted_degree / first.target if is_solved else math.nan)
        if has_skipped and search.finished and search.best_miss > FULL_JUMP_RATIO / 2:
            search = NEW_SEARCH  # since a power that was skipped may be the best
            has_skipped = False
        scale = first.scale * GRID**search.power
        if scale == solved.scale and search.finished:
            if factor == 1:
                return solved, mean_degree
            scale *= factor
            is_last = True
        if is_solved:
            start = _warm_start(graph, solved, scale, neighbours)
        else:
            start = _cold_start(graph, scale, neighbours)


@leaf
def _is_crowded(graph: Merged, first: FirstScale, search: Search) -> bool:
    """Whether so many pairs are edges at the search's power that its next jump needs no solve.

    That is so where a cluster is far tighter than the rest. Among m nodes, λ is about 1 / √m at
    the least, so a pair that costs less than twice that is an edge.
    """
    nodes = len(graph.z)
    scale = first.scale * GRID**search.power
    wanted_ends = FULL_JUMP_RATIO * first.target * len(first.nearest)
    tight = 0
    for node in range(nodes):
        tight += scale * (graph.closest[node] + graph.spread[node]) < 1 / math.sqrt(nodes)
    if tight**2 < wanted_ends or nodes < len(first.nearest) or len(first.alpha):
        return False
    bound = _SURE_COST / math.sqrt(tight) / scale
    ends = 0
    for i in range(nodes):
        if graph.closest[i] < bound:
            for j in range(nodes):
                ends += (graph.z[i, j] > 0) & (graph.z[i, j] < bound)
    return ends >= wanted_ends


@inner
def _certified(graph: Merged, scale: float, start: _Start, options: KernelOptions) -> AtScale:
    """Newton on the pairs within the radii, which grow until no other pair can be an edge."""
    dual = start.dual
    radius = start.radius
    steps = 0
    while True:
        candidates = pairs_within(graph, scale, radius)
        point = newton(candidates, dual, len(dual), options.tol, options.max_iter - steps)
        dual = point.dual
        steps += point.steps
        if not (point.residual <= options.tol and misses_an_edge(graph.z, scale, radius, dual)):
            point = NewtonResult(dual=dual, slack=point.slack, residual=point.residual, steps=steps)
            return AtScale(candidates=candidates, point=point, scale=scale)
        for node in range(len(dual)):
            radius[node] = max(
                radius[node], _widened(graph, scale, node, dual[node], start.neighbours)
            )


@inner
def _cold_start(graph: Merged, scale: float, neighbours: float) -> _Start:
    """Solve each node against its nearest neighbour, then again against the first answers."""
    nodes = len(graph.z)
    product = BARRIER / neighbours
    dual = np.empty(nodes)
    radius = np.empty(nodes)
    for node in range(nodes):
        dual[node] = positive_root(scale * graph.closest[node] / 2, graph.alpha[node] * product / 2)
    gap = least_gaps(graph.z, scale, dual)
    for node in range(nodes):
        guess = positive_root(gap[node], graph.alpha[node] * product)
        # The larger of the two, so that it has a pair.
        radius[node] = _widened(graph, scale, node, max(guess, dual[node]), neighbours)
        dual[node] = guess
    return _Start(dual=dual, radius=radius, neighbours=neighbours)


@inner
def _warm_start(graph: Merged, solved: AtScale, scale: float, neighbours: float) -> _Start:
    """Carry λ over to another scale. It reads the last candidates, and not the matrix."""
    growth = scale / solved.scale
    alpha = solved.candidates.alpha
    nodes = len(alpha)
    edges = filled(nodes, 0.0)
    for pair in range(len(solved.point.slack)):
        edges[solved.candidates.i[pair]] += solved.point.slack[pair] > 0
        edges[solved.candidates.j[pair]] += solved.point.slack[pair] > 0
    dual = np.empty(nodes)
    for node, before in enumerate(solved.point.dual):
        if before**2 > _FAR**2 * alpha[node]:
            dual[node] = growth * before
        else:  # λ is half the mean cost of the node's edges, which grows, plus their mean weight
            product = alpha[node] / max(edges[node], 1.0)
            dual[node] = positive_root(growth * max(before - product / before, 0.0), product)
    radius = filled(nodes, math.inf)
    candidates = solved.candidates
    for pair in range(len(candidates.cost)):
        i = candidates.i[pair]
        j = candidates.j[pair]
        cost = growth * candidates.cost[pair]
        radius[i] = min(radius[i], cost - dual[j])
        radius[j] = min(radius[j], cost - dual[i])
    for node in range(nodes):
        # The larger of the two, so that it has a pair.
        radius[node] = _widened(
            graph, scale, node, max(dual[node], radius[node]), max(neighbours, edges[node] / 2)
        )
    return _Start(dual=dual, radius=radius, neighbours=neighbours)


@leaf
def _widened(graph: Merged, scale: float, node: int, dual: float, neighbours: float) -> float:
    """A radius for that λ. One that is short only costs another round.

    A far node has a tiny degree, but its λ still moves by a share of the spread of its costs.
    """
    degree = graph.alpha[node] / dual
    margin = max(_MARGIN * degree / neighbours, _SHARE_OF_SPREAD * scale * graph.spread[node])
    return dual * (1 + 1e-11) + min(margin, dual)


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
