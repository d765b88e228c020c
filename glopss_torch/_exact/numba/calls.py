"""The kernel for tensors: convert the arguments and the results."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from itertools import chain, pairwise

import numpy as np
import torch
from torch import Tensor

from ..._core.checks import check_fits
from ..constants import BARRIER
from ..implicit import INACCURATE, solve_tolerance
from ..problem import (
    LEFT_OUT_PAIRS,
    LEFT_OUT_VALUES,
    OnGraphs,
    OnPairs,
    Optimum,
    RaggedBatch,
    Settings,
)
from ..tensor.iteration import NewtonResult as TensorResult
from ..tensor.pairs import SparsePairs
from . import gradient
from .edges import fill_sorted_edges
from .graphs import solve_graphs
from .records import Array, KernelBatch, KernelOptions, PairList, Room, Source
from .regions import newton_by_regions
from .sources import as_array, sources
from .threads import even_parts, in_threads, threads_for

_BYTES_PER_PAIR = 50  # at the peak, for a complete graph
_USUAL_EDGES = 12  # for each node; where a graph has more, the kernel is called again
_NO_PAIRS = np.empty((0, 2), np.int64)
_NO_STARTS = np.empty(0, np.int64)
_NO_VALUES = np.empty(0)


def solve_small(batch: RaggedBatch, graphs: Sequence[int]) -> Iterator[Optimum]:
    """The solutions of graphs whose matrix of distances fits in memory, some at a time."""
    sizes = batch.sizes(graphs)
    check_fits(1, max(sizes), _BYTES_PER_PAIR, batch.x.device, signals=batch.x.shape[1])
    arrays = _kernel_batch(batch)
    options = _kernel_options(batch.settings)
    size = max(sizes) ** 2 + _USUAL_EDGES * sum(sizes)
    for source in sources(batch, graphs, sizes):
        if len(source.graphs) == 1:
            yield from _solve_source(source, arrays, options, size)
            continue
        shares = _shares(source, arrays)
        calls = [partial(_solve_source, share, arrays, options, size) for share in shares]
        yield from chain.from_iterable(in_threads(calls))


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
        balanced=settings.balanced,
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


def _solve_source(
    source: Source, batch: KernelBatch, options: KernelOptions, size: int
) -> list[Optimum]:
    """The solutions of its graphs, in parts that each have room for `size` pairs."""
    parts = []
    place = 0
    while place < len(source.graphs):
        rows = batch.starts[-1] if options.balanced else 0
        room = _new_room(size, graphs=len(batch.starts) - 1, rows=rows)
        place, edges, nearest = solve_graphs(source, place, batch, options, room)
        parts.append(_as_optimum(room, edges, nearest, options.differentiable))
    return parts


def _new_room(size: int, graphs: int, rows: int) -> Room:
    """Most of it is never written, and so it takes no memory.

    The lists are one block. As several, they would lead glibc to give its heap back after every
    call, and a graph of 1,000 nodes would spend half its time on getting that memory again.
    """
    block = np.empty((7, size))
    return Room(
        pairs=block[:2].view(np.int64),
        weight=block[2],
        cost=block[3],
        nearest=block[4:6].view(np.int64),
        slope=block[6],
        alpha=np.zeros(rows) if rows else _NO_VALUES,
        log_scale=np.zeros(graphs),
        residual=np.zeros(graphs),
        iterations=np.zeros(graphs, np.int64),
        degree=np.zeros(graphs),
        target=np.zeros(graphs),
    )


def _as_optimum(room: Room, edges: int, nearest: int, differentiable: bool) -> Optimum:
    """Copies of the parts that are filled, which lets go of the rest."""
    cost = LEFT_OUT_VALUES
    nearest_pairs = LEFT_OUT_PAIRS
    slope = LEFT_OUT_VALUES
    if differentiable:
        cost = torch.from_numpy(room.cost[:edges].copy())
        nearest_pairs = torch.from_numpy(room.nearest[:, :nearest].copy())
        slope = torch.from_numpy(room.slope[:nearest].copy())
    on_pairs = OnPairs(
        pairs=torch.from_numpy(room.pairs[:, :edges].copy()),
        weight=torch.from_numpy(room.weight[:edges].copy()),
        cost=cost,
        nearest=nearest_pairs,
        slope=slope,
    )
    on_graphs = OnGraphs(
        log_scale=torch.from_numpy(room.log_scale),
        residual=torch.from_numpy(room.residual),
        iterations=torch.from_numpy(room.iterations),
        degree=torch.from_numpy(room.degree),
        target=torch.from_numpy(room.target),
    )
    alpha = torch.from_numpy(room.alpha) if len(room.alpha) else LEFT_OUT_VALUES
    return Optimum(on_pairs, on_graphs, alpha)


def newton(
    pairs: SparsePairs,
    cost: Tensor,
    alpha: Tensor,
    *,
    tol: float,
    max_iter: int,
    start: Tensor | None,
) -> TensorResult:
    """Solve one large graph on a list of pairs, from their costs, `[1, pairs, 1]`, and any λ."""
    listed = PairList(
        i=pairs.i.numpy().astype(np.uint32),
        j=pairs.j.numpy().astype(np.uint32),
        cost=as_array(cost.view(-1)),
        members=np.ones(pairs.nodes),
        alpha=as_array(alpha.view(-1)),
    )
    dual = np.zeros(pairs.nodes) if start is None else as_array(start.view(-1))
    point = newton_by_regions(listed, dual, len(dual), tol, max_iter)
    return TensorResult(
        weights=torch.from_numpy(point.slack.clip(0) / BARRIER).view(1, -1, 1),
        dual=torch.from_numpy(point.dual).view(1, -1, 1),
        residual=torch.from_numpy(np.array([point.residual])),
        iterations=torch.from_numpy(np.array([point.steps])),
    )


def both_directions(pairs: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """A sorted `edge_index` from `pairs`, `[2, pairs]`, and for each edge the place of its pair."""
    edges = 2 * pairs.shape[1]
    index = np.empty((2, edges), np.int64)
    place = np.empty(edges, np.int64)
    fill_sorted_edges(np.ascontiguousarray(pairs.numpy()), nodes, index, place)
    return torch.from_numpy(index), torch.from_numpy(place)


@torch.no_grad()
def cost_gradient(
    ends: Tensor, weight: Tensor, grad: Tensor, owner: Tensor, single: bool, alpha: Tensor | None
) -> Tensor:
    """The gradient in the costs of the edges `ends`, `[2, edges]`, which come graph by graph.

    The arguments are those of `implicit.cost_gradient`.
    """
    pairs = ends.numpy()
    graphs = owner.contiguous().numpy()
    weights = as_array(weight)
    upstream = as_array(grad)
    of_nodes = _NO_VALUES if alpha is None else as_array(alpha)
    result = np.empty(len(weights))

    def run(part: slice) -> bool:
        edges = np.ascontiguousarray(pairs[:, part])
        rtol = solve_tolerance(single)
        return gradient.fill_cost_gradients(
            edges, weights[part], upstream[part], graphs, of_nodes, rtol, result[part]
        )

    calls = [partial(run, part) for part in _runs_of_graphs(pairs, graphs)]
    if not all(in_threads(calls)):
        raise RuntimeError(INACCURATE)
    return torch.from_numpy(result)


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
    result = np.zeros(signals.shape)
    gradient.add_signal_gradient(signals, pairs, as_array(grad), result)
    return torch.from_numpy(result)
