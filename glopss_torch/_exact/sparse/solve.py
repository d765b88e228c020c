"""One large graph: neighbours, the scale, then Newton on a list that grows until it is enough."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.checks import NodeError, spare_memory
from ..._core.precision import double
from ..._signals.distances import noise_floor
from ..._signals.neighbours import GappyMetric, MatrixMetric, Metric, SignalMetric
from ..constants import FLOAT32_TOL
from ..degree import Scale, closed_form, neighbours_needed, surplus_duplicates, target_degree
from ..numba import kernel
from ..problem import OnGraphs, OnPairs, Optimum, RaggedBatch, Settings
from ..search import FULL_JUMP_RATIO, GRID, LEAST_WEIGHT, search_scales
from ..tensor.iteration import NewtonResult, newton
from .candidates import (
    Candidates,
    TooDenseError,
    allowed_candidates,
    gains_an_edge,
    given_candidates,
    nearest_candidates,
    ranked,
    unsure_radii,
    wanted_radii,
    with_all_within,
    with_likeliest,
    with_prior,
    would_swell,
)

_ROUGH_TOL = 0.05  # enough to tell which nodes to search again
_BYTES_PER_PAIR = 250
_NODES_PER_CELL = 100  # a k-d tree beats a full search from about this many nodes times 2^features
_MOST_GUESSES = 3  # searches for the likeliest pairs, before that for all
_USUAL_DEGREE = 10  # to expect where the scale is given


class _Graph(NamedTuple):
    """What stays the same while the list grows."""

    metric: Metric
    settings: Settings
    max_pairs: float
    may_go_dense: bool  # the caller takes the whole matrix if this raises `TooDenseError`
    alpha: Tensor  # [1, nodes, 1]


class _AtScale(NamedTuple):
    graph: _Graph
    listed: Candidates
    scale: float
    outcome: NewtonResult
    base: float = math.nan  # during a search, the closed form
    target: float = math.nan  # and the degree to seek

    def edge_ends(self) -> int:
        return 2 * int(self.outcome.weights.count_nonzero())

    def degree_ratios(self) -> list[float]:
        is_solved = float(self.outcome.residual) <= self.graph.settings.tol
        is_duplicate = self.listed.z == 0
        weights = self.outcome.weights.view(-1)  # the list may have grown since, by no edge
        heaviest = float(weights.masked_fill(is_duplicate[: len(weights)], 0.0).max())
        if not is_solved or 0 < heaviest <= LEAST_WEIGHT:
            return [math.nan]
        ends = float(self.edge_ends())
        if is_duplicate.any():
            duplicates = self.listed.pairs.degrees(is_duplicate.to(self.listed.z)).view(-1)
            ends -= surplus_duplicates(duplicates, self.target).item()
        return [ends / self.graph.metric.nodes / self.target]

    def at_powers(self, powers: dict[int, float]) -> "_AtScale":
        solved = _solve(self.graph, self.listed, self.base * GRID ** powers[0], warm=self)
        return solved._replace(base=self.base, target=self.target)


class _ForDegree(NamedTuple):
    """What the search for a degree leaves, beside the solution."""

    nearest: Tensor  # as in `Edges`
    slope: Tensor  # likewise, but in their distances
    found: float = 0.0
    target: float = 0.0
    alpha: Tensor | None = None


def solve_sparse(batch: RaggedBatch, number: int, may_go_dense: bool) -> Optimum:
    """One graph of the batch. Raises `TooDenseError` beyond the memory, or where that pays."""
    settings = batch.settings
    first = batch.starts[number]
    metric = _metric(batch, slice(first, batch.starts[number + 1]))
    max_pairs = metric.nodes**2 / 8 if may_go_dense else math.inf
    if min(max_pairs, metric.nodes**2) > 2**22:
        max_pairs = min(max_pairs, spare_memory(metric.source.device) // _BYTES_PER_PAIR)
    graph = _Graph(
        metric=metric,
        settings=settings,
        max_pairs=max_pairs,
        may_go_dense=may_go_dense,
        alpha=metric.source.new_ones(1, metric.nodes, 1, dtype=torch.float64),
    )
    try:
        listed = _first_list(batch, first, graph)
        merged = _merged(metric, listed) if settings.noise and not settings.has_gaps else None
        if merged is not None:
            graph = graph._replace(metric=merged)
            listed = _first_list(batch, first, graph)
    except NodeError as error:
        raise NodeError(error.problem, [first + node for node in error.nodes]) from None

    factor = 1.0 if batch.log_factor is None else math.exp(batch.log_factor[number])
    if not settings.by_degree:
        solved = _solve(graph, listed, factor, warm=None)
        return _as_lists(
            batch, number, solved, _ForDegree(listed.pairs.i.new_empty(2, 0), listed.z[:0])
        )
    solved, search = _for_degree(graph, listed, is_restricted=batch.allowed is not None)
    if factor != 1:
        solved = _solve(graph, solved.listed, solved.scale * factor, warm=solved)
    return _as_lists(batch, number, solved, search)


def has_few_dimensions(batch: RaggedBatch, nodes: int) -> bool:
    """Whether a k-d tree is the way to find the neighbours of a graph of that many nodes."""
    settings = batch.settings
    is_plain = not (settings.precomputed or settings.has_gaps) and batch.allowed is None
    are_few = batch.x.shape[1] <= math.log2(nodes / _NODES_PER_CELL)
    return settings.solver == "compiled" and is_plain and are_few


def _metric(batch: RaggedBatch, rows: slice) -> Metric:
    x = batch.x[rows]
    if batch.columns is not None:
        return MatrixMetric(x if len(x) == x.shape[1] else x[:, batch.columns[rows]])
    if batch.settings.has_gaps:
        return GappyMetric(double(x))
    if has_few_dimensions(batch, len(x)):
        from ..._signals.tree import TreeMetric

        return TreeMetric(x.double())
    if batch.settings.solver == "compiled":
        from ..numba.products import ProductMetric

        return ProductMetric(x)
    return SignalMetric(double(x))


def _merged(metric: Metric, listed: Candidates) -> Metric | None:
    """The metric in which nodes that are the same but for rounding are duplicates, if any are."""
    zero = (listed.z == 0).nonzero().view(-1)
    if not len(zero):
        return None
    i = listed.pairs.i[zero]
    j = listed.pairs.j[zero]
    z = metric.between(i, j)
    is_noise = (z > 0) & (z <= listed.floor)
    if not is_noise.any():
        return None
    nodes = torch.arange(metric.nodes, device=i.device)
    return type(metric)(metric.source[nodes.scatter_reduce(0, j[is_noise], i[is_noise], "amin")])


def _neighbours_needed(graph: _Graph) -> int:
    degree = graph.settings.degree if graph.settings.by_degree else _USUAL_DEGREE
    return neighbours_needed(degree, graph.metric.nodes)


def _first_list(batch: RaggedBatch, first: int, graph: _Graph) -> Candidates:
    """The first candidates of the graph that starts at that row."""
    metric = graph.metric

    def is_here(pairs: Tensor) -> Tensor:
        return (pairs[0] >= first) & (pairs[0] < first + metric.nodes)

    def of_this_graph(pairs: Tensor) -> Tensor:
        return (pairs[:, is_here(pairs)] - first).to(metric.source.device)

    if batch.allowed is not None and batch.distances is not None:
        if metric.nodes == batch.starts[-1]:  # so that a long list is not copied
            return given_candidates(metric.nodes, batch.allowed, double(batch.distances))
        z = double(batch.distances[is_here(batch.allowed)])
        return given_candidates(metric.nodes, of_this_graph(batch.allowed), z)
    floor = _noise_floor(metric.source, graph.settings.noise)
    if batch.allowed is None:
        count = min(3 * _neighbours_needed(graph) // 2 + 4, metric.nodes - 1)
        listed = nearest_candidates(metric, count, floor, graph.max_pairs)
    else:
        listed = allowed_candidates(metric, of_this_graph(batch.allowed), floor)
    if batch.prior is None or batch.prior_factor is None:
        return listed
    factor = batch.prior_factor[is_here(batch.prior)].to(listed.z)
    return with_prior(listed, metric, of_this_graph(batch.prior), factor, add=batch.allowed is None)


def _for_degree(
    graph: _Graph, listed: Candidates, is_restricted: bool
) -> tuple[_AtScale, _ForDegree]:
    """The optimum at the scale that comes near the degree."""
    nodes = graph.metric.nodes
    others = nodes - 1.0
    free_cost = others**-0.5
    if is_restricted and 2 * len(listed.z) / nodes < others:
        others = 2 * len(listed.z) / nodes
        free_cost = 1 / float(listed.pairs.degrees(torch.ones_like(listed.z)).max())
    target = float(target_degree(graph.settings.degree, listed.z.new_tensor(others)))
    is_complete = target >= others
    needed = _neighbours_needed(graph)
    nearest, places = _nearest(graph, listed, needed, is_complete)
    unsure = unsure_radii(listed, nearest[:, -1])
    if unsure is not None:
        listed = with_all_within(listed, graph.metric, unsure, graph.max_pairs)
        nearest, places = _nearest(graph, listed, needed, is_complete)
    scale = _closed_form(nearest, target, is_complete, free_cost, graph.settings)

    if (alpha := scale.alpha_of_all()) is not None:
        graph = graph._replace(alpha=alpha)
    base = float(scale.value)
    _check_not_crowded(graph, base * nearest[:, -1], target)
    solved = _solve(graph, listed, base, warm=None)
    solved = search_scales(solved._replace(base=base, target=math.nan if is_complete else target))
    search = _ForDegree(
        nearest=_ends_of(listed, places[:, :0] if scale.slope is None else places),
        slope=listed.z[:0] if scale.slope is None else scale.slope.flatten(),
        found=solved.edge_ends() / nodes,
        target=target,
        alpha=scale.alpha,
    )
    return solved, search


def _nearest(graph: _Graph, listed: Candidates, count: int, largest: bool) -> tuple[Tensor, Tensor]:
    """Each node's least or `largest` distances in the list, rising, and their places there."""
    places = ranked(listed, count, largest, compiled=graph.settings.solver == "compiled")
    nearest, order = listed.z[places].where(places >= 0, torch.inf).sort()
    return nearest, places.gather(1, order)


def _ends_of(listed: Candidates, places: Tensor) -> Tensor:
    """The pairs at each node's `places`, with that node first, `[2, places]`. A −1 is a loop."""
    node = torch.arange(len(places), device=places.device)[:, None].expand_as(places)
    other = listed.pairs.i[places] + listed.pairs.j[places] - node
    return torch.stack([node, other.where(places >= 0, node)]).flatten(1)


def _check_not_crowded(graph: _Graph, costs: Tensor, target: float) -> None:
    """Leave a tight cluster to the whole matrix. `costs` are of each node's last neighbour."""
    nodes = graph.metric.nodes
    tight = int((costs < nodes**-0.5).sum())
    if graph.may_go_dense and tight**2 > FULL_JUMP_RATIO * target * nodes:
        raise TooDenseError


def _noise_floor(x: Tensor, noise: float) -> float:
    """Wide signals stay in float32 where their squares do."""
    if not noise:
        return 0.0
    floor = float(noise_floor(x[None], None, 1.0))
    if x.dtype != torch.float64 and not 1e-20 < floor < 1e20:
        floor = float(noise_floor(x[None].double(), None, 1.0))
    return noise**2 * floor


def _closed_form(
    nearest: Tensor, target: float, is_complete: bool, free_cost: float, settings: Settings
) -> Scale:
    """For a batch of this one graph."""
    one = nearest.new_ones(1, 1, 1)
    return closed_form(
        nearest[None], target * one, is_complete * one > 0, free_cost * one, settings
    )


def _solve(graph: _Graph, listed: Candidates, scale: float, warm: _AtScale | None) -> _AtScale:
    """The optimum at `scale`. With a `warm` start, the list is nearly complete already."""
    settings = graph.settings
    metric = graph.metric
    count = _neighbours_needed(graph)
    tol = max(settings.tol, _ROUGH_TOL) if warm is None else settings.tol
    start = None if warm is None else warm.outcome.dual * (scale / warm.scale)
    steps = 0
    guesses = 0
    while True:
        remaining = settings._replace(tol=tol, max_iter=settings.max_iter - steps)
        outcome = _newton(listed, scale, graph.alpha, start, remaining)
        steps += int(outcome.iterations)
        if not float(outcome.residual) <= tol:
            break
        start = outcome.dual
        dual = start.view(-1).double()
        known = len(listed.z)
        wanted = wanted_radii(listed, dual, graph.alpha.view(-1) / dual / count, scale)
        if wanted is not None:
            if guesses < _MOST_GUESSES and would_swell(listed, metric, wanted):
                listed = with_likeliest(listed, metric, dual / scale, count)
                guesses += 1
                continue
            listed = with_all_within(listed, metric, wanted, graph.max_pairs)
        if tol == settings.tol and not gains_an_edge(listed, known, dual, scale):
            break
        tol = settings.tol
    outcome = outcome._replace(iterations=torch.full_like(outcome.iterations, steps))
    return _AtScale(graph=graph, listed=listed, scale=scale, outcome=outcome)


def _newton(
    listed: Candidates, scale: float, alpha: Tensor, start: Tensor | None, settings: Settings
) -> NewtonResult:
    """By the kernel, or in tensor operations, in float32 if that will do."""
    cost = (scale * listed.z).view(1, -1, 1)
    tol = settings.tol
    if settings.solver == "compiled":
        return kernel().newton(
            listed.pairs, cost, alpha, tol=tol, max_iter=settings.max_iter, start=start
        )
    dtypes = [torch.float64]
    if settings.single and tol >= FLOAT32_TOL:
        dtypes = [torch.float32, torch.float64]
    for dtype in dtypes:
        dual = None if start is None else start.to(dtype)
        outcome = newton(
            listed.pairs, cost.to(dtype), alpha, tol=tol, max_iter=settings.max_iter, start=dual
        )
        if float(outcome.residual) <= tol:
            break
    return outcome


def _as_lists(batch: RaggedBatch, number: int, solved: _AtScale, search: _ForDegree) -> Optimum:
    listed = solved.listed
    weights = solved.outcome.weights.view(-1)
    edges = weights.nonzero().view(-1)

    def in_batch(value: float) -> Tensor:
        values = listed.z.new_zeros(len(batch.starts) - 1)
        values[number] = value
        return values

    on_pairs = OnPairs(
        pairs=torch.stack([listed.pairs.i[edges], listed.pairs.j[edges]]) + batch.starts[number],
        weight=weights[edges].double(),
        cost=solved.scale * listed.z[edges],
        nearest=search.nearest + batch.starts[number],
        slope=search.slope / solved.scale,
    )
    on_graphs = OnGraphs(
        log_scale=in_batch(math.log(solved.scale)),
        residual=in_batch(float(solved.outcome.residual)),
        iterations=in_batch(int(solved.outcome.iterations)).long(),
        degree=in_batch(search.found),
        target=in_batch(search.target),
    )
    if search.alpha is None:
        return Optimum(on_pairs, on_graphs)
    padding = (batch.starts[number], batch.starts[-1] - batch.starts[number + 1])
    return Optimum(on_pairs, on_graphs, torch.nn.functional.pad(search.alpha.view(-1), padding))
