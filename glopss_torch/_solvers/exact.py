"""Choose an exact solver and run it, from checked signals or distances to a list of edges."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from .._core.checks import NodeError, check_choice, check_count, check_positive, warn_unconverged
from .._core.edges import both_directions
from .._core.layout import Layout
from .admm import ADMMOptions
from .admm.prox import SHRINK
from .admm.run import ADMMPlan
from .compiled import kernel
from .known import ends_of, named_pairs, renumbered
from .newton.dense import solve_dense
from .operator import operator
from .problem import Edges, Inputs, Optimum, Problem, Settings, merge
from .sparse.candidates import TooDenseError
from .sparse.solve import solve_sparse

SOLVERS = ("auto", "compiled", "newton", "sparse", "admm", "grass")
# Nodes from which a graph is solved on a list of pairs. Measured on a CPU, and a guess for a GPU.
_SPARSE_FROM = {"compiled": 2000, "auto": 4000, "newton": math.inf, "sparse": 0}
_SPARSE_FROM_IF_ALLOWED = 256
_DENSE_FALLBACK = 4000  # nodes up to which a graph with too many candidates is solved densely
_FAR_FROM_DEGREE = 2.0  # a factor


@dataclass(frozen=True)
class Method:
    solver: str
    regularizer: str
    tol: float | None
    max_iter: int | None
    admm: ADMMOptions | None

    def __post_init__(self) -> None:
        check_choice("solver", self.solver, SOLVERS)
        check_choice("regularizer", self.regularizer, SHRINK)
        if self.tol is not None:
            check_positive("tol", self.tol)
        if self.max_iter is not None:
            check_count("max_iter", self.max_iter)
        if self.admm is not None and not (isinstance(self.admm, ADMMOptions) and self.iterative):
            raise ValueError(
                f"admm={self.admm!r} does not go with solver={self.solver!r}; "
                "pass ADMMOptions, with solver='admm' or 'grass'"
            )

    @property
    def iterative(self) -> bool:
        return self.solver in ("admm", "grass")

    def tolerance(self, dtype: torch.dtype) -> float:
        """The residual to reach, for a caller's dtype."""
        return float(self.tol or (1e-8 if dtype == torch.float64 else 1e-5))

    def settings(
        self,
        dtype: torch.dtype,
        by_degree: bool = False,
        degree: float | None = None,
        metric: str = "euclidean",
        has_gaps: bool = False,
    ) -> Settings:
        """Those of Newton's method, which also finds the scale for the paper's iterations."""
        max_iter = None if self.iterative else self.max_iter
        return Settings(
            solver="auto" if self.iterative else self.solver,
            single=dtype != torch.float64,
            tol=self.tolerance(dtype),
            max_iter=int(max_iter or 1000),
            by_degree=by_degree,
            degree=degree and float(degree),
            metric=metric,
            has_gaps=has_gaps,
        )

    def admm_plan(self, dtype: torch.dtype) -> ADMMPlan:
        """How to run the paper's iterations."""
        return ADMMPlan(
            regularizer=self.regularizer,
            grouped=self.solver == "grass",
            options=self.admm or ADMMOptions(),
            tol=self.tolerance(dtype),
            max_iter=self.max_iter or 20_000,
        )


@operator
def optimum(inputs: Inputs, settings: Settings) -> Edges:
    x, settings = inputs.x, settings.resolved(inputs.x)
    problem, members, owner = _ragged(inputs, settings)
    try:
        parts = list(_parts(problem))
    except NodeError as error:
        layout = Layout(x.shape[:-1], x.dtype, None)
        rows = error.nodes if members is None else members[[*error.nodes]].tolist()
        graph = layout.locate(rows[0] // layout.nodes)
        raise NodeError(error.problem, [row % layout.nodes for row in rows], graph) from None
    found = merge(parts, len(problem.starts) - 1, x.device)
    _warn(found, settings)

    pairs, nearest = found.pairs, found.nearest
    if members is not None:
        pairs, nearest = members[pairs], members[nearest]
    if settings.solver == "compiled":
        index, place = kernel().both_directions(pairs, owner.shape[0])
    else:
        index, place = both_directions(pairs[0], pairs[1], len(owner))
    status = found.residual, found.iterations
    return Edges(
        found.weight,
        found.log_scale,
        pairs,
        index,
        place,
        owner,
        *status,
        found.cost,
        nearest,
        found.slope,
    )


def _ragged(inputs: Inputs, settings: Settings) -> tuple[Problem, Tensor | None, Tensor]:
    """The graphs one after another, without padding; each node's row, if moved; its graph."""
    x, mask, batch, log_factor, prior, prior_factor, allowed = inputs
    *shape, nodes, _ = x.shape
    rows, graphs = x.flatten(0, -2) if shape else x, math.prod(shape)
    if batch is not None:
        labels, owner = batch.unique(return_inverse=True)
        graphs = len(labels)
    elif graphs == 1:
        owner = torch.zeros(nodes, dtype=torch.long, device=x.device)
    else:
        owner = torch.arange(graphs, device=x.device).repeat_interleave(nodes)
    log_factor = None if log_factor is None else log_factor.expand(graphs)
    if mask is batch is prior is allowed is None and settings.metric == "euclidean":
        starts = [graph * nodes for graph in range(graphs + 1)]
        return Problem(rows, starts, None, log_factor, None, None, None, settings), None, owner

    members, kept = owner.argsort(stable=True), None if mask is None else mask.flatten()
    if settings.metric == "cosine":
        kept = rows.nan_to_num().any(-1)  # padding is zero too
    if allowed is not None:  # a node with no allowed pair stays out
        allowed = ends_of(named_pairs("allowed", allowed, mask, owner).keys, len(rows))
        usable = allowed[0] != allowed[1]
        ends = allowed[:, usable if kept is None else usable & kept[allowed].all(0)].flatten()
        kept = torch.zeros_like(owner, dtype=torch.bool).index_fill_(0, ends, True)
    members = members if kept is None else members[kept[members]]
    sizes = owner.new_zeros(graphs).index_add_(0, owner[members], torch.ones_like(members))
    if allowed is not None:
        allowed = renumbered(allowed, members, len(rows))[0]
    if prior is not None and prior_factor is not None:
        named = named_pairs("prior", prior, mask, owner)
        prior, order = renumbered(ends_of(named.keys, len(rows)), members, len(rows))
        prior_factor = named.mean(prior_factor)[order]
    rows = rows if kept is None and batch is None else rows.index_select(0, members)
    columns = members % max(nodes, 1) if settings.precomputed else None
    starts = list(accumulate(sizes.tolist(), initial=0))
    return (
        Problem(rows, starts, columns, log_factor, prior, prior_factor, allowed, settings),
        members,
        owner,
    )


def _parts(problem: Problem) -> Iterator[Optimum]:
    """Large graphs one by one, and then all small ones together."""
    solver, small = problem.settings.solver, []
    sparse_from = _SPARSE_FROM[solver]
    if problem.allowed is not None:
        sparse_from = min(sparse_from, _SPARSE_FROM_IF_ALLOWED)
    for graph, (first, end) in enumerate(pairwise(problem.starts)):
        if (nodes := end - first) >= max(sparse_from, 2):
            may_retry = solver != "sparse" and nodes <= _DENSE_FALLBACK
            try:
                yield solve_sparse(problem, graph, nodes**2 / 8 if may_retry else math.inf)
                continue
            except TooDenseError:
                if not may_retry:
                    raise
        if nodes > 1:
            small.append(graph)
    if small and solver == "compiled":
        yield from kernel().solve_small(problem, small)
    else:
        yield from solve_dense(problem, small)


def _warn(found: Optimum, settings: Settings) -> None:
    tied = None
    for residual, degree, target in zip(
        *(v.tolist() for v in (found.residual, found.degree, found.target)), strict=True
    ):
        if not residual <= settings.tol:
            warn_unconverged(found.residual <= settings.tol, found.residual, settings.tol)
            return
        if degree and not 1 / _FAR_FROM_DEGREE <= degree / max(target, 1) <= _FAR_FROM_DEGREE:
            tied = degree, target
    if tied:
        warnings.warn(
            f"a graph has mean degree {tied[0]:.1f} where {tied[1]:.3g} was asked for, since many "
            "of its distances are tied; merge identical nodes, or add features that differ",
            stacklevel=2,
        )
