"""Choose an exact solver and run it, from checked signals or distances to a list of edges."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.autograd import first_order, wants_gradient
from .._core.checks import NodeError, check_choice, check_count, check_positive, warn_unconverged
from .._core.layout import Layout
from .._core.precision import widest
from .._graph import both_directions
from .admm import ADMMOptions
from .admm.prox import SHRINK
from .gradient import backward
from .newton.dense import solve_dense
from .problem import Optimum, Problem, Settings, merge
from .sparse.candidates import TooDenseError
from .sparse.solve import solve_sparse

_SPARSE_FROM = {"cpu": 500, "cuda": 4000}  # nodes; measured on a CPU, and a guess for a GPU
_DENSE_FALLBACK = 4000  # nodes up to which "auto" retries densely what the sparse solver cannot do


@dataclass(frozen=True)
class Method:
    solver: str
    regularizer: str
    tol: float | None
    max_iter: int | None
    admm: ADMMOptions | None

    def __post_init__(self) -> None:
        check_choice("solver", self.solver, ("auto", "newton", "sparse", "admm", "grass"))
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

    def settings(self, dtype: torch.dtype, **rest: Any) -> Settings:
        """Those of Newton's method, which also finds the scale for the paper's iterations."""
        single = dtype != torch.float64
        solver, budget = ("auto", None) if self.iterative else (self.solver, self.max_iter)
        tol = float(self.tol or (1e-5 if single else 1e-8))
        return Settings(solver, single, tol, int(budget or 1000), **rest)

    def admm_arguments(self, dtype: torch.dtype) -> dict[str, Any]:
        _, single, tol, *_ = self.settings(dtype)
        grouped, budget = self.solver == "grass", self.max_iter or 20_000
        own = {"options": self.admm, "regularizer": self.regularizer, "grouped": grouped}
        return own | {"single": single, "tol": tol, "max_iter": budget}


class Edges(NamedTuple):
    """The optimum of a batch. Nodes are numbered by their rows of `x`, padding included."""

    weight: Tensor  # of each pair once; it and `log_scale` carry the gradient
    log_scale: Tensor
    pairs: Tensor
    edge_index: Tensor  # both directions, sorted
    place: Tensor  # of each of those in `pairs`
    owner: Tensor  # each node's graph
    residual: Tensor
    iterations: Tensor
    cost: Tensor
    nearest: Tensor
    slope: Tensor


def optimum(
    x: Tensor,
    mask: Tensor | None,
    batch: Tensor | None,
    log_factor: Tensor | None,
    settings: Settings,
) -> Edges:
    """`x` is `[..., nodes, features]` with its `mask`, or `[nodes, features]` with its `batch`."""
    if wants_gradient(x) or wants_gradient(log_factor):
        settings = settings._replace(differentiable=True)
        return Edges(*_Differentiable.apply(x, mask, batch, log_factor, settings))
    return _solve(x, mask, batch, log_factor, settings)


def _solve(
    x: Tensor,
    mask: Tensor | None,
    batch: Tensor | None,
    log_factor: Tensor | None,
    settings: Settings,
) -> Edges:
    layout, rows = Layout(tuple(x.shape[:-1]), x.dtype, None), x.detach().flatten(0, -2)
    members, sizes, owner = _members(layout, mask, batch, x.device)
    problem = Problem(
        rows if len(members) == len(rows) and batch is None else rows[members],
        list(accumulate(sizes, initial=0)),
        members % max(layout.nodes, 1) if settings.precomputed else None,
        None if log_factor is None else log_factor.detach().flatten().expand(len(sizes)),
        settings,
    )
    try:
        found = merge(list(_parts(problem)), len(sizes), x.new_empty(0, dtype=widest(x.device)))
    except NodeError as error:
        nodes = members[[*error.nodes]].tolist()
        graph = layout.locate(nodes[0] // layout.nodes)
        raise NodeError(error.problem, [node % layout.nodes for node in nodes], graph) from None
    warn_unconverged(found.residual <= settings.tol, found.residual, settings.tol)
    pairs = members[found.pairs]
    return Edges(
        *(
            found.weight,
            found.log_scale,
            pairs,
            *both_directions(pairs[0], pairs[1], len(rows)),
            owner,
        ),
        *(found.residual, found.iterations, found.cost, members[found.nearest], found.slope),
    )


def _members(
    layout: Layout, mask: Tensor | None, batch: Tensor | None, device: torch.device
) -> tuple[Tensor, list[int], Tensor]:
    """The rows graph by graph, how many each graph has, and each row's graph."""
    if batch is not None:
        _, owner, sizes = batch.unique(return_inverse=True, return_counts=True)
        return owner.argsort(stable=True), sizes.tolist(), owner
    rows = torch.arange(layout.graphs * layout.nodes, device=device)
    owner = rows // max(layout.nodes, 1)
    if mask is None:
        return rows, [layout.nodes] * layout.graphs, owner
    return rows[mask.flatten()], mask.sum(-1).flatten().tolist(), owner


def _parts(problem: Problem) -> Iterator[Optimum]:
    solver, small = problem.settings.solver, []
    sparse_from = _SPARSE_FROM.get(problem.x.device.type, _SPARSE_FROM["cuda"])
    for graph, (first, end) in enumerate(pairwise(problem.starts)):
        if (nodes := end - first) < 2:
            continue
        if solver == "sparse" or (solver == "auto" and nodes >= sparse_from):
            may_retry = solver == "auto" and nodes <= _DENSE_FALLBACK
            try:
                yield solve_sparse(problem, graph, nodes**2 / 8 if may_retry else math.inf)
                continue
            except TooDenseError:
                if not may_retry:
                    raise
        small.append(graph)
    yield from solve_dense(problem, small)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        return tuple(_solve(*arguments))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        x, _, _, log_factor, ctx.settings = inputs
        found = Edges(*output)
        ctx.mark_non_differentiable(*output[2:])
        ctx.save_for_backward(x, *found[:3], found.owner, *found[-3:])
        ctx.shape = None if log_factor is None else log_factor.shape

    @staticmethod
    def backward(ctx: Any, grad: Tensor, grad_scale: Tensor, *unused: Tensor) -> tuple[Any, ...]:
        saved = ctx.saved_tensors
        grad_x, grad_scale = first_order(backward, saved[1], grad, grad_scale, *saved, ctx.settings)
        return (
            grad_x,
            None,
            None,
            None if ctx.shape is None else grad_scale.sum_to_size(ctx.shape),
            None,
        )
