"""Keep autocast, `torch.compile` and autograd out of code whose loops depend on the data."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")


def guarded(function: Callable[..., Result], like: Any, *args: Any) -> Result:
    """`function(like, *args)`, run eagerly and in full precision on the device of `like`."""
    if torch.compiler.is_compiling():
        # Not a decorator, which would import the compiler along with this package.
        return torch.compiler.disable(guarded)(function, like, *args)
    with full_precision(like.device if isinstance(like, torch.Tensor) else torch.device("cpu")):
        return function(like, *args)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if on else nullcontext()


def untracked() -> AbstractContextManager[Any]:
    """Inference mode, which spares a small operation a third of its time. Clone what leaves it."""
    in_torch_func = torch._C._are_functorch_transforms_active()  # which fails in that mode
    return torch.no_grad() if in_torch_func else torch.inference_mode()
