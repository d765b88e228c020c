"""Choose an exact solver and run it: the part that `solve` and `GLOPSS` share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import (
    NodeError,
    check_choice,
    check_count,
    check_fits,
    check_positive,
    warn_unconverged,
)
from .._graph import EdgeList
from .._guard import untracked
from .._layout import Layout
from .admm import ADMMOptions, ADMMOutcome, admm
from .admm_step import ADMMState
from .dense import DenseProblem
from .implicit import attach
from .neighbours import Metric
from .pairs import DENSE
from .prox import SHRINK
from .sparse import SparseProblem, TooDenseError

_SPARSE_FROM = {"cpu": 500, "cuda": 4000}  # nodes; measured on a CPU, and a guess for a GPU
_DENSE_FALLBACK = 4000  # nodes up to which "auto" retries densely what the sparse solver cannot do
_NEWTON_BYTES, _ADMM_BYTES = 56, 120  # for each entry of z, at the peak

Scale = Tensor | float
Penalties = tuple[Scale, Scale, Scale]  # α, β and γ: numbers, or [graphs, 1, 1]
# Solves a problem, given the graphs of the batch that it holds, and returns the scale it used.
Settle = Callable[[DenseProblem | SparseProblem, slice], Scale]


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

    def tolerance(self, dtype: torch.dtype) -> float:
        return self.tol or (1e-8 if dtype == torch.float64 else 1e-5)

    @property
    def budget(self) -> int:
        return self.max_iter or (20_000 if self.iterative else 1000)


class Source(NamedTuple):
    """Where the distances come from. Each solver asks for the one form that it needs."""

    layout: Layout
    like: Tensor  # [graphs, nodes, ...], the signals or the distances
    dense: Callable[[], Tensor]
    metric: Callable[[int, Tensor | None], Metric]  # of one graph, on some nodes (None: all)
    degree: float = 10.0  # roughly what to expect


class Optimum(NamedTuple):
    weights: Tensor | EdgeList
    converged: Tensor
    iterations: Tensor
    residual: Tensor


def reduction(alpha: Scale, beta: Scale, gamma: Scale) -> tuple[Scale, Scale]:
    """The factors from z to the cost of the problem with α = β = 1, and from its w to ours."""
    share = (gamma / 2).clamp_max(1) if isinstance(gamma, Tensor) else min(gamma / 2, 1)
    return share / (2 * (alpha * beta) ** 0.5), (alpha / beta) ** 0.5


def solve_penalised(
    source: Source, penalties: Penalties, method: Method, record: bool = False
) -> tuple[Optimum, ADMMOutcome | None]:
    """The paper's problem for given α, β and γ."""
    scale, gain = reduction(*penalties)
    if method.iterative and min(source.like.shape[:2]) > 0 and source.layout.nodes > 1:
        return _iterate(source, penalties, method, record)

    def settle(problem: DenseProblem | SparseProblem, graphs: slice) -> Scale:
        part = scale[graphs] if isinstance(scale, Tensor) else scale
        problem.solve(part.detach() if isinstance(part, Tensor) else part)
        return part

    optimum = solve_reduced(source, settle, method)
    if not isinstance(gain, Tensor) and gain == 1:
        return optimum, None
    weights = optimum.weights
    if isinstance(weights, Tensor):
        return optimum._replace(weights=weights * gain), None
    if isinstance(gain, Tensor):
        gain = gain.view(-1)[weights.source // source.layout.nodes]
    return optimum._replace(weights=weights._replace(weight=weights.weight * gain)), None


def solve_reduced(source: Source, settle: Settle, method: Method) -> Optimum:
    """The problem with α = β = 1, at the scale that `settle` finds, by Newton's method."""
    layout, like = source.layout, source.like
    tol = method.tolerance(layout.dtype)
    if layout.nodes < 2 or not len(like):
        residual = like.new_zeros(len(like))
        weights = like.new_zeros(len(like), layout.nodes, layout.nodes) + like[..., :0].sum()
        return Optimum(weights, residual == 0, residual.long(), residual)

    large = layout.nodes >= _SPARSE_FROM.get(like.device.type, _SPARSE_FROM["cuda"])
    if method.solver == "sparse" or (method.solver == "auto" and large):
        may_retry = method.solver == "auto" and layout.nodes <= _DENSE_FALLBACK
        try:
            max_pairs = layout.nodes**2 / 8 if may_retry else math.inf
            return _judge(*_solve_sparse(source, settle, tol, method.budget, max_pairs), tol)
        except TooDenseError:
            if not may_retry:
                raise

    problem = dense_problem(source, tol, method.budget)
    weights = problem.weights(settle(problem, slice(None)))
    return _judge(weights, problem.outcome.iterations, problem.outcome.residual, tol)


def dense_problem(source: Source, tol: float, max_iter: int) -> DenseProblem:
    layout = source.layout
    check_fits(len(source.like), layout.nodes, _NEWTON_BYTES, source.like.device)
    return DenseProblem(source.dense(), layout.mask, tol=tol, max_iter=max_iter, dtype=layout.dtype)


def _solve_sparse(
    source: Source, settle: Settle, tol: float, max_iter: int, max_pairs: float
) -> tuple[EdgeList, Tensor, Tensor]:
    layout, like = source.layout, source.like
    residual = like.new_zeros(len(like), dtype=torch.float64)
    iterations = residual.long()
    parts = [(iterations[:0], iterations[:0], like[:0, 0, 0].double())]
    for graph in range(len(like)):
        kept = None if layout.mask is None else layout.mask[graph].nonzero().view(-1)
        if kept is not None and len(kept) < 2:
            continue
        try:
            metric, neighbours = source.metric(graph, kept), round(1.5 * source.degree) + 5
            problem = SparseProblem(
                metric, neighbours, tol=tol, max_iter=max_iter, max_pairs=max_pairs
            )
        except NodeError as error:
            nodes = [node if kept is None else int(kept[node]) for node in error.nodes]
            raise NodeError(error.problem, nodes, layout.locate(graph)) from None
        i, j, weight = problem.edges(settle(problem, slice(graph, graph + 1)))
        if kept is not None:
            i, j = kept[i], kept[j]
        parts.append((i + graph * layout.nodes, j + graph * layout.nodes, weight))
        residual[graph] = problem.outcome.residual[0]
        iterations[graph] = problem.outcome.iterations[0]
    i, j, weight = map(torch.cat, zip(*parts, strict=True))
    return EdgeList(i, j, weight, layout.shape), iterations, residual


def _iterate(
    source: Source, penalties: Penalties, method: Method, record: bool
) -> tuple[Optimum, ADMMOutcome]:
    layout = source.layout
    check_fits(len(source.like), layout.nodes, _ADMM_BYTES, source.like.device)
    tol = method.tolerance(layout.dtype)
    # In float32 the iterations stall at a residual of about 1e-5.
    single = layout.dtype != torch.float64 and tol >= 1e-4
    z = source.dense().to(torch.float32 if single else torch.float64)
    ones = z.new_ones(len(z), 1, 1)
    alpha, beta, gamma = ((ones * value).detach().to(z).view(-1) for value in penalties)
    with untracked():
        outcome = admm(
            z.detach(),
            layout.mask,
            (alpha, beta, gamma),
            regularizer=method.regularizer,
            grouped=method.solver == "grass",
            options=method.admm or ADMMOptions(),
            tol=tol,
            max_iter=method.budget,
            record=record,
        )
    history = outcome.history and {name: rows.clone() for name, rows in outcome.history.items()}
    state = ADMMState(*(part.clone() for part in outcome.state))  # out of inference mode
    outcome = outcome._replace(state=state, history=history)
    scale, gain = reduction(*penalties)
    weights = gain * attach(DENSE, z * scale, outcome.state.w / (ones * gain).detach())
    return _judge(weights, outcome.iterations, outcome.residual, tol), outcome


def _judge(weights: Tensor | EdgeList, iterations: Tensor, residual: Tensor, tol: float) -> Optimum:
    converged = residual <= tol
    warn_unconverged(converged, residual, tol)
    iterations, residual = iterations.clone(), residual.clone()  # out of inference mode
    return Optimum(weights, converged, iterations, residual)
