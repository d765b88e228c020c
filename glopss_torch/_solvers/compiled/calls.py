"""The kernel for tensors: convert the arguments and the results."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..._core.checks import check_fits
from ..constants import BARRIER
from ..implicit import INACCURATE, solve_tolerance
from ..newton.iteration import Outcome
from ..newton.pairs import SparsePairs
from ..problem import (
    LEFT_OUT_PAIRS,
    LEFT_OUT_VALUES,
    OnGraphs,
    OnPairs,
    Optimum,
    RaggedBatch,
    Settings,
)
from . import distances, gradient
from .edges import sorted_edges
from .graphs import solve_graphs
from .records import Array, KernelBatch, KernelOptions, PairList, Solutions, Source
from .regions import newton_by_regions
from .sources import as_array, sources
from .threads import even_parts, in_threads, threads_for

_BYTES_PER_PAIR = 50  # at the peak, for a complete graph
_NO_PAIRS = np.empty((0, 2), np.int64)
_NO_STARTS = np.empty(0, np.int64)
_NO_VALUES = np.empty(0)


def solve_small(batch: RaggedBatch, graphs: Sequence[int]) -> Iterator[Optimum]:
    """The solutions of graphs whose matrix of distances fits in memory, some at a time."""
    sizes = batch.sizes(graphs)
    check_fits(1, max(sizes), _BYTES_PER_PAIR, batch.x.device, signals=batch.x.shape[1])
    arrays = _kernel_batch(batch)
    options = _kernel_options(batch.settings)
    for source in sources(batch, graphs, sizes):
        if len(source.graphs) == 1:
            yield _as_optimum(solve_graphs(source, arrays, options))
            continue
        calls = [partial(solve_graphs, part, arrays, options) for part in _shares(source, arrays)]
        yield from map(_as_optimum, in_threads(calls))


def _kernel_batch(batch: RaggedBatch) -> KernelBatch:
    starts = np.array(batch.starts)
    prior = _NO_PAIRS if batch.prior is None else batch.prior.T.contiguous().numpy()
    allowed = _NO_PAIRS if batch.allowed is None else batch.allowed.T.contiguous().numpy()
    return KernelBatch(
        starts=starts,
        log_factor=_NO_VALUES if batch.log_factor is None else as_array(batch.log_factor),
        prior=prior,
        prior_factor=_NO_VALUES if batch.prior_factor is None else as_array(batch.prior_factor),
        prior_starts=prior[:, 0].searchsorted(starts) if len(prior) else _NO_STARTS,
        allowed=allowed,
        allowed_starts=allowed[:, 0].searchsorted(starts) if len(allowed) else _NO_STARTS,
    )


@lru_cache(maxsize=16)
def _kernel_options(settings: Settings) -> KernelOptions:
    return KernelOptions(
        degree=(settings.degree or math.nan) if settings.by_degree else 0.0,
        noise=settings.noise,
        tied=settings.tied,
        differentiable=settings.differentiable,
        tol=settings.tol,
        max_iter=settings.max_iter,
    )


def _shares(source: Source, batch: KernelBatch) -> list[Source]:
    """The source's graphs in one share for each thread."""
    sizes = batch.starts[source.graphs + 1] - batch.starts[source.graphs]
    return [
        source._replace(
            graphs=source.graphs[part],
            first_rows=source.first_rows[part],
            matrices=source.matrices[part],
        )
        for part in even_parts(sizes)
    ]


def _as_optimum(found: Solutions) -> Optimum:
    has_spare_room = not found.pairs.flags.c_contiguous  # which a copy lets go of
    kept = found.for_gradient
    on_pairs = OnPairs(
        pairs=torch.from_numpy(found.pairs.copy() if has_spare_room else found.pairs),
        weight=torch.from_numpy(found.weight.copy() if has_spare_room else found.weight),
        cost=LEFT_OUT_VALUES if kept is None else torch.from_numpy(kept.cost),
        nearest=LEFT_OUT_PAIRS if kept is None else torch.from_numpy(kept.nearest),
        slope=LEFT_OUT_VALUES if kept is None else torch.from_numpy(kept.slope),
    )
    on_graphs = OnGraphs(
        log_scale=torch.from_numpy(found.log_scale),
        residual=torch.from_numpy(found.residual),
        iterations=torch.from_numpy(found.iterations),
        degree=torch.from_numpy(found.degree),
        target=torch.from_numpy(found.target),
    )
    return Optimum(on_pairs, on_graphs)


def newton(
    pairs: SparsePairs, cost: Tensor, *, tol: float, max_iter: int, start: Tensor | None
) -> Outcome:
    """Solve one large graph on a list of pairs, from their costs, `[1, pairs, 1]`, and any λ."""
    listed = PairList(
        i=pairs.i.numpy().astype(np.uint32),
        j=pairs.j.numpy().astype(np.uint32),
        cost=as_array(cost.view(-1)),
        members=np.ones(pairs.nodes),
    )
    dual = np.zeros(pairs.nodes) if start is None else as_array(start.view(-1))
    point = newton_by_regions(listed, dual, len(dual), tol, max_iter)
    return Outcome(
        weights=torch.from_numpy(point.slack.clip(0) / BARRIER).view(1, -1, 1),
        dual=torch.from_numpy(point.dual).view(1, -1, 1),
        residual=torch.from_numpy(np.array([point.residual])),
        iterations=torch.from_numpy(np.array([point.steps])),
    )


def pair_distances(x: Tensor, i: Tensor, j: Tensor) -> Tensor:
    """The squared distances between the rows `i` and `j` of `x`, `[pairs]`."""
    z = distances.pair_distances(as_array(x), i.contiguous().numpy(), j.contiguous().numpy())
    return torch.from_numpy(z)


def both_directions(pairs: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """A sorted `edge_index` from `pairs`, `[2, pairs]`, and for each edge the place of its pair."""
    index, place = sorted_edges(np.ascontiguousarray(pairs.numpy()), nodes)
    return torch.from_numpy(index), torch.from_numpy(place)


@torch.no_grad()
def cost_gradient(
    ends: Tensor, weight: Tensor, grad: Tensor, owner: Tensor, single: bool
) -> Tensor:
    """The gradient in the costs of the edges `ends`, `[2, edges]`, which come graph by graph.

    `grad` is that in their `weight`, and `owner` is each node's graph.
    """
    pairs = ends.numpy()
    graphs = owner.contiguous().numpy()
    weights = as_array(weight)
    upstream = as_array(grad)

    def run(part: slice) -> tuple[Array, bool]:
        edges = np.ascontiguousarray(pairs[:, part])
        rtol = solve_tolerance(single)
        return gradient.cost_gradients(edges, weights[part], upstream[part], graphs, rtol)

    calls = [partial(run, part) for part in _runs_of_graphs(pairs, graphs)]
    parts, are_accurate = zip(*in_threads(calls), strict=True)
    if not all(are_accurate):
        raise RuntimeError(INACCURATE)
    return torch.from_numpy(np.concatenate(parts))


def _runs_of_graphs(pairs: Array, owner: Array) -> list[slice]:
    """The edges in about equal runs of whole graphs, one for each thread."""
    threads = threads_for(len(owner))
    edges = pairs.shape[1]
    if threads == 1:
        return [slice(None)]
    graph_ends = np.append(np.flatnonzero(np.diff(owner[pairs[0]])) + 1, edges)
    cuts = graph_ends[graph_ends.searchsorted(np.arange(1, threads + 1) * edges // threads)]
    return [slice(first, last) for first, last in pairwise([0, *cuts])]


@torch.no_grad()
def signal_gradient(x: Tensor, ends: Tensor, grad: Tensor) -> Tensor:
    """The gradient in `x`, `[rows, features]`, from that in the squared distances of the `ends`."""
    pairs = ends.contiguous().numpy()
    signals = x.contiguous().numpy()  # in their own dtype, as wide signals would notice a copy
    return torch.from_numpy(gradient.signal_gradient(signals, pairs, as_array(grad)))
