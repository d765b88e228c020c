"""One large graph: neighbours, the scale, then Newton on a list that grows until it is enough."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.checks import NodeError, spare_memory
from ..._core.precision import double
from ..._signals.distances import noise_floor
from ..._signals.neighbours import GappyMetric, MatrixMetric, Metric, SignalMetric
from ..compiled import kernel
from ..degree import (
    GRID,
    LEAST_WEIGHT,
    NEW_SEARCH,
    advance,
    closed_form,
    neighbours_needed,
    surplus_duplicates,
    target_degree,
)
from ..newton.iteration import FLOAT32_TOL, Outcome, newton
from ..problem import Optimum, Problem, Settings
from .candidates import (
    Candidates,
    allowed_candidates,
    certified,
    nearest_candidates,
    ranked,
    with_prior,
)

_ROUGH_TOL = 0.05  # enough to tell which nodes to search again
_BYTES_PER_PAIR = 250
_NODES_PER_CELL = 100  # a k-d tree beats a full search from about this many nodes times 2^features
_USUAL_DEGREE = 10  # to expect where the scale is given


class _Solved(NamedTuple):
    listed: Candidates
    scale: float
    outcome: Outcome


def solve_sparse(problem: Problem, graph: int, max_pairs: float = math.inf) -> Optimum:
    """Raises `TooDenseError` beyond `max_pairs` candidates, or beyond the memory."""
    settings, first = problem.settings, problem.starts[graph]
    metric = _metric(problem, slice(first, problem.starts[graph + 1]))
    nodes, device = metric.nodes, metric.source.device
    if min(max_pairs, nodes**2) > 2**22:
        max_pairs = min(max_pairs, spare_memory(device) // _BYTES_PER_PAIR)
    needed = neighbours_needed(settings.degree if settings.by_degree else _USUAL_DEGREE, nodes)
    try:
        listed, places = _first_list(problem, first, metric, needed, max_pairs)
        if settings.noise and not settings.has_gaps and (merged := _merged(metric, listed)):
            metric = merged
            listed, places = _first_list(problem, first, metric, needed, max_pairs)
    except NodeError as error:
        raise NodeError(error.problem, [first + node for node in error.nodes]) from None
    factor = 1.0 if problem.log_factor is None else math.exp(problem.log_factor[graph])

    found, target, slope, used = 0.0, 0.0, listed.z[:0], listed.pairs.i[:0]
    if settings.by_degree:
        others, free_cost = nodes - 1.0, (nodes - 1) ** -0.5
        if problem.allowed is not None and (mean := 2 * len(listed.z) / nodes) < others:
            others, free_cost = mean, 1 / float(listed.pairs.degrees(listed.z * 0 + 1).max())
        goal = target_degree(settings.degree, listed.z.new_full((1, 1, 1), others))
        target = float(goal)
        if places is None:
            places = ranked(listed, needed, target >= others)
        nearest, order = listed.z[places].where(places >= 0, torch.inf).topk(needed, largest=False)
        base, slope, _ = closed_form(
            nearest[None], goal, goal >= others, 0 * goal + free_cost, settings.tied
        )
        used, sought = places.gather(1, order).flatten(), target if target < others else math.nan
        solved = _search(listed, metric, float(base), sought, settings, max_pairs)
        found = _mean_degree(solved, math.inf)
        if factor != 1:
            solved = _solve(
                solved.listed, metric, solved.scale * factor, solved, settings, max_pairs
            )
    else:
        solved = _solve(listed, metric, factor, None, settings, max_pairs)

    listed, scale, outcome = solved
    ends, weights = torch.stack([listed.pairs.i, listed.pairs.j]) + first, outcome.weights.view(-1)
    edges, used = weights.nonzero().view(-1), used if settings.differentiable else used[:0]
    values = [math.log(scale), float(outcome.residual), int(outcome.iterations), found, target]
    placed = listed.z.new_zeros(len(values), len(problem.starts) - 1)
    placed[:, graph] = placed.new_tensor(values)
    slope = slope.flatten()[: len(used)] / scale
    listing = ends[:, edges], weights[edges].double(), scale * listed.z[edges], ends[:, used], slope
    return Optimum(*listing, placed[0], placed[1], placed[2].long(), placed[3], placed[4])


def _metric(problem: Problem, rows: slice) -> Metric:
    x, settings = problem.x[rows], problem.settings
    if problem.columns is not None:
        return MatrixMetric(x if len(x) == x.shape[1] else x[:, problem.columns[rows]])
    if settings.has_gaps:
        return GappyMetric(double(x))
    few_dimensions = x.shape[1] <= math.log2(len(x) / _NODES_PER_CELL)
    if settings.solver == "compiled" and few_dimensions and problem.allowed is None:
        from ..._signals.tree import TreeMetric

        return TreeMetric(x.double())
    return SignalMetric(double(x))


def _merged(metric: Metric, listed: Candidates) -> Metric | None:
    """The metric in which nodes that are the same but for rounding are duplicates, if any are."""
    if not len(zero := (listed.z == 0).nonzero().view(-1)):
        return None
    i, j = listed.pairs.i[zero], listed.pairs.j[zero]
    z, first = metric.between(i, j), torch.arange(metric.nodes, device=i.device)
    if not (noisy := (z > 0) & (z <= listed.floor)).any():
        return None
    return type(metric)(metric.source[first.scatter_reduce(0, j[noisy], i[noisy], "amin")])


def _first_list(
    problem: Problem, first: int, metric: Metric, needed: int, max_pairs: float
) -> tuple[Candidates, Tensor | None]:
    """The first candidates, and the places of each node's nearest if the search gave them."""

    def own(pairs: Tensor) -> tuple[Tensor, Tensor]:
        kept = (pairs[0] >= first) & (pairs[0] < first + metric.nodes)
        return (pairs[:, kept] - first).to(metric.source.device), kept

    noise, places = problem.settings.noise, None
    floor = float(noise_floor(metric.source[None], None, noise)) if noise else 0.0
    if problem.allowed is None:
        count = min(3 * needed // 2 + 4, metric.nodes - 1)
        listed, places = nearest_candidates(metric, count, floor, max_pairs)
    else:
        listed = allowed_candidates(metric, own(problem.allowed)[0], floor)
    if problem.prior is None or problem.prior_factor is None:
        return listed, places
    pairs, kept = own(problem.prior)
    factor = problem.prior_factor[kept].to(listed.z)
    return with_prior(listed, metric, pairs, factor, problem.allowed is None), None


def _search(
    listed: Candidates,
    metric: Metric,
    base: float,
    target: float,
    settings: Settings,
    max_pairs: float,
) -> _Solved:
    """The optimum at the scale that comes near the `target`."""
    search, solved = NEW_SEARCH, _solve(listed, metric, base, None, settings, max_pairs)
    while not search.finished:
        weights, _, residual, _ = solved.outcome
        converged = float(residual) <= settings.tol and float(weights.max()) > LEAST_WEIGHT
        search = advance(search, _mean_degree(solved, target) / target if converged else math.nan)
        if (scale := base * GRID**search.power) != solved.scale:
            solved = _solve(solved.listed, metric, scale, solved, settings, max_pairs)
    return solved


def _mean_degree(solved: _Solved, target: float) -> float:
    pairs, z = solved.listed[:2]
    ends = 2 * float(solved.outcome.weights.count_nonzero())
    if target < math.inf and (z == 0).any():
        ends -= surplus_duplicates(pairs.degrees((z == 0).to(z)).view(-1), target).item()
    return ends / pairs.nodes


def _solve(
    listed: Candidates,
    metric: Metric,
    scale: float,
    warm: _Solved | None,
    settings: Settings,
    max_pairs: float,
) -> _Solved:
    """The optimum at `scale`. With a `warm` start, the list is nearly complete already."""
    tol, start, steps = max(settings.tol, _ROUGH_TOL), None, 0
    if warm is not None:
        tol, start = settings.tol, warm.outcome.dual * (scale / warm.scale)
    while True:
        outcome = _newton(listed, scale, start, settings._replace(tol=tol), steps)
        steps += int(outcome.iterations)
        if not float(outcome.residual) <= tol:
            break
        listed, optimal = certified(
            listed, metric, outcome.dual.view(-1).double(), scale, max_pairs
        )
        if optimal and tol == settings.tol:
            break
        tol, start = settings.tol, outcome.dual
    return _Solved(listed, scale, outcome._replace(iterations=outcome.iterations * 0 + steps))


def _newton(
    listed: Candidates, scale: float, start: Tensor | None, settings: Settings, spent: int
) -> Outcome:
    cost, tol, budget = (scale * listed.z).view(1, -1, 1), settings.tol, settings.max_iter - spent
    if settings.solver == "compiled":
        return kernel().newton(listed.pairs, cost, tol=tol, max_iter=budget, start=start)
    for dtype in [torch.float32] * (settings.single and tol >= FLOAT32_TOL) + [torch.float64]:
        dual = None if start is None else start.to(dtype)
        outcome = newton(listed.pairs, cost.to(dtype), tol=tol, max_iter=budget, start=dual)
        if float(outcome.residual) <= tol:
            break
    return outcome
