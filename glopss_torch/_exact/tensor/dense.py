"""Small graphs as padded matrices: in float32 where that will do, and else in float64."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.checks import check_fits, graphs_that_fit
from ..._core.layout import size_groups
from ..constants import FLOAT32_TIE, FLOAT32_TOL, WARM_EXPONENT
from ..degree import surplus_duplicates
from ..problem import Optimum, RaggedBatch, Settings
from ..search import GRID, LEAST_WEIGHT, search_scales
from .group import AtScale, PaddedGraphs, as_lists, first_scale, fits_float32, make_group
from .iteration import NewtonResult
from .quick import solve_matrices

BYTES_PER_PAIR = 80  # at the peak
# On a GPU, padding is cheaper than another group. So a batch of up to this many padded pairs is one
# group, and a larger one has groups whose sizes differ by this ratio.
_ONE_GROUP = 2**21
_PADDING = 4


def solve_dense(batch: RaggedBatch, graphs: Sequence[int]) -> Iterator[Optimum]:
    """The solutions of those graphs, a group at a time."""
    for group in padded_groups(batch, graphs):
        left = group
        if may_use_float32(batch.settings):
            optimum, left = _solve(batch, group, single=True)
            yield optimum
        if left:
            optimum, _ = _solve(batch, left, single=False)
            yield optimum


def may_use_float32(settings: Settings) -> bool:
    """Whether the caller's precision and tolerance allow it."""
    return settings.single and settings.tol >= FLOAT32_TOL and not settings.has_gaps


def padded_groups(batch: RaggedBatch, graphs: Sequence[int]) -> Iterator[list[int]]:
    """The graphs in few groups, each of which fits in the device's memory."""
    sizes = batch.sizes(graphs)
    is_small = len(sizes) * max(sizes, default=0) ** 2 <= _ONE_GROUP
    signals = batch.x.shape[1]
    for places in size_groups(sizes, ratio=torch.inf if is_small else _PADDING):
        nodes = max(sizes[place] for place in places)
        check_fits(1, nodes, BYTES_PER_PAIR, batch.x.device, signals)
        at_once = max(
            1, graphs_that_fit(len(places), nodes, BYTES_PER_PAIR, batch.x.device, signals)
        )
        for first in range(0, len(places), at_once):
            yield [graphs[place] for place in places[first : first + at_once]]


def _solve(batch: RaggedBatch, graphs: list[int], single: bool) -> tuple[Optimum, list[int]]:
    """The optimum of the graphs that this precision can solve, and a list of the others."""
    settings = batch.settings
    group = make_group(batch, graphs, single)
    solution = _for_degree(group, settings) if settings.by_degree else _for_scale(group, settings)
    is_trusted = None
    if single:
        is_solved = (solution.outcome.residual <= settings.tol).view_as(solution.scale)
        is_trusted = group.fits_float32 & fits_float32(solution.scale) & is_solved
        if solution.is_trusted is not None:
            is_trusted = is_trusted & solution.is_trusted
    return as_lists(batch, group, solution._replace(is_trusted=is_trusted))


def _for_scale(group: PaddedGraphs, settings: Settings) -> AtScale:
    scale = torch.ones_like(group.nodes) if group.factor is None else group.factor
    return AtScale(_newton(_with_loops(group), scale, None, settings), scale, is_trusted=None)


def _for_degree(group: PaddedGraphs, settings: Settings) -> AtScale:
    first = first_scale(group, settings)
    sought = first.target.where(~first.is_complete, torch.nan).view(-1)
    z = _with_loops(group)
    alpha = first.scale.alpha_of_all()
    outcome = _newton(z, first.scale.value, alpha, settings)
    surplus = surplus_duplicates((group.z == 0).sum(-1), sought[:, None])
    searched = search_scales(
        _Searched(
            z=z,
            alpha=alpha,
            base=first.scale.value,
            goals=torch.stack([surplus, group.nodes.view(-1), sought], 1),
            settings=settings,
            scale=first.scale.value,
            outcome=outcome,
            ends=_edge_ends(outcome, z, settings),
        )
    )
    scale = searched.scale
    outcome = searched.outcome
    if group.factor is not None:
        scale = scale * group.factor
        outcome = _newton(z, scale, alpha, settings)
    has_failed = searched.ends.isnan().view_as(scale)
    return AtScale(
        outcome=outcome,
        scale=scale,
        is_trusted=(first.scale.closest_tie > FLOAT32_TIE) & ~has_failed,
        degree=searched.ends / group.nodes.view(-1),
        target=first.target,
        first_scale=first,
    )


class _Searched(NamedTuple):
    """A group on its way to the degree."""

    z: Tensor
    alpha: Tensor | None
    base: Tensor  # the closed form, [graphs, 1, 1]
    goals: Tensor  # [graphs, 3]: the edge ends that do not count, the nodes, and the target
    settings: Settings
    scale: Tensor
    outcome: NewtonResult
    ends: Tensor  # twice the edges, [graphs]; NaN if the solve failed, in float32 any solve so far

    def degree_ratios(self) -> list[float]:
        rows = torch.cat([self.ends[:, None], self.goals], 1).tolist()
        return [(ends - surplus) / nodes / target for ends, surplus, nodes, target in rows]

    def at_powers(self, powers: dict[int, float]) -> "_Searched":
        graphs = torch.tensor(list(powers), device=self.z.device)
        factors = self.z.new_tensor([GRID**power for power in powers.values()]).view(-1, 1, 1)
        scale = self.base[graphs] * factors
        start = self.outcome.dual[graphs] * (scale / self.scale[graphs]) ** WARM_EXPONENT
        z = self.z[graphs]
        alpha = None if self.alpha is None else self.alpha[graphs]
        outcome = _newton(z, scale, alpha, self.settings, start)
        ends = _edge_ends(outcome, z, self.settings)
        if self.z.dtype != torch.float64:  # float64 might have searched on, so the failure stays
            ends = ends.masked_fill(self.ends[graphs].isnan(), torch.nan)
        return self._replace(
            scale=self.scale.index_copy(0, graphs, scale),
            outcome=self.outcome.updated(graphs, outcome),
            ends=self.ends.index_copy(0, graphs, ends),
        )


def _edge_ends(outcome: NewtonResult, z: Tensor, settings: Settings) -> Tensor:
    """Twice each graph's edges, or NaN if the count means nothing."""
    counts = (outcome.weights > 0).sum((1, 2), dtype=outcome.weights.dtype)
    heaviest = outcome.weights.where(z > 0, 0.0).amax((1, 2))
    is_sound = (outcome.residual <= settings.tol) & ((heaviest > LEAST_WEIGHT) | (heaviest == 0))
    return counts.where(is_sound, torch.nan)


def _with_loops(group: PaddedGraphs) -> Tensor:
    """The distances, with a free loop on each padded node, so that Newton needs no mask."""
    z = group.z.clone()
    z.diagonal(0, 1, 2).masked_fill_(group.partners[..., 0] == 0, 0.0)
    return z


def _newton(
    z: Tensor, scale: Tensor, alpha: Tensor | None, settings: Settings, start: Tensor | None = None
) -> NewtonResult:
    outcome = solve_matrices(
        z * scale, alpha, tol=settings.tol, max_iter=settings.max_iter, start=start
    )
    outcome.weights.diagonal(0, 1, 2).zero_()
    return outcome
