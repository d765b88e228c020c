"""Choose an exact solver and run it, from checked signals or distances to a list of edges."""

import math
import warnings
from collections.abc import Iterator, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from .._core.checks import NodeError, graphs_that_fit, warn_unconverged
from .._core.edges import both_directions
from .._core.layout import Layout
from .numba import kernel
from .operator import operator
from .problem import Edges, Inputs, OnGraphs, Optimum, RaggedBatch, Settings, merge
from .ragged import line_up
from .sparse.candidates import TooDenseError
from .sparse.solve import has_few_dimensions, solve_sparse
from .tensor.dense import BYTES_PER_PAIR, solve_dense
from .triton.launch import say_handed_on, solve_by_kernel

# Nodes from which a graph is solved on a list of pairs. Measured on a CPU, and a guess for a GPU.
_SPARSE_FROM = {"compiled": 3500, "auto": 4000, "newton": math.inf, "triton": math.inf, "sparse": 0}
_EARLY_FROM = 2000  # on a CPU, for points in few dimensions, or in very many
_WIDE = 750_000  # nodes times features, from which float32 products save more than the list costs
_SPARSE_FROM_IF_ALLOWED = 256
_DENSE_FALLBACK = 8000  # nodes up to which a graph with too many candidates is solved densely
_FAR_FROM_DEGREE = 2.0  # a factor


@operator
def optimum(inputs: Inputs, settings: Settings) -> Edges:
    """The exact edges of every graph of a batch, differentiably."""
    settings = settings.resolved(inputs.x)
    lined_up = line_up(inputs, settings)
    batch = lined_up.batch
    members = lined_up.members  # the caller's row of each node of the batch
    try:
        parts = list(_parts(batch))
    except NodeError as error:
        rows = error.nodes if members is None else members[[*error.nodes]].tolist()
        raise _in_callers_numbering(error, rows, inputs.x.shape[:-1]) from None
    on_pairs, on_graphs, alpha = merge(parts, len(batch.starts) - 1, inputs.x.device)
    _warn(on_graphs, settings)

    pairs = on_pairs.pairs if members is None else members[on_pairs.pairs]
    nodes = math.prod(inputs.x.shape[:-1])
    if settings.solver == "compiled":
        edge_index, place = kernel().both_directions(pairs, nodes)
    else:
        edge_index, place = both_directions(pairs[0], pairs[1], nodes)
    if settings.balanced and (members is not None or not len(alpha)):
        alpha = _in_callers_rows(alpha, members, nodes)
    return Edges(
        weight=on_pairs.weight,
        log_scale=on_graphs.log_scale,
        pairs=pairs,
        edge_index=edge_index,
        place=place,
        owner=lined_up.owner,
        residual=on_graphs.residual,
        iterations=on_graphs.iterations,
        cost=on_pairs.cost,
        nearest=on_pairs.nearest if members is None else members[on_pairs.nearest],
        slope=on_pairs.slope,
        alpha=alpha,
    )


def _in_callers_rows(values: Tensor, members: Tensor | None, nodes: int) -> Tensor:
    """Zero for the rows that were left out. The values are empty if no graph was solved."""
    zeros = values.new_zeros(nodes)
    if members is None or not len(values):
        return zeros
    return zeros.index_copy_(0, members, values)


def _in_callers_numbering(error: NodeError, rows: Sequence[int], shape: Sequence[int]) -> NodeError:
    layout = Layout(shape=tuple(shape), dtype=torch.float64, mask=None)
    graph = layout.locate(rows[0] // layout.nodes)
    return NodeError(error.problem, [row % layout.nodes for row in rows], graph)


def _parts(batch: RaggedBatch) -> Iterator[Optimum]:
    """Large graphs one by one, and then all small ones together."""
    solver = batch.settings.solver
    least_on_cpu = _SPARSE_FROM_IF_ALLOWED if batch.allowed is not None else _EARLY_FROM
    least_sparse = min(least_on_cpu, _SPARSE_FROM[solver])
    if batch.distances is not None:  # which make no matrix
        least_sparse = 0
    small = []
    for graph, (first, end) in enumerate(pairwise(batch.starts)):
        nodes = end - first
        optimum = _solve_if_large(batch, graph, nodes) if nodes >= max(least_sparse, 2) else None
        if optimum is not None:
            yield optimum
        elif nodes > 1:
            small.append(graph)
    if small and solver == "compiled":
        yield from kernel().solve_small(batch, small)
    elif solver == "triton":
        yield from solve_by_kernel(batch, small)
    else:
        yield from solve_dense(batch, small)


def _solve_if_large(batch: RaggedBatch, graph: int, nodes: int) -> Optimum | None:
    """On a list of pairs. None if the whole matrix is the better way after all."""
    solver = batch.settings.solver
    has_short_list = batch.allowed is not None or has_few_dimensions(batch, nodes)
    is_plain = solver == "compiled" and not (batch.settings.precomputed or batch.settings.has_gaps)
    is_wide = is_plain and nodes * batch.x.shape[1] >= _WIDE
    if nodes < _SPARSE_FROM[solver] and not (has_short_list or is_wide):
        return None
    if solver == "triton":
        say_handed_on("long lists of pairs")
    may_retry = solver != "sparse" and batch.distances is None and _fits_dense(batch, nodes)
    try:
        return solve_sparse(batch, graph, may_go_dense=may_retry)
    except TooDenseError:
        if not may_retry:
            raise
        return None


def _fits_dense(batch: RaggedBatch, nodes: int) -> bool:
    if nodes > _DENSE_FALLBACK:
        return False
    return graphs_that_fit(1, nodes, BYTES_PER_PAIR, batch.x.device, batch.x.shape[1]) > 0


def _warn(found: OnGraphs, settings: Settings) -> None:
    """Of graphs that did not converge, or else of a degree that is out of reach."""
    if not all(residual <= settings.tol for residual in found.residual.tolist()):
        warn_unconverged(found.residual <= settings.tol, found.residual, settings.tol)
        return
    for degree, target in zip(found.degree.tolist(), found.target.tolist(), strict=True):
        if degree and not 1 / _FAR_FROM_DEGREE <= degree / max(target, 1) <= _FAR_FROM_DEGREE:
            warnings.warn(
                f"a graph has mean degree {degree:.1f} where {target:.3g} was asked for, since "
                "many of its distances are tied; merge identical nodes, "
                "or add features that differ",
                stacklevel=2,
            )
            return
