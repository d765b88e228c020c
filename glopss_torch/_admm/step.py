"""One iteration of the paper's linearised ADMM, shared by the fixed and the unrolled solvers.

    minimise    (S + β‖w‖²) − α Σ log u + (2 tr K + γ h(K)) + v₁,     S = ½ zᵀw,   w, v ≥ 0
    subject to  S + 2 tr K + v₁ − v₂ = 0,    Bw − u = 0

Each block x_j takes  x_j ← prox_{(τ_j/ρ) f_j}(x_j − τ_j M_jᵀ(Ax − λ/ρ)),  and then λ ← λ − ρAx.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.layout import node_counts, pair_mask
from .prox import PROXIMAL_MAPS

_SAFETY = 0.99  # the steps must stay strictly below their bounds
_RHO = 0.8  # the best fixed ρ is close to this times βλ/√nodes, from 20 to 107 nodes


class ADMMState(NamedTuple):
    """An iterate of the paper's solvers, with a leading batch shape like that of `z`.

    Attributes:
        w: The weights, `[..., nodes, nodes]`.
        u: The copy of the degrees, `[..., nodes]`.
        k: The hidden-node matrix K, `[..., nodes, nodes]`.
        v: r and the slack of the scalar constraint, `[..., 2]`.
        scalar_dual: The multiplier of the scalar constraint, `[...]`.
        degree_dual: The multipliers of Bw = u, `[..., nodes]`.
    """

    w: Tensor
    u: Tensor
    k: Tensor
    v: Tensor
    scalar_dual: Tensor
    degree_dual: Tensor


class ADMMProblem(NamedTuple):
    half_z: Tensor  # z / 2, zero on the diagonal and on padding
    pairs: Tensor  # 1 where an edge may stand
    nodes: Tensor  # 1 on real nodes, [graphs, nodes]
    # The scalar constraint is multiplied by the root of this. It is the same problem, but with
    # 1/‖z/2‖² the step on w no longer shrinks as z grows.
    balance: Tensor  # [graphs]


class ADMMSettings(NamedTuple):
    """Each `[graphs]`."""

    tau_w: Tensor
    tau_u: Tensor
    tau_k: Tensor
    tau_v: Tensor
    rho: Tensor
    alpha: Tensor
    beta: Tensor
    gamma: Tensor


def make_problem(z: Tensor, mask: Tensor | None, *, normalize: bool = True) -> ADMMProblem:
    """From squared distances, `[graphs, nodes, nodes]`."""
    pairs = pair_mask(z, mask).to(z)
    half_z = z * pairs / 2
    size = half_z.square().sum((1, 2)) / 2
    balance = 1 / size.clamp_min(1e-12) if normalize else torch.ones_like(size)
    return ADMMProblem(half_z, pairs, pairs.amax(-1), balance)


def zero_state(problem: ADMMProblem) -> ADMMState:
    """The iterate in which every block is zero."""
    matrix = torch.zeros_like(problem.half_z)
    vector = torch.zeros_like(problem.nodes)
    scalar = torch.zeros_like(problem.balance)
    return ADMMState(
        w=matrix,
        u=vector,
        k=matrix,
        v=scalar.new_zeros(len(scalar), 2),
        scalar_dual=scalar,
        degree_dual=vector,
    )


def typical_dual(problem: ADMMProblem, alpha: Tensor, beta: Tensor, gamma: Tensor) -> Tensor:
    """About the geometric mean of the optimal λ / √(αβ), from nearest neighbours. `[graphs]`."""
    nearest = problem.half_z.where(problem.pairs > 0, torch.inf).amin(-1)
    cost = nearest.where(problem.nodes > 0, 0.0) * _row(
        smoothness_factor(gamma) / (alpha * beta).sqrt()
    )
    dual = (cost + (cost.square() + 4).sqrt()) / 4
    return ((dual.log() * problem.nodes).sum(-1) / count(problem)).exp()


def automatic_settings(
    problem: ADMMProblem, alpha: Tensor, beta: Tensor, gamma: Tensor, *, grouped: bool = False
) -> ADMMSettings:
    """The largest safe steps, τ_j just below 1/‖M_j‖², and a ρ that suits the problem's scale."""
    nodes = count(problem)
    balance = problem.balance
    scalar_row = balance * problem.half_z.square().sum((1, 2)) / 2
    tau_w = _SAFETY / (2 * (nodes - 1) + scalar_row)
    tau_v = _SAFETY / (2 * balance)
    if grouped:
        # w and v now move together, and share the scalar constraint.
        tau_w = _SAFETY / (2 * (nodes - 1) + 2 * scalar_row)
        tau_v = tau_v / 2
    rho = _RHO * beta * typical_dual(problem, alpha, beta, gamma) / nodes.sqrt()
    tau_u = torch.full_like(nodes, _SAFETY)
    tau_k = _SAFETY / (4 * nodes * balance)
    return ADMMSettings(tau_w, tau_u, tau_k, tau_v, rho, alpha, beta, gamma)


class Context(NamedTuple):
    """What the update of a block may read, beside the state."""

    problem: ADMMProblem
    settings: ADMMSettings
    regularizer: str
    layer: int  # counts from 0
    smoothness: Tensor  # S of the state's w, [graphs]
    degrees: Tensor  # Bw, likewise, [graphs, nodes]


class Blocks:
    """The update of each block. Every method gets the newest values of all the other blocks."""

    def descend_w(self, state: ADMMState, context: Context) -> Tensor:
        """w after its gradient step and before its proximal step, `[graphs, nodes, nodes]`."""
        settings = context.settings
        degree_error = context.degrees - state.u - state.degree_dual / _row(settings.rho)
        on_smoothness = _scalar_error(state, context) + 1 / settings.rho
        gradient = context.problem.half_z * _grid(on_smoothness) + _both(degree_error)
        return state.w - _grid(settings.tau_w) * gradient

    def update_w(self, state: ADMMState, context: Context) -> Tensor:
        """The next weights: the proximal step of β‖w‖² and w ≥ 0, from `descend_w`."""
        settings = context.settings
        shrinkage = 1 + 2 * settings.beta * settings.tau_w / settings.rho
        return self.descend_w(state, context).relu() * context.problem.pairs / _grid(shrinkage)

    def update_u(self, state: ADMMState, context: Context) -> Tensor:
        """The next copy of the degrees, by the proximal step of −α Σ log u, `[graphs, nodes]`."""
        settings = context.settings
        degree_error = context.degrees - state.u - state.degree_dual / _row(settings.rho)
        moved = state.u + _row(settings.tau_u) * degree_error
        push = _row(4 * settings.alpha * settings.tau_u / settings.rho)
        return context.problem.nodes * (moved + (moved.square() + push).sqrt()) / 2

    def update_k(self, state: ADMMState, context: Context) -> Tensor:
        """The next K, by the proximal step of its norm, `[graphs, nodes, nodes]`."""
        settings = context.settings
        shift = 2 * settings.tau_k * (_scalar_error(state, context) + 1 / settings.rho)
        moved = state.k - torch.diag_embed(_row(shift) * context.problem.nodes)
        threshold = _grid(settings.gamma * settings.tau_k / settings.rho)
        return PROXIMAL_MAPS[context.regularizer](moved, threshold)

    def update_v(self, state: ADMMState, context: Context) -> Tensor:
        """The next r and slack, by a projected gradient step, `[graphs, 2]`."""
        settings = context.settings
        error = _scalar_error(state, context)
        gradient = torch.stack([error + 1 / settings.rho, -error], -1)
        return (state.v - _row(settings.tau_v) * gradient).relu()

    def update_multipliers(self, state: ADMMState, context: Context) -> tuple[Tensor, Tensor]:
        """The next `scalar_dual` and `degree_dual`: λ ← λ − ρAx."""
        rho = context.settings.rho
        gap = scalar_gap(context.smoothness, state.k, state.v)
        scalar_dual = state.scalar_dual - rho * context.problem.balance * gap
        return scalar_dual, state.degree_dual - _row(rho) * (context.degrees - state.u)


PAPER = Blocks()


def step(
    problem: ADMMProblem,
    state: ADMMState,
    settings: ADMMSettings,
    regularizer: str,
    grouped: bool = False,
    blocks: Blocks = PAPER,
    layer: int = 0,
) -> ADMMState:
    """GLOPSS updates w, u, K and v in turn. GraSS (`grouped`) updates (w, v), then (K, u)."""

    def context_at(w: Tensor) -> Context:
        return Context(problem, settings, regularizer, layer, smoothness(problem, w), w.sum(-1))

    context = context_at(state.w)
    w = blocks.update_w(state, context)
    v = blocks.update_v(state, context) if grouped else state.v
    state = state._replace(w=w, v=v)

    context = context_at(state.w)
    state = state._replace(u=blocks.update_u(state, context))
    state = state._replace(k=blocks.update_k(state, context))
    if not grouped:
        state = state._replace(v=blocks.update_v(state, context))

    scalar_dual, degree_dual = blocks.update_multipliers(state, context)
    return state._replace(scalar_dual=scalar_dual, degree_dual=degree_dual)


def _scalar_error(state: ADMMState, context: Context) -> Tensor:
    """The row of Ax − λ/ρ for the scalar constraint."""
    gap = scalar_gap(context.smoothness, state.k, state.v)
    return context.problem.balance * gap - state.scalar_dual / context.settings.rho


def graph_residual(
    problem: ADMMProblem, state: ADMMState, alpha: Tensor, beta: Tensor, gamma: Tensor
) -> Tensor:
    """Newton's max |λ·degree/α − 1|, plus how far w is from the weights that λ stands for."""
    dual = state.degree_dual
    slack = _both(dual) - problem.half_z * _grid(smoothness_factor(gamma))
    distance = (state.w - slack.relu() * problem.pairs / _grid(2 * beta)).abs().sum(-1)
    error = (dual * state.w.sum(-1) - _row(alpha)).abs() + dual.abs() * distance
    return (error * problem.nodes).amax(-1) / alpha


def smoothness(problem: ADMMProblem, w: Tensor) -> Tensor:
    """S, with each pair counted once."""
    return (problem.half_z * w).sum((1, 2)) / 2


def scalar_gap(smoothness: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """The left side of the scalar constraint, `[graphs]`."""
    r, slack = v.unbind(-1)
    return smoothness + 2 * k.diagonal(dim1=1, dim2=2).sum(-1) + r - slack


def smoothness_factor(gamma: Tensor) -> Tensor:
    """The part of S that K cannot cancel at a profit: c = min(1, γ/2)."""
    return (gamma / 2).clamp_max(1)


def count(problem: ADMMProblem) -> Tensor:
    """The real nodes of each graph, but at least two, `[graphs]`."""
    return node_counts(problem.nodes, problem.nodes > 0).view(-1).clamp_min(2)


def _row(per_graph: Tensor) -> Tensor:
    return per_graph.view(-1, 1)


def _grid(per_graph: Tensor) -> Tensor:
    return per_graph.view(-1, 1, 1)


def _both(per_node: Tensor) -> Tensor:
    return per_node.unsqueeze(-1) + per_node.unsqueeze(-2)
