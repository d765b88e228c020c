"""The paper's iterations as an exact solver, with the implicit gradient."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._core.autograd import first_order
from .._core.checks import warn_unconverged
from .._core.guard import untracked
from .._core.precision import double
from .._exact.implicit import cost_gradient
from .run import ADMMOutcome, ADMMPlan, admm
from .step import smoothness_factor

BYTES_PER_PAIR = 120  # at the peak


def solve_by_admm(
    z: Tensor,
    mask: Tensor | None,
    penalties: tuple[Tensor | float, ...],
    plan: ADMMPlan,
    single: bool,
) -> tuple[Tensor, ADMMOutcome]:
    """The weights, differentiable in `z` and in α, β and γ, and the last iterate."""
    # In float32 the iterations stall at a residual of about 1e-5.
    z = z.float() if single and plan.tol >= 1e-4 else double(z)
    mask = None if mask is None else mask.to(z.device)
    ones = z.new_ones(len(z), 1, 1)
    alpha, beta, gamma = (ones * (v.to(z) if torch.is_tensor(v) else v) for v in penalties)
    with untracked():
        flat = alpha.detach().view(-1), beta.detach().view(-1), gamma.detach().view(-1)
        outcome = admm(z.detach(), mask, flat, plan)
    outcome = tree_map_only(Tensor, torch.clone, outcome)  # out of inference mode
    warn_unconverged(outcome.residual <= plan.tol, outcome.residual, plan.tol)
    cost = z * smoothness_factor(gamma) / (2 * (alpha * beta).sqrt())
    gain = (alpha / beta).sqrt()
    return gain * _OptimalWeights.apply(cost, outcome.state.w / gain.detach()), outcome


class _OptimalWeights(torch.autograd.Function):
    """The optimal weights, as a function of their cost."""

    @staticmethod
    def forward(cost: Tensor, weights: Tensor) -> Tensor:
        return weights.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (weights,) = ctx.saved_tensors
        return first_order(_dense_gradient, weights, weights, grad), None


def _dense_gradient(weights: Tensor, grad: Tensor) -> Tensor:
    graph, i, j = weights.triu(1).nonzero(as_tuple=True)
    graphs, nodes, _ = weights.shape
    owner = torch.arange(graphs * nodes, device=grad.device) // nodes
    ends = torch.stack([i, j]) + graph * nodes
    mean = (grad[graph, i, j] + grad[graph, j, i]) / 2
    slope = cost_gradient(ends, weights[graph, i, j], mean, owner, grad.dtype != torch.float64)
    upper = torch.zeros_like(grad).index_put((graph, i, j), slope)
    return upper + upper.mT
