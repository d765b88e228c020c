"""Small graphs as padded matrices: in float32 where that will do, and else in float64."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._core.checks import check_fits
from ..._core.layout import pair_mask, size_groups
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
from ..problem import Optimum, Problem, Settings, distance_matrices
from .iteration import FLOAT32_TOL, Outcome, newton
from .pairs import DENSE

_BYTES_PER_PAIR = 80  # at the peak
_PADDING = 4  # the ratio of sizes in one group: on a GPU, padding is cheaper than another group
_FLOAT32_RANGE = 1e15  # of a distance or a scale, whose squares must stay finite
_FLOAT32_TIE = 1e-3  # float32 cannot tell a smaller relative spread of distances from a tie


def solve_dense(problem: Problem, graphs: Sequence[int]) -> Iterator[Optimum]:
    settings, starts = problem.settings, problem.starts
    sizes = [starts[graph + 1] - starts[graph] for graph in graphs]
    single = settings.single and settings.tol >= FLOAT32_TOL and not settings.has_gaps
    for places in size_groups(sizes, _PADDING):
        check_fits(len(places), max(sizes[p] for p in places), _BYTES_PER_PAIR, problem.x.device)
        group = [graphs[place] for place in places]
        if single:
            optimum, group = _solve(problem, group, True)
            yield optimum
        if group:
            yield _solve(problem, group, False)[0]


def _solve(problem: Problem, graphs: list[int], single: bool) -> tuple[Optimum, list[int]]:
    """The optimum of the graphs that this precision can solve, and a list of the others."""
    settings = problem.settings
    z, rows, mask = distance_matrices(problem, graphs, single)
    rows, index = rows.to(z.device), torch.tensor(graphs, device=z.device)
    pairs = pair_mask(z, None if mask is None else mask.to(z.device))
    trusted = _fits_float32(z.where(pairs, 1.0))
    z = _with_known_pairs(z.where(pairs, torch.inf), problem, rows, index)
    partners = z.isfinite().sum(-1, keepdim=True)
    nodes = (partners > 0).sum(1, keepdim=True).to(z)
    factor = torch.ones_like(nodes)
    if problem.log_factor is not None:
        factor = problem.log_factor.to(z.device)[index].exp().to(z).view_as(nodes)

    found, target = 0 * nodes, 0 * nodes
    neighbours, slope = partners[..., :0], z[..., :0]
    if settings.by_degree:
        others, busiest = partners.sum(1, keepdim=True) / nodes, partners.amax(1, keepdim=True)
        target = target_degree(settings.degree, others)
        complete = target >= others
        ordered = torch.where(complete & z.isfinite(), -z, z)
        count = neighbours_needed(settings.degree, z.shape[1])
        nearest, neighbours = ordered.topk(count, largest=False)
        free_cost = torch.where(others == nodes - 1, others.rsqrt(), 1 / busiest)
        base, slope, tie = closed_form(nearest.abs(), target, complete, free_cost, settings.tied)
        scale, outcome, found = _search(z, base, target.where(~complete, torch.nan), settings)
        trusted &= (tie > _FLOAT32_TIE) & ~found.isnan()
        if problem.log_factor is not None:
            outcome = _newton(z, scale := scale * factor, settings)
    else:
        outcome = _newton(z, scale := factor, settings)

    trusted &= _fits_float32(scale) & (outcome.residual <= settings.tol).view_as(scale)
    trusted |= not single
    graph, i, j = (outcome.weights.triu(1).where(trusted, 0.0) > 0).nonzero(as_tuple=True)
    nearest, slope = rows.new_zeros(2, 0), (slope / scale).where(trusted, 0.0)
    if settings.differentiable:
        ends = rows.gather(1, neighbours.flatten(1)).flatten()
        nearest = torch.stack([rows[..., None].expand_as(neighbours).flatten(), ends])

    def placed(values: Tensor) -> Tensor:
        values = values.view(-1).where(trusted.view(-1), 0)
        return values.new_zeros(len(problem.starts) - 1).index_copy_(0, index, values)

    optimum = Optimum(
        torch.stack([rows[graph, i], rows[graph, j]]),
        outcome.weights[graph, i, j],
        z[graph, i, j] * scale.view(-1)[graph],
        nearest,
        slope.flatten()[: nearest.shape[1]],
        *map(placed, (scale.log(), outcome.residual, outcome.iterations, found, target)),
    )
    return optimum, index[~trusted.view(-1)].tolist() if single else []


def _with_known_pairs(z: Tensor, problem: Problem, rows: Tensor, graphs: Tensor) -> Tensor:
    """`z` with the prior's factors, and infinite for the pairs that are not allowed."""

    def as_matrices(pairs: Tensor, values: Tensor, others: float) -> Tensor:
        starts, pairs = rows.new_tensor(problem.starts), pairs.to(z.device)
        graph = torch.bucketize(pairs[0], starts, right=True) - 1
        place = torch.searchsorted(graphs, graph).clamp_max_(len(z) - 1)
        # The pairs of other graphs land on the diagonal, which does not count.
        i, j = (pairs - starts[graph]) * (graphs[place] == graph)
        matrices, values = torch.full_like(z, others), values.to(z)
        return matrices.index_put_((place, i, j), values).index_put_((place, j, i), values)

    if problem.prior is not None and problem.prior_factor is not None:
        z = z.where(z.isinf(), z * as_matrices(problem.prior, problem.prior_factor, 1.0))
    if problem.allowed is not None:
        z = z + as_matrices(problem.allowed, z.new_zeros(()), torch.inf)
    return z


def _fits_float32(values: Tensor) -> Tensor:
    return values.log().abs_().amax((1, 2), keepdim=True) < math.log(_FLOAT32_RANGE)


def _search(
    z: Tensor, base: Tensor, target: Tensor, settings: Settings
) -> tuple[Tensor, Outcome, Tensor]:
    """The scale that brings each graph near its `target`, the optimum there, and its degree.

    In float32 the degree is NaN if a solve on the way failed.
    """
    outcome = _newton(z, base, settings)
    searches, powers = [NEW_SEARCH] * len(z), [0.0] * len(z)
    scale, nodes, failed = base, z.isfinite().any(-1).sum(1).to(z), base.view(-1) < 0
    surplus = surplus_duplicates((z == 0).sum(-1), target.view(-1, 1))
    while True:
        edges = (outcome.weights > 0).sum((1, 2)).to(z)
        edges = edges.where(
            (outcome.residual <= settings.tol) & (outcome.weights.amax((1, 2)) > LEAST_WEIGHT),
            torch.nan,
        )
        failed |= edges.isnan()
        counts = torch.stack([edges - surplus, nodes, target.view(-1)], 1)
        known = zip(searches, counts.tolist(), strict=True)
        searches = [s if s.finished else advance(s, e / n / goal) for s, (e, n, goal) in known]
        if not (moved := [g for g, search in enumerate(searches) if search.power != powers[g]]):
            return (
                scale,
                outcome,
                (edges / nodes)
                .where(~failed | (z.dtype == torch.float64), torch.nan)
                .view_as(scale),
            )
        powers, some = [search.power for search in searches], torch.tensor(moved, device=z.device)
        scale = base * GRID ** z.new_tensor(powers).view_as(base)
        outcome = outcome.updated(some, _newton(z[some], scale[some], settings))


def _newton(z: Tensor, scale: Tensor, settings: Settings) -> Outcome:
    cost = z * scale
    # A padded node gets a free loop to itself, so that Newton needs no mask.
    cost.diagonal(0, 1, 2).masked_fill_(z.isinf().all(-1), 0.0)
    outcome = newton(DENSE, cost, tol=settings.tol, max_iter=settings.max_iter)
    outcome.weights.diagonal(0, 1, 2).zero_()
    return outcome
