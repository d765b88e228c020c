"""One iteration of the paper's linearised ADMM, shared by the fixed and the unrolled solvers.

    minimise    (S + β‖w‖²) − α Σ log u + (2 tr K + γ h(K)) + v₁,     S = ½ zᵀw,   w, v ≥ 0
    subject to  S + 2 tr K + v₁ − v₂ = 0,    Bw − u = 0

Each block x_j takes  x_j ← prox_{(τ_j/ρ) f_j}(x_j − τ_j M_jᵀ(Ax − λ/ρ)),  and then λ ← λ − ρAx.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.layout import node_counts, pair_mask
from .prox import SHRINK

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


class Problem(NamedTuple):
    half_z: Tensor  # z / 2, zero on the diagonal and on padding
    pairs: Tensor  # 1 where an edge may stand
    nodes: Tensor  # 1 on real nodes, [graphs, nodes]
    # The scalar constraint is multiplied by the root of this. It is the same problem, but with
    # 1/‖z/2‖² the step on w no longer shrinks as z grows.
    balance: Tensor  # [graphs]


class Settings(NamedTuple):
    """Each `[graphs]`."""

    tau_w: Tensor
    tau_u: Tensor
    tau_k: Tensor
    tau_v: Tensor
    rho: Tensor
    alpha: Tensor
    beta: Tensor
    gamma: Tensor


def make_problem(z: Tensor, mask: Tensor | None, *, normalize: bool = True) -> Problem:
    pairs = pair_mask(z, mask).to(z)
    half_z = z * pairs / 2
    size = half_z.square().sum((1, 2)) / 2
    balance = 1 / size.clamp_min(1e-12) if normalize else torch.ones_like(size)
    return Problem(half_z, pairs, pairs.amax(-1), balance)


def zero_state(problem: Problem) -> ADMMState:
    matrix, vector = torch.zeros_like(problem.half_z), torch.zeros_like(problem.nodes)
    scalar = torch.zeros_like(problem.balance)
    return ADMMState(matrix, vector, matrix, scalar.new_zeros(len(scalar), 2), scalar, vector)


def typical_dual(problem: Problem, alpha: Tensor, beta: Tensor, gamma: Tensor) -> Tensor:
    """About the geometric mean of the optimal λ / √(αβ), from nearest neighbours. `[graphs]`."""
    nearest = problem.half_z.where(problem.pairs > 0, torch.inf).amin(-1)
    cost = nearest.where(problem.nodes > 0, 0.0) * _row(
        smoothness_factor(gamma) / (alpha * beta).sqrt()
    )
    dual = (cost + (cost.square() + 4).sqrt()) / 4
    return ((dual.log() * problem.nodes).sum(-1) / count(problem)).exp()


def automatic_settings(
    problem: Problem, alpha: Tensor, beta: Tensor, gamma: Tensor, *, grouped: bool = False
) -> Settings:
    """The largest safe steps, τ_j just below 1/‖M_j‖², and a ρ that suits the problem's scale."""
    nodes, balance = count(problem), problem.balance
    scalar_row = balance * problem.half_z.square().sum((1, 2)) / 2
    tau_w = _SAFETY / (2 * (nodes - 1) + scalar_row)
    tau_v = _SAFETY / (2 * balance)
    if grouped:
        # w and v now move together, and share the scalar constraint.
        tau_w, tau_v = _SAFETY / (2 * (nodes - 1) + 2 * scalar_row), tau_v / 2
    rho = _RHO * beta * typical_dual(problem, alpha, beta, gamma) / nodes.sqrt()
    tau_u, tau_k = torch.full_like(nodes, _SAFETY), _SAFETY / (4 * nodes * balance)
    return Settings(tau_w, tau_u, tau_k, tau_v, rho, alpha, beta, gamma)


def step(
    problem: Problem, state: ADMMState, settings: Settings, regularizer: str, grouped: bool = False
) -> ADMMState:
    """GLOPSS updates w, u, K and v in turn. GraSS (`grouped`) updates (w, v), then (K, u)."""
    half_z, pairs, nodes, balance = problem
    w, u, k, v, scalar_dual, degree_dual = state
    tau_w, tau_u, tau_k, tau_v, rho, alpha, beta, gamma = settings
    scaled_dual = degree_dual / _row(rho)

    def scalar_error(smoothness: Tensor, k: Tensor, v: Tensor) -> Tensor:
        return balance * scalar_gap(smoothness, k, v) - scalar_dual / rho

    def update_v(error: Tensor) -> Tensor:
        return (v - _row(tau_v) * torch.stack([error + 1 / rho, -error], -1)).relu()

    error = scalar_error(smoothness(problem, w), k, v)
    degree_error = w.sum(-1) - u - scaled_dual
    gradient = half_z * _grid(error + 1 / rho) + _both(degree_error)
    w = (w - _grid(tau_w) * gradient).relu() * pairs / _grid(1 + 2 * beta * tau_w / rho)
    energy, degrees = smoothness(problem, w), w.sum(-1)
    if grouped:
        v = update_v(error)

    moved = u + _row(tau_u) * (degrees - u - scaled_dual)
    u = nodes * (moved + (moved.square() + _row(4 * alpha * tau_u / rho)).sqrt()) / 2

    shift = 2 * tau_k * (scalar_error(energy, k, v) + 1 / rho)
    k = SHRINK[regularizer](k - torch.diag_embed(_row(shift) * nodes), _grid(gamma * tau_k / rho))
    if not grouped:
        v = update_v(scalar_error(energy, k, v))

    scalar_dual = scalar_dual - rho * balance * scalar_gap(energy, k, v)
    return ADMMState(w, u, k, v, scalar_dual, degree_dual - _row(rho) * (degrees - u))


def graph_residual(
    problem: Problem, state: ADMMState, alpha: Tensor, beta: Tensor, gamma: Tensor
) -> Tensor:
    """Newton's max |λ·degree/α − 1|, plus how far w is from the weights that λ stands for."""
    dual = state.degree_dual
    slack = _both(dual) - problem.half_z * _grid(smoothness_factor(gamma))
    distance = (state.w - slack.relu() * problem.pairs / _grid(2 * beta)).abs().sum(-1)
    error = (dual * state.w.sum(-1) - _row(alpha)).abs() + dual.abs() * distance
    return (error * problem.nodes).amax(-1) / alpha


def smoothness(problem: Problem, w: Tensor) -> Tensor:
    """S, with each pair counted once."""
    return (problem.half_z * w).sum((1, 2)) / 2


def scalar_gap(smoothness: Tensor, k: Tensor, v: Tensor) -> Tensor:
    r, slack = v.unbind(-1)
    return smoothness + 2 * k.diagonal(dim1=1, dim2=2).sum(-1) + r - slack


def smoothness_factor(gamma: Tensor) -> Tensor:
    """The part of S that K cannot cancel at a profit: c = min(1, γ/2)."""
    return (gamma / 2).clamp_max(1)


def count(problem: Problem) -> Tensor:
    return node_counts(problem.nodes, problem.nodes > 0).view(-1).clamp_min(2)


def _row(per_graph: Tensor) -> Tensor:
    return per_graph.view(-1, 1)


def _grid(per_graph: Tensor) -> Tensor:
    return per_graph.view(-1, 1, 1)


def _both(per_node: Tensor) -> Tensor:
    return per_node.unsqueeze(-1) + per_node.unsqueeze(-2)
