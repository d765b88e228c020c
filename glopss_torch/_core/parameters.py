"""Learnable parameters: keep them positive, use them on any device, and reset them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.parameter import is_lazy


def positive(log_value: Tensor, limit: Tensor | float) -> Tensor:
    """About exp(`log_value`), but within exp(±`limit`), so no optimiser step can overflow it."""
    return (limit * (log_value / limit).tanh()).exp()


def call(module: nn.Module, first: Tensor, *others: Any) -> Any:
    """Call `module` in the dtype and on the device of its `first` argument, whatever its own."""
    return call_like(first, module, first, *others)


def call_like(like: Tensor, module: nn.Module, *arguments: Any, method: str = "__call__") -> Any:
    """Call a method of `module`, with its parameters and buffers in the dtype and place of `like`.

    What the call writes to a buffer, as `BatchNorm` does, is kept.
    """
    caller = _Caller(module, method)
    if any(map(is_lazy, _held(caller).values())):
        with _lazy_parts_like(like, module), torch.no_grad():
            functional_call(caller, _all_moved(caller, like), arguments)  # only to make them
    moved = _all_moved(caller, like)
    if not moved:
        return caller(*arguments)
    result = functional_call(caller, moved, arguments)
    for name, buffer in caller.named_buffers():
        if name in moved and not torch.equal(moved[name], _moved(buffer, like)):
            buffer.copy_(moved[name].detach())
    return result


class _Caller(nn.Module):
    """Any method of a module as a `forward`, which is all that `functional_call` runs."""

    def __init__(self, module: nn.Module, method: str) -> None:
        super().__init__()
        self.module = module
        self.method = method

    def forward(self, *arguments: Any) -> Any:
        return getattr(self.module, self.method)(*arguments)


def _held(module: nn.Module) -> dict[str, Tensor]:
    return dict(chain(module.named_parameters(), module.named_buffers()))


def _all_moved(module: nn.Module, like: Tensor) -> dict[str, Tensor]:
    """The parameters and buffers that are not like `like`, as copies that are."""
    made = {name: value for name, value in _held(module).items() if not is_lazy(value)}
    moved = {name: _moved(value, like) for name, value in made.items()}
    return {name: value for name, value in moved.items() if value is not made[name]}


def _moved(value: Tensor, like: Tensor) -> Tensor:
    if value.is_floating_point():
        return value.to(like)
    return value.to(like.device)


@contextmanager
def _lazy_parts_like(like: Tensor, module: nn.Module) -> Iterator[None]:
    """A lazy part makes its parameters in the call, so it moves there itself, and back after."""
    homes = {}
    for part in module.modules():
        held = chain(part.parameters(recurse=False), part.buffers(recurse=False))
        unmade = next(filter(is_lazy, held), None)
        if unmade is not None:
            homes[part] = unmade.device, unmade.dtype
            part.to(like.device, like.dtype)
    try:
        yield
    finally:
        for part, home in homes.items():
            part.to(*home)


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
