"""One large graph: neighbours, the scale, then Newton on a list that grows until it is enough."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.checks import NodeError, spare_memory
from ..._core.precision import double
from ..._signals.neighbours import GappyMetric, MatrixMetric, Metric, SignalMetric
from ..degree import GRID, NEW_SEARCH, advance, closed_form, neighbours_needed, target_degree
from ..newton.iteration import FLOAT32_TOL, Outcome, newton
from ..problem import Optimum, Problem, Settings
from .candidates import Candidates, certified, nearest_candidates

_ROUGH_TOL = 0.05  # enough to tell which nodes to search again
_BYTES_PER_PAIR = 250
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
        listed, places = nearest_candidates(metric, min(3 * needed // 2 + 4, nodes - 1), max_pairs)
    except NodeError as error:
        raise NodeError(error.problem, [first + node for node in error.nodes]) from None
    factor = 1.0 if problem.log_factor is None else math.exp(problem.log_factor[graph])

    found, target, slope, used = 0.0, 0.0, listed.z[:0], places[:0, 0]
    if settings.by_degree:
        nearest, order = listed.z[places].topk(needed, largest=False)
        others = nearest.new_full((1, 1, 1), nodes - 1)
        goal = target_degree(settings.degree, others)
        base, slope, _ = closed_form(nearest[None], goal, goal >= others, others.rsqrt())
        target, used = float(goal), places.gather(1, order).flatten()
        sought = target if target < nodes - 1 else math.nan
        solved = _search(listed, metric, float(base), sought, settings, max_pairs)
        found = _mean_degree(solved)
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
    return Optimum(
        ends[:, edges], weights[edges], scale * listed.z[edges], ends[:, used], slope, *placed
    )


def _metric(problem: Problem, rows: slice) -> Metric:
    x = problem.x[rows]
    if problem.columns is not None:
        return MatrixMetric(x if len(x) == x.shape[1] else x[:, problem.columns[rows]])
    return (GappyMetric if problem.settings.has_gaps else SignalMetric)(double(x))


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
        converged = float(solved.outcome.residual) <= settings.tol
        search = advance(search, _mean_degree(solved) / target if converged else math.nan)
        if (scale := base * GRID**search.power) != solved.scale:
            solved = _solve(solved.listed, metric, scale, solved, settings, max_pairs)
    return solved


def _mean_degree(solved: _Solved) -> float:
    return 2 * int(solved.outcome.weights.count_nonzero()) / solved.listed.pairs.nodes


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
    for dtype in [torch.float32] * (settings.single and tol >= FLOAT32_TOL) + [torch.float64]:
        dual = None if start is None else start.to(dtype)
        outcome = newton(listed.pairs, cost.to(dtype), tol=tol, max_iter=budget, start=dual)
        if float(outcome.residual) <= tol:
            break
    return outcome
