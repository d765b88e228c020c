"""Backward passes that are right once, and refuse to be differentiated again."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

NO_SECOND_DERIVATIVE = (
    "glopss_torch has no second derivative through an exact solver or the SVD step; "
    "use UnrolledGLOPSS(regularizer='column_sparse'), which has"
)


def wants_gradient(value: Tensor | None) -> bool:
    """Whether reverse- or forward-mode differentiation is following `value`."""
    if value is None:
        return False
    reverse = value.requires_grad and torch.is_grad_enabled()
    return reverse or forward_ad.unpack_dual(value).tangent is not None


def first_order(rule: Any, anchor: Tensor, *inputs: Any) -> Any:
    """Run `rule(*inputs)` as the backward pass of `anchor`, and refuse to differentiate it again.

    `once_differentiable` is not enough: it lets a second derivative through, incomplete, when
    the incoming gradient is a constant.
    """
    if torch.is_grad_enabled():
        return _FirstOrder.apply(rule, anchor, *inputs)
    return rule(*inputs)


class _FirstOrder(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(rule: Any, anchor: Tensor, *tensors: Any) -> Any:
        return rule(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> None:
        raise RuntimeError(NO_SECOND_DERIVATIVE)
