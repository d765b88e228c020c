"""The kernel for tensors: convert the arguments, and share a batch among threads."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core.checks import check_fits
from ..._core.layout import size_groups
from ..implicit import INACCURATE, solve_tolerance
from ..newton.iteration import BARRIER, Outcome
from ..newton.pairs import SparsePairs
from ..problem import Optimum, Problem, distance_matrices
from . import gradient
from .edges import sorted_edges
from .graphs import solve_graphs
from .openmp import pause_idle_threads
from .regions import newton_by_regions

# With more features and more nodes than these, a matrix product gives the distances faster.
_FEW_FEATURES, _FEW_NODES = 64, 128
_HELD_PAIRS = 2**22  # of such distances, held at once
_NODES_PER_THREAD = 1000  # about a millisecond of work, which pays for starting a thread
_BYTES_PER_PAIR = 50  # at the peak, for a complete graph
_NO_PAIRS, _NO_VALUES, _NO_MATRICES = np.empty((0, 2), np.int64), np.empty(0), np.empty((0, 0, 0))


def solve_small(problem: Problem, graphs: Sequence[int]) -> Iterator[Optimum]:
    """Graphs whose matrix of distances fits in memory."""
    settings, starts, x = problem.settings, np.array(problem.starts), problem.x
    sizes = [problem.starts[graph + 1] - problem.starts[graph] for graph in graphs]
    check_fits(1, max(sizes), _BYTES_PER_PAIR, x.device)
    prior, allowed, ranges = _rows(problem.prior), _rows(problem.allowed), _NO_PAIRS
    if len(prior) or len(allowed):
        ranges = np.array([pairs[:, 0].searchsorted(starts) for pairs in (prior, allowed)])
    degree = (settings.degree or math.nan) if settings.by_degree else 0.0
    shared = (
        *(settings.noise, settings.tied, prior, _array(problem.prior_factor), allowed, ranges),
        *(_array(problem.log_factor), degree, settings.differentiable),
        *(settings.tol, settings.max_iter),
    )

    def run(some: Sequence[int], counts: list[int], x: np.ndarray, z: np.ndarray) -> list[Optimum]:
        if len(some) == 1:
            return [_optimum(*solve_graphs(np.array(some), starts, x, z, *shared))]
        calls = [
            partial(solve_graphs, np.array(some[part]), starts, x, z[part], *shared)
            for part in _even_parts(counts)
        ]
        return [_optimum(*result) for result in _in_threads(calls)]

    plain = not (settings.precomputed or settings.has_gaps)
    if plain and (x.shape[1] <= _FEW_FEATURES or max(sizes) <= _FEW_NODES):
        yield from run(graphs, sizes, _array(x), _NO_MATRICES)
        return
    for group in size_groups(sizes):
        count = max(1, _HELD_PAIRS // max(sizes[place] for place in group) ** 2)
        for places in (group[at : at + count] for at in range(0, len(group), count)):
            some, counts = [graphs[p] for p in places], [sizes[p] for p in places]
            z = distance_matrices(problem, some)[0]
            yield from run(some, counts, np.empty((0, 0)), _array(z))


def newton(
    pairs: SparsePairs, cost: Tensor, *, tol: float, max_iter: int, start: Tensor | None
) -> Outcome:
    """As the `newton` in tensor operations, for one large graph."""
    i, j = (ends.numpy().astype(np.uint32) for ends in (pairs.i, pairs.j))
    dual = np.zeros(pairs.nodes) if start is None else _array(start.view(-1))
    slack, dual, *rest = newton_by_regions(
        i, j, _array(cost.view(-1)), dual, len(dual), tol, max_iter
    )
    arrays = slack.clip(0) / BARRIER, dual, *np.array([rest]).T
    weights, final, residual, steps = map(torch.from_numpy, arrays)
    return Outcome(weights.view(1, -1, 1), final.view(1, -1, 1), residual, steps.long())


def both_directions(pairs: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    index, place = sorted_edges(np.ascontiguousarray(pairs.numpy()), nodes)
    return torch.from_numpy(index), torch.from_numpy(place)


@torch.no_grad()
def cost_gradient(
    ends: Tensor, weight: Tensor, grad: Tensor, owner: Tensor, single: bool
) -> Tensor:
    """As the one in tensor operations."""
    pairs, graphs, values = ends.numpy(), owner.contiguous().numpy(), (_array(weight), _array(grad))
    threads = _threads(len(graphs))
    cuts = [0, len(weight)]
    if threads > 1:
        changes = np.append(np.flatnonzero(np.diff(graphs[pairs[0]])) + 1, len(weight))
        cuts = [
            0,
            *changes[changes.searchsorted(np.arange(1, threads + 1) * len(weight) // threads)],
        ]

    def run(part: slice) -> tuple[np.ndarray, bool]:
        own, rtol = np.ascontiguousarray(pairs[:, part]), solve_tolerance(single)
        return gradient.cost_gradients(own, values[0][part], values[1][part], graphs, rtol)

    calls = [partial(run, slice(first, last)) for first, last in pairwise(cuts)]
    parts, accurate = zip(*_in_threads(calls), strict=True)
    if not all(accurate):
        raise RuntimeError(INACCURATE)
    return torch.from_numpy(np.concatenate(parts))


@torch.no_grad()
def signal_gradient(x: Tensor, ends: Tensor, grad: Tensor) -> Tensor:
    pairs = ends.contiguous().numpy()
    return torch.from_numpy(gradient.signal_gradient(_array(x), pairs, _array(grad)))


def _array(values: Tensor | None) -> np.ndarray:
    return _NO_VALUES if values is None else np.ascontiguousarray(values.numpy(), np.float64)


def _rows(pairs: Tensor | None) -> np.ndarray:
    return _NO_PAIRS if pairs is None else pairs.T.contiguous().numpy()


def _optimum(*arrays: np.ndarray) -> Optimum:
    edges, values, nearest, slope, status = arrays
    listed = edges.T.copy(), values[:, 0].copy(), values[:, 1], nearest.T, slope[:, 0]
    each = status[0], status[1], status[2].astype(np.int64), status[3], status[4]
    return Optimum(*map(torch.from_numpy, listed + each))


def _threads(nodes: int) -> int:
    return max(1, min(torch.get_num_threads(), nodes // _NODES_PER_THREAD))


def _even_parts(sizes: list[int]) -> list[slice]:
    """Runs of graphs that take about equally long, one for each thread."""
    if (threads := min(len(sizes), _threads(sum(sizes)))) == 1:
        return [slice(None)]
    work = np.cumsum([size * (size + 300.0) for size in sizes])  # a node costs as much as 300 pairs
    cuts = sorted({0, *work.searchsorted(work[-1] * np.arange(1, threads) / threads), len(sizes)})
    return [slice(first, last) for first, last in pairwise(cuts)]


def _in_threads(calls: Sequence[Callable[[], Any]]) -> list[Any]:
    """The threads end with the call, so a fork finds none."""
    if len(calls) == 1:
        return [calls[0]()]
    pause_idle_threads()
    with ThreadPoolExecutor(len(calls) - 1) as pool:
        others = [pool.submit(call) for call in calls[1:]]
        return [calls[0](), *(other.result() for other in others)]
