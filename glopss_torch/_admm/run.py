"""Run the paper's iterations to a tolerance: the start, stopping and the adaptive penalty."""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from . import ADMMOptions
from .prox import norm
from .step import (
    ADMMProblem,
    ADMMSettings,
    ADMMState,
    automatic_settings,
    count,
    graph_residual,
    make_problem,
    scalar_gap,
    smoothness,
    step,
    zero_state,
)

_IMBALANCE = 10.0  # the paper's μ: ρ changes when one residual exceeds the other by this factor
_CHECK_EVERY = 5  # the residual costs half as much as an iteration, and waits for the device
_RHO_FACTOR = 2.0
_MAX_RHO_CHANGES = 20  # convergence proofs need ρ to settle
_HISTORY = ("residual", "primal_residual", "dual_residual", "objective", "rho")


class ADMMOutcome(NamedTuple):
    state: ADMMState
    residual: Tensor
    iterations: Tensor
    history: dict[str, Tensor] | None  # each [graphs, iterations]


class ADMMPlan(NamedTuple):
    """How to run the iterations."""

    regularizer: str
    grouped: bool
    options: ADMMOptions
    tol: float
    max_iter: int
    record: bool = False  # keep a history


class _Running(NamedTuple):
    """The graphs that are not done yet."""

    numbers: Tensor  # their places in the batch
    problem: ADMMProblem
    settings: ADMMSettings
    state: ADMMState
    rho_changes: Tensor


def admm(
    z: Tensor,
    mask: Tensor | None,
    penalties: tuple[Tensor, Tensor, Tensor],
    plan: ADMMPlan,
    watch: Callable[[Tensor, ADMMState], object] | None = None,
) -> ADMMOutcome:
    """Iterate on `z` with α, β and γ of `[graphs]`, dropping each graph when it is done.

    `watch` is shown which graphs are running, and their state, after every iteration.
    """
    running = _start(z, mask, penalties, plan)
    outcome = ADMMOutcome(
        state=ADMMState._make(part.clone() for part in running.state),
        residual=z.new_zeros(len(z)),
        iterations=torch.zeros_like(running.numbers),
        history=None,
    )
    # The steps keep a diagonal K diagonal, and from a zero start it is.
    is_diagonal = not (running.state.k * running.problem.pairs).any()
    has_shortcut = is_diagonal and plan.regularizer == "low_rank"
    proximal_map = "diagonal_low_rank" if has_shortcut else plan.regularizer
    history: list[Tensor] = []
    for iteration in range(1, plan.max_iter + 1):
        before = running.state
        state = step(running.problem, before, running.settings, proximal_map, plan.grouped)
        running = running._replace(state=state)
        if watch is not None:
            watch(running.numbers, state)
        if plan.record:
            row = _history_row(running, before, plan.regularizer)
            # A graph that is done repeats its last row.
            if history:
                row = history[-1].index_copy(0, running.numbers, row)
            history.append(row)
        settings = running.settings
        if plan.options.adaptive:
            running = _adapt_rho(running, before)
        if iteration % _CHECK_EVERY != 1 and iteration < plan.max_iter:
            continue
        residual = _residual(running.problem, before, state, settings)
        goes_on = (residual > plan.tol) & residual.isfinite() & (iteration < plan.max_iter)
        if not goes_on.all():
            _write(outcome, running, residual, iteration)
            running = tree_map(itemgetter(goes_on.nonzero().view(-1)), running)
            if not len(running.numbers):
                break

    if not outcome.residual.isfinite().all():
        raise FloatingPointError("the iterations diverged; use smaller steps, or steps='auto'")
    if not plan.record:
        return outcome
    columns = torch.stack(history, 2).unbind(1)
    return outcome._replace(history=dict(zip(_HISTORY, columns, strict=True)))


def _start(
    z: Tensor, mask: Tensor | None, penalties: tuple[Tensor, Tensor, Tensor], plan: ADMMPlan
) -> _Running:
    options = plan.options
    problem = make_problem(z, mask, normalize=options.normalize and options.steps != "paper")
    numbers = torch.arange(len(z), device=z.device)
    return _Running(
        numbers=numbers,
        problem=problem,
        settings=_settings(problem, penalties, options, plan.grouped),
        state=zero_state(problem) if options.start is None else _fit(options.start, problem),
        rho_changes=torch.zeros_like(numbers),
    )


def _write(outcome: ADMMOutcome, running: _Running, residual: Tensor, iteration: int) -> None:
    """Put the running graphs, as they now stand, into the outcome of the whole batch."""
    for whole, part in zip(outcome.state, running.state, strict=True):
        whole.index_copy_(0, running.numbers, part)
    outcome.residual.index_copy_(0, running.numbers, residual)
    outcome.iterations.index_fill_(0, running.numbers, iteration)


def _history_row(running: _Running, before: ADMMState, regularizer: str) -> Tensor:
    """`[graphs, values]`, in the order of `_HISTORY`."""
    problem = running.problem
    settings = running.settings
    state = running.state
    residual = _residual(problem, before, state, settings)
    primal, dual = _primal_and_dual(problem, before, state, settings)
    objective = _objective(problem, state, settings, regularizer)
    return torch.stack([residual, primal, dual, objective, settings.rho], 1)


def _adapt_rho(running: _Running, before: ADMMState) -> _Running:
    """Double ρ where the primal residual is far the larger, and halve it where the dual is."""
    rho = running.settings.rho
    primal, dual = _primal_and_dual(running.problem, before, running.state, running.settings)
    power = (primal > _IMBALANCE * dual).to(rho) - (dual > _IMBALANCE * primal).to(rho)
    power = power * (running.rho_changes < _MAX_RHO_CHANGES)
    return running._replace(
        settings=running.settings._replace(rho=rho * _RHO_FACTOR**power),
        rho_changes=running.rho_changes + (power != 0),
    )


def _settings(
    problem: ADMMProblem,
    penalties: tuple[Tensor, Tensor, Tensor],
    options: ADMMOptions,
    grouped: bool,
) -> ADMMSettings:
    alpha, beta, gamma = penalties
    settings = automatic_settings(problem, alpha, beta, gamma, grouped=grouped)
    if options.rho is not None:
        settings = settings._replace(rho=torch.full_like(settings.rho, options.rho))
    if options.steps == "auto":
        return settings
    if isinstance(options.steps, str):
        steps = [settings.tau_u / norm for norm in _papers_squared_norms(problem, grouped)]
    else:
        steps = [torch.full_like(settings.rho, size) for size in options.steps]
    tau_w, tau_u, tau_k, tau_v = steps
    return settings._replace(tau_w=tau_w, tau_u=tau_u, tau_k=tau_k, tau_v=tau_v)


def _papers_squared_norms(problem: ADMMProblem, grouped: bool) -> list[Tensor]:
    """The paper's bounds on ‖M‖², for w, u, K and v."""
    nodes = count(problem)
    of_w = (problem.half_z.amax((1, 2)) * nodes + (2 * (nodes - 1)).sqrt()).square()
    if grouped:  # one step for each of the two blocks
        return [of_w + 2, 4 * nodes, 4 * nodes, of_w + 2]
    ones = torch.ones_like(nodes)
    return [of_w, ones, 4 * nodes, 2 * ones]


def _fit(start: ADMMState, problem: ADMMProblem) -> ADMMState:
    """The caller's starting state, flat, symmetric in w, and zero on padding."""
    parts = []
    for name, part, like in zip(start._fields, start, zero_state(problem), strict=True):
        fits = (
            part.numel() == like.numel()
            and part.shape[part.ndim - like.ndim + 1 :] == like.shape[1:]
        )
        if not fits or not part.isfinite().all():
            raise ValueError(
                f"start.{name} has shape {tuple(part.shape)}; pass finite values of shape "
                f"{tuple(like.shape[1:])} for each of the {len(like)} graph(s)"
            )
        parts.append(part.detach().to(like).reshape(like.shape))
    flat = ADMMState._make(parts)
    nodes = problem.nodes
    return flat._replace(
        w=(flat.w + flat.w.mT) / 2 * problem.pairs,
        u=flat.u * nodes,
        k=flat.k * nodes[:, :, None] * nodes[:, None],
        degree_dual=flat.degree_dual * nodes,
    )


def _residual(
    problem: ADMMProblem, before: ADMMState, after: ADMMState, settings: ADMMSettings
) -> Tensor:
    """The graph's residual, or that of K and r if it is larger."""
    nodes = count(problem)
    energy = smoothness(problem, after.w)
    moved = nodes.sqrt() * (after.k - before.k).norm(dim=(1, 2)) + (after.v - before.v).norm(dim=1)
    infeasible = scalar_gap(energy, after.k, after.v).abs()
    scalar = (infeasible + moved) / (settings.alpha * nodes + energy)
    graph = graph_residual(problem, after, settings.alpha, settings.beta, settings.gamma)
    return graph.maximum(scalar * problem.nodes.amax(-1))


def _primal_and_dual(
    problem: ADMMProblem, before: ADMMState, after: ADMMState, settings: ADMMSettings
) -> tuple[Tensor, Tensor]:
    """‖Ax‖, and ρ‖M₁ᵀ(M₂Δu + M₃ΔK + M₄Δv)‖, by which the later blocks unsettle w."""
    gap = scalar_gap(smoothness(problem, after.w), after.k, after.v)
    primal = problem.balance * gap.square() + (after.w.sum(-1) - after.u).square().sum(-1)
    scalar = problem.balance * scalar_gap(0 * gap, after.k - before.k, after.v - before.v)
    change = after.u - before.u
    dual = problem.half_z * scalar[:, None, None] - change[:, :, None] - change[:, None]
    return primal.sqrt(), settings.rho * ((dual * problem.pairs).square().sum((1, 2)) / 2).sqrt()


def _objective(
    problem: ADMMProblem, state: ADMMState, settings: ADMMSettings, regularizer: str
) -> Tensor:
    """At the iterate, with u for the degrees, since an early w has nodes with no edge."""
    linear = scalar_gap(smoothness(problem, state.w), state.k, state.v) + state.v[:, 1]
    barrier = state.u.where(problem.nodes > 0, 1.0).log().sum(-1)
    ridge = state.w.square().sum((1, 2)) / 2
    hidden = norm(state.k, regularizer)
    return linear - settings.alpha * barrier + settings.beta * ridge + settings.gamma * hidden
