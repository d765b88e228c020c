"""Keep autocast and `torch.compile` out of code whose loops depend on the data."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")


def guarded(function: Callable[..., Result], like: Any, *args: Any) -> Result:
    """`function(like, *args)`, run eagerly and in full precision on the device of `like`."""
    if torch.compiler.is_compiling():
        # Not a decorator, which would import the compiler along with this package.
        return torch.compiler.disable(guarded)(function, like, *args)
    device = like.device.type if isinstance(like, torch.Tensor) else "cpu"
    if not torch.is_autocast_enabled(device):
        return function(like, *args)
    with torch.autocast(device, enabled=False):
        return function(like, *args)
