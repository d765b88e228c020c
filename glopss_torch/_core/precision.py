"""What a device can do in floating point."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


def widest(device: torch.device) -> torch.dtype:
    """float64, except on Apple's GPUs, which have none."""
    return torch.float32 if device.type == "mps" else torch.float64


def double(values: Tensor) -> Tensor:
    """`values` in float64: on their device if it has that, or else on the CPU, with a notice."""
    if widest(values.device) != torch.float64:
        warnings.warn(f"{values.device} has no float64, so this runs on the CPU", stacklevel=2)
        values = values.cpu()
    return values.double()


def rounds_products(device: torch.device) -> bool:
    """Whether float32 matrix products may use TensorFloat-32 or its like."""
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    return backend.matmul.fp32_precision not in ("none", "ieee")


@contextmanager
def exact_products(device: torch.device) -> Iterator[None]:
    """Within it, float32 matrix products keep all their digits, whatever the user has allowed.

    torch has an older and a newer setting for that, and raises where the two disagree.
    """
    if not rounds_products(device):
        yield
        return
    backends = [module.matmul for module in (torch.backends.cuda, torch.backends.mkldnn)]
    allowed = [backend.fp32_precision for backend in backends]
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # the user has set the newer one alone
        older = "highest"
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for backend, precision in zip(backends, allowed, strict=True):
            backend.fp32_precision = precision


def lower_median(values: Tensor) -> Tensor:
    """Over the last axis, without NaNs; NaN if all are. CUDA's own is not deterministic."""
    middle = ((~values.isnan()).sum(-1, keepdim=True) - 1).clamp_min(0) // 2
    return values.sort(-1).values.gather(-1, middle)
