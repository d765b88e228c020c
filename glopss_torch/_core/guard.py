"""Keep autocast, `torch.compile` and autograd out of code whose loops depend on the data."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch
from torch.utils._pytree import tree_map_only

from .precision import exact_products, widest

Result = TypeVar("Result")


def guarded(function: Callable[..., Result], like: Any, *args: Any) -> Result:
    """`function(like, *args)`, run eagerly and in full precision on the device of `like`."""
    if torch.jit.is_tracing() or torch.compiler.is_exporting():
        raise RuntimeError(
            "this estimator's steps depend on the values of its input, so torch.jit.trace, "
            "torch.export and ONNX cannot record it; export GLOPSS, or store this one with `save`"
        )
    # A decorator would import the compiler along with this package. And `is_compiling` is
    # False in a function that the compiler has given up, while it still takes those below.
    if "torch._dynamo" in sys.modules:
        return torch.compiler.disable(_in_full_precision)(function, like, *args)
    return _in_full_precision(function, like, *args)


def _in_full_precision(function: Callable[..., Result], like: Any, *args: Any) -> Result:
    device = like.device if isinstance(like, torch.Tensor) else torch.device("cpu")
    autocast = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(
        device.type
    )
    no_autocast = torch.autocast(device.type, enabled=False) if autocast else nullcontext()
    with no_autocast, exact_products(device):
        result = function(like, *args)
    if widest(device) == torch.float64:
        return result
    # What needed float64 ran on the CPU.
    return tree_map_only(torch.Tensor, lambda part: part.to(device), result)


def untracked() -> AbstractContextManager[Any]:
    """Inference mode, which spares a small operation a third of its time. Clone what leaves it."""
    in_torch_func = torch._C._are_functorch_transforms_active()  # which fails in that mode
    return torch.no_grad() if in_torch_func else torch.inference_mode()


def refuse_onnx() -> None:
    """Raise during an export to ONNX, which has no operator for a solver."""
    is_recorded = torch.compiler.is_exporting() or torch.jit.is_tracing()
    if is_recorded and torch.onnx.is_in_onnx_export():
        raise RuntimeError("ONNX has no operator for this solver; use torch.export")
