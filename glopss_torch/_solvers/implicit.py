"""The gradient of the optimum in the cost, from the optimality conditions alone.

With M marking the edges and g the gradient in w, solve (B M Bᵀ + 2 diag(Bw)²) y = B M g. The
gradient in the cost is then M (Bᵀy − g) / 2, whichever solver found w.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .pairs import DensePairs, Pairs

_REFINEMENTS = 8
_ACCURACY = 1e-6  # of the linear system, relative to its terms; short of it, backward raises
_SOLVE_TOL = 1e-10
_WELL_CURVED = 1e-3  # above this curvature at every node, one solve is accurate
_LEAST_CURVATURE = 1e-9  # below this, rounding decides y along the Hessian's null space


def wants_gradient(value: Tensor | float) -> bool:
    """Whether reverse- or forward-mode differentiation is following `value`."""
    if not isinstance(value, Tensor):
        return False
    reverse = value.requires_grad and torch.is_grad_enabled()
    return reverse or forward_ad.unpack_dual(value).tangent is not None


def attach(pairs: Pairs, cost: Tensor, weights: Tensor) -> Tensor:
    """The optimal `weights`, as a differentiable function of their `cost`."""
    return _Optimum.apply(cost, weights, pairs)


def first_order(rule: Any, anchor: Tensor, *inputs: Any) -> Tensor:
    """Run `rule(*inputs)` as the backward pass of `anchor`, and refuse to differentiate it again.

    `once_differentiable` is not enough: it lets a second derivative through, incomplete, when
    the incoming gradient is a constant.
    """
    return _FirstOrder.apply(rule, anchor, *inputs) if torch.is_grad_enabled() else rule(*inputs)


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(rule: Any, anchor: Tensor, *tensors: Any) -> Tensor:
        return rule(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> None:
        raise RuntimeError(
            "glopss_torch has no second derivative through an exact solver or the SVD step; "
            "use UnrolledGLOPSS(regularizer='column_sparse'), which has"
        )


class _Optimum(torch.autograd.Function):
    @staticmethod
    def forward(cost: Tensor, weights: Tensor, pairs: Pairs) -> Tensor:
        return weights.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(output)
        ctx.pairs = inputs[2]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        (weights,) = ctx.saved_tensors
        return first_order(_cost_gradient, weights, ctx.pairs, weights, grad), None, None


def _cost_gradient(pairs: Pairs, weights: Tensor, grad: Tensor) -> Tensor:
    weights, grad = weights.double(), grad.double()
    if isinstance(pairs, DensePairs):
        grad = grad.lerp(grad.mT, 0.5)  # a pair's two entries are one weight
    edges, degrees = weights.sign(), pairs.degrees(weights)
    curvature = torch.where(degrees > 0, 2 * degrees.square(), 1.0)
    result = -torch.where(weights > 0, grad, 0.0)
    if float(curvature.amin()) > _WELL_CURVED:
        y = pairs.solve(weights, curvature, pairs.degrees(result), _SOLVE_TOL)
        return result.addcmul_(pairs.spread(y), edges, value=-1).div_(2)

    # Lifting tiny curvatures by one common factor leaves y as it is; refinement does the rest.
    lift = _LEAST_CURVATURE / curvature.amin(-2, keepdim=True)
    lifted = curvature.maximum((curvature * lift).clamp_max(1e5 * _LEAST_CURVATURE))

    # Bᵀy − g cancels on a stiff graph, so it is carried as state, as the slack is in Newton.
    y, error = torch.zeros_like(degrees), -pairs.degrees(result)
    for _ in range(_REFINEMENTS):
        step = pairs.solve(weights, lifted, error, _SOLVE_TOL)
        y += step
        result.addcmul_(pairs.spread(step), edges)
        error = -pairs.degrees(result) - curvature * y
        terms = pairs.degrees(result.abs()) + (curvature * y).abs()
        if not (error.abs().amax(-2) > _ACCURACY * terms.amax(-2)).any():
            return result / 2
    raise RuntimeError(
        "the gradient cannot be computed accurately: the distances are too large for alpha and "
        "beta. Rescale the signals, or ask for a degree."
    )
