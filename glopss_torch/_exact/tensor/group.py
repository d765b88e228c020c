"""A group of small graphs as padded matrices, and the way from their solution back to lists."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.layout import pair_mask
from ..degree import Scale, closed_form, neighbours_needed, target_degree
from ..matrices import distance_matrices
from ..problem import OnGraphs, OnPairs, Optimum, RaggedBatch, Settings
from .iteration import NewtonResult

_FLOAT32_RANGE = 1e15  # of a distance or a scale, whose squares must stay finite


class PaddedGraphs(NamedTuple):
    """Values on graphs are `[graphs, 1, 1]`."""

    z: Tensor  # [graphs, nodes, nodes], infinite where no edge can stand
    rows: Tensor  # each node's row in the batch, [graphs, nodes]
    numbers: Tensor  # each graph's place in the batch, [graphs]
    partners: Tensor  # the pairs that each node can have, [graphs, nodes, 1]
    nodes: Tensor  # the nodes that have any
    factor: Tensor | None  # the scale, or a factor on the one for the degree
    fits_float32: Tensor  # whether its distances do

    @property
    def others(self) -> Tensor:
        """The mean number of partners."""
        return self.partners.sum(1, keepdim=True) / self.nodes


class ClosedForm(NamedTuple):
    scale: Scale
    neighbours: Tensor  # the nodes whose distances it rests on, [graphs, nodes, count]
    target: Tensor  # the mean degree to seek
    is_complete: Tensor  # the target is all pairs, so nothing is searched


class AtScale(NamedTuple):
    outcome: NewtonResult
    scale: Tensor
    is_trusted: Tensor | None  # the other graphs are solved again; None if all are trusted
    degree: Tensor | None = None  # the mean degree that the search found,
    target: Tensor | None = None  # and the one that it sought
    first_scale: ClosedForm | None = None  # for the gradient


def make_group(batch: RaggedBatch, graphs: list[int], single: bool) -> PaddedGraphs:
    """In float64, or if `single`, in float32."""
    matrices = distance_matrices(batch, graphs, single)
    z = matrices.z
    rows = matrices.rows.to(z.device)
    numbers = torch.tensor(graphs, device=z.device)
    pairs = pair_mask(z, None if matrices.mask is None else matrices.mask.to(z.device))
    fits = fits_float32(z.where(pairs, 1.0))
    z = _with_known_pairs(z.where(pairs, torch.inf), batch, rows, numbers)
    partners = (z < torch.inf).sum(-1, keepdim=True)
    nodes = (partners > 0).sum(1, keepdim=True, dtype=z.dtype)
    factor = None
    if batch.log_factor is not None:
        factor = batch.log_factor.to(z.device)[numbers].exp().to(z).view_as(nodes)
    return PaddedGraphs(
        z=z,
        rows=rows,
        numbers=numbers,
        partners=partners,
        nodes=nodes,
        factor=factor,
        fits_float32=fits,
    )


def fits_float32(values: Tensor) -> Tensor:
    """For each graph, whether all its values are neither too large nor too small."""
    return values.log().abs_().amax((1, 2), keepdim=True) < math.log(_FLOAT32_RANGE)


def first_scale(group: PaddedGraphs, settings: Settings) -> ClosedForm:
    """The closed form for the degree."""
    others = group.others
    target = target_degree(settings.degree, others)
    is_complete = target >= others
    # A graph that is to be complete needs each node's largest distances, and not its smallest.
    ordered = torch.where(is_complete & (group.z < torch.inf), -group.z, group.z)
    count = neighbours_needed(settings.degree, group.z.shape[1])
    nearest, neighbours = ordered.topk(count, largest=False)
    busiest = group.partners.amax(1, keepdim=True)
    free_cost = torch.where(others == group.nodes - 1, others.rsqrt(), busiest.reciprocal())
    scale = closed_form(nearest.abs(), target, is_complete, free_cost, settings)
    return ClosedForm(scale=scale, neighbours=neighbours, target=target, is_complete=is_complete)


def as_lists(
    batch: RaggedBatch, group: PaddedGraphs, solution: AtScale
) -> tuple[Optimum, list[int]]:
    """The optimum of the trusted graphs, and the places of the others in the batch."""
    outcome = solution.outcome
    scale = solution.scale
    is_trusted = solution.is_trusted
    is_edge = outcome.weights.triu(1) > 0
    if is_trusted is not None:
        is_edge &= is_trusted
    graph, i, j = is_edge.nonzero(as_tuple=True)
    if batch.settings.differentiable:
        nearest, slope = _slopes(group, solution)
    else:
        nearest, slope = _no_slopes(group)
    on_pairs = OnPairs(
        pairs=torch.stack([group.rows[graph, i], group.rows[graph, j]]),
        weight=outcome.weights[graph, i, j],
        cost=group.z[graph, i, j] * scale.view(-1)[graph],
        nearest=nearest,
        slope=slope,
    )

    def in_batch(values: Tensor | None) -> Tensor:
        graphs = len(batch.starts) - 1
        if values is None:
            return scale.new_zeros(graphs)
        values = values.view(-1)
        if is_trusted is not None:
            values = values.where(is_trusted.view(-1), 0)
        return values.new_zeros(graphs).index_copy_(0, group.numbers, values)

    on_graphs = OnGraphs(
        log_scale=in_batch(scale.log()),
        residual=in_batch(outcome.residual),
        iterations=in_batch(outcome.iterations),
        degree=in_batch(solution.degree),
        target=in_batch(solution.target),
    )
    left = [] if is_trusted is None else group.numbers[~is_trusted.view(-1)].tolist()
    if not batch.settings.balanced:
        return Optimum(on_pairs, on_graphs), left
    return Optimum(on_pairs, on_graphs, _alphas(batch, group, solution)), left


def _alphas(batch: RaggedBatch, group: PaddedGraphs, solution: AtScale) -> Tensor:
    """For every row of the batch. Padding repeats a row, and adds zero to it."""
    assert solution.first_scale is not None
    alpha = solution.first_scale.scale.alpha
    assert alpha is not None
    if solution.is_trusted is not None:
        alpha = alpha.where(solution.is_trusted, 0.0)
    return alpha.new_zeros(len(batch.x)).index_add_(0, group.rows.flatten(), alpha.flatten())


def _slopes(group: PaddedGraphs, solution: AtScale) -> tuple[Tensor, Tensor]:
    """The pairs that the scale rests on, and the slopes in their costs."""
    first = solution.first_scale
    if first is None or first.scale.slope is None:
        return _no_slopes(group)
    nodes = group.rows[..., None].expand_as(first.neighbours).flatten()
    neighbours = group.rows.gather(1, first.neighbours.flatten(1)).flatten()
    slope = first.scale.slope / solution.scale
    if solution.is_trusted is not None:
        slope = slope.where(solution.is_trusted, 0.0)
    return torch.stack([nodes, neighbours]), slope.flatten()


def _no_slopes(group: PaddedGraphs) -> tuple[Tensor, Tensor]:
    return group.rows.new_empty(2, 0), group.z.new_empty(0)


def _with_known_pairs(z: Tensor, batch: RaggedBatch, rows: Tensor, graphs: Tensor) -> Tensor:
    """`z` with the prior's factors, and infinite for the pairs that are not allowed."""

    def as_matrices(pairs: Tensor, values: Tensor, elsewhere: float) -> Tensor:
        starts = rows.new_tensor(batch.starts)
        pairs = pairs.to(z.device)
        graph = torch.bucketize(pairs[0], starts, right=True) - 1
        place = torch.searchsorted(graphs, graph).clamp_max_(len(z) - 1)
        # The pairs of other graphs land on the diagonal, which does not count.
        i, j = (pairs - starts[graph]) * (graphs[place] == graph)
        matrices = torch.full_like(z, elsewhere)
        return matrices.index_put_((place, i, j), values.to(z)).index_put_(
            (place, j, i), values.to(z)
        )

    if batch.prior is not None and batch.prior_factor is not None:
        z = z.where(z.isinf(), z * as_matrices(batch.prior, batch.prior_factor, 1.0))
    if batch.allowed is not None:
        z = z + as_matrices(batch.allowed, z.new_zeros(()), torch.inf)
    return z
