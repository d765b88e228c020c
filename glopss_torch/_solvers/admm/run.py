"""Run the paper's iterations to a tolerance: the start, stopping and the adaptive penalty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import ADMMOptions
from .prox import norm
from .step import (
    ADMMState,
    Problem,
    Settings,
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


class ADMMOutcome(NamedTuple):
    state: ADMMState
    residual: Tensor
    iterations: Tensor
    history: dict[str, Tensor] | None  # each [graphs, iterations]


def admm(
    z: Tensor,
    mask: Tensor | None,
    penalties: tuple[Tensor, Tensor, Tensor],
    *,
    regularizer: str,
    grouped: bool,
    options: ADMMOptions,
    tol: float,
    max_iter: int,
    record: bool = False,
    watch: Callable[[Tensor, ADMMState], object] | None = None,
) -> ADMMOutcome:
    """Iterate on `z` with α, β and γ of `[graphs]`, dropping each graph when it is done.

    `watch` is shown which graphs are running, and their state, after every iteration.
    """
    problem = make_problem(z, mask, normalize=options.normalize and options.steps != "paper")
    settings = _settings(problem, penalties, options, grouped)
    state = zero_state(problem) if options.start is None else _fit(options.start, problem)

    running = torch.arange(len(z), device=z.device)
    changes = torch.zeros_like(running)
    final = ADMMState(*(part.clone() for part in state))
    residuals, iterations = z.new_zeros(len(z)), torch.zeros_like(running)
    history: list[Tensor] = []
    for iteration in range(1, max_iter + 1):
        previous, state = state, step(problem, state, settings, regularizer, grouped)
        if watch is not None:
            watch(running, state)
        looks = iteration % _CHECK_EVERY == 1 or iteration == max_iter
        if looks or record:
            residual = _residual(problem, previous, state, settings)
        if record or options.adaptive:
            primal, dual = _primal_and_dual(problem, previous, state, settings)
        if record:
            objective = _objective(problem, state, settings, regularizer)
            row = torch.stack([residual, primal, dual, objective, settings.rho], 1)
            # A graph that is done repeats its last row.
            history.append(history[-1].index_copy(0, running, row) if history else row)
        if options.adaptive:
            up, down = primal > _IMBALANCE * dual, dual > _IMBALANCE * primal
            power = (up.to(z) - down.to(z)) * (changes < _MAX_RHO_CHANGES)
            settings = settings._replace(rho=settings.rho * _RHO_FACTOR**power)
            changes = changes + (power != 0)

        if not looks:
            continue
        goes_on = (residual > tol) & residual.isfinite() & (iteration < max_iter)
        if not goes_on.all():
            for whole, part in zip((*final, residuals), (*state, residual), strict=True):
                whole.index_copy_(0, running, part)
            iterations.index_fill_(0, running, iteration)
            if not len(keep := goes_on.nonzero().view(-1)):
                break
            problem, settings, state = (_take(part, keep) for part in (problem, settings, state))
            running, changes = running[keep], changes[keep]

    if not residuals.isfinite().all():
        raise FloatingPointError("the iterations diverged; use smaller steps, or steps='auto'")
    names = ("residual", "primal_residual", "dual_residual", "objective", "rho")
    table = dict(zip(names, torch.stack(history, 2).unbind(1), strict=True)) if record else None
    return ADMMOutcome(final, residuals, iterations, table)


def _take(fields: Any, graphs: Tensor) -> Any:
    return type(fields)(*(field[graphs] for field in fields))


def _settings(
    problem: Problem, penalties: tuple[Tensor, Tensor, Tensor], options: ADMMOptions, grouped: bool
) -> Settings:
    settings = automatic_settings(problem, *penalties, grouped=grouped)
    if options.rho is not None:
        settings = settings._replace(rho=torch.full_like(settings.rho, options.rho))
    if options.steps == "auto":
        return settings
    if isinstance(options.steps, str):
        nodes = count(problem)
        w_norm = (problem.half_z.amax((1, 2)) * nodes + (2 * (nodes - 1)).sqrt()).square()
        ones = torch.ones_like(nodes)
        norms = (w_norm, ones, 4 * nodes, 2 * ones)
        if grouped:  # one step for each of the two blocks
            norms = (w_norm + 2, 4 * nodes, 4 * nodes, w_norm + 2)
        steps = [settings.tau_u / squared_norm for squared_norm in norms]
    else:
        steps = [torch.full_like(settings.rho, size) for size in options.steps]
    return Settings._make([*steps, *settings[4:]])


def _fit(start: ADMMState, problem: Problem) -> ADMMState:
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
    w, u, k, v, scalar_dual, degree_dual = parts
    nodes = problem.nodes
    w, k = (w + w.mT) / 2 * problem.pairs, k * nodes[:, :, None] * nodes[:, None]
    return ADMMState(w, u * nodes, k, v, scalar_dual, degree_dual * nodes)


def _residual(problem: Problem, before: ADMMState, after: ADMMState, settings: Settings) -> Tensor:
    """The graph's residual, or that of K and r if it is larger."""
    nodes, energy = count(problem), smoothness(problem, after.w)
    moved = nodes.sqrt() * (after.k - before.k).norm(dim=(1, 2)) + (after.v - before.v).norm(dim=1)
    infeasible = scalar_gap(energy, after.k, after.v).abs()
    scalar = (infeasible + moved) / (settings.alpha * nodes + energy)
    graph = graph_residual(problem, after, settings.alpha, settings.beta, settings.gamma)
    return graph.maximum(scalar * problem.nodes.amax(-1))


def _primal_and_dual(
    problem: Problem, before: ADMMState, after: ADMMState, settings: Settings
) -> tuple[Tensor, Tensor]:
    """‖Ax‖, and ρ‖M₁ᵀ(M₂Δu + M₃ΔK + M₄Δv)‖, by which the later blocks unsettle w."""
    gap = scalar_gap(smoothness(problem, after.w), after.k, after.v)
    primal = problem.balance * gap.square() + (after.w.sum(-1) - after.u).square().sum(-1)
    scalar = problem.balance * scalar_gap(0 * gap, after.k - before.k, after.v - before.v)
    change = after.u - before.u
    dual = problem.half_z * scalar[:, None, None] - change[:, :, None] - change[:, None]
    return primal.sqrt(), settings.rho * ((dual * problem.pairs).square().sum((1, 2)) / 2).sqrt()


def _objective(problem: Problem, state: ADMMState, settings: Settings, regularizer: str) -> Tensor:
    """At the iterate, with u for the degrees, since an early w has nodes with no edge."""
    linear = scalar_gap(smoothness(problem, state.w), state.k, state.v) + state.v[:, 1]
    barrier = state.u.where(problem.nodes > 0, 1.0).log().sum(-1)
    ridge = state.w.square().sum((1, 2)) / 2
    hidden = norm(state.k, regularizer)
    return linear - settings.alpha * barrier + settings.beta * ridge + settings.gamma * hidden
