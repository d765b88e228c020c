"""Learnable parameters: keep them positive, use them on any device, and reset them."""

from collections.abc import Callable
from itertools import chain
from typing import Any

from torch import Tensor, nn
from torch.func import functional_call


def positive(log_value: Tensor, limit: Tensor | float) -> Tensor:
    """About exp(`log_value`), but within exp(±`limit`), so no optimiser step can overflow it."""
    return (limit * (log_value / limit).tanh()).exp()


def call(module: nn.Module, first: Tensor, *others: Any) -> Any:
    """Call `module` in the dtype and on the device of its `first` argument, whatever its own."""
    return call_like(first, module, first, *others)


def call_like(like: Tensor, module: nn.Module, *arguments: Any) -> Any:
    """`module(*arguments)`, with its parameters and buffers in the dtype and place of `like`."""
    held = dict(chain(module.named_parameters(), module.named_buffers()))
    moved = {
        name: value.to(like if value.is_floating_point() else like.device)
        for name, value in held.items()
    }
    if all(moved[name] is value for name, value in held.items()):
        return module(*arguments)
    return functional_call(module, moved, arguments)


def reset_unless_frozen(module: nn.Module, reset: Callable[[], object]) -> None:
    """Call `reset`, and then put back the parameters of `module` that need no gradient."""
    frozen = [parameter for parameter in module.parameters() if not parameter.requires_grad]
    values = [parameter.clone() for parameter in frozen]
    reset()
    for parameter, value in zip(frozen, values, strict=True):
        parameter.copy_(value)


def reset_children(module: nn.Module) -> None:
    """Call `reset_parameters` of each submodule that has it, and look inside those that do not."""
    for child in module.children():
        if hasattr(child, "reset_parameters"):
            child.reset_parameters()  # type: ignore[operator]
        else:
            reset_children(child)
