"""Proximal maps of the two norms on K. Thresholds are `[graphs, 1, 1]`, and positive."""

from typing import Any

import torch
from torch import Tensor

from .._core.autograd import first_order

_BATCHED_SVD = 32


def shrink_columns(k: Tensor, threshold: Tensor) -> Tensor:
    """Shorten each column by `threshold`, down to zero."""
    # The maximum comes before the root, whose gradient at a zero column is infinite.
    norms = k.square().sum(-2, keepdim=True).maximum(threshold.square()).sqrt()
    return k * (1 - threshold / norms)


def shrink_singular_values(k: Tensor, threshold: Tensor) -> Tensor:
    """Lower each singular value by `threshold`, down to zero."""
    return _ShrinkSingularValues.apply(k, threshold)[0]


def shrink_diagonal_singular_values(k: Tensor, threshold: Tensor) -> Tensor:
    """The same for a diagonal K, whose blocks along the diagonal can be decomposed apart.

    CUDA decomposes a batch in one call up to 32 × 32, and matrix by matrix beyond that.
    """
    graphs, nodes, _ = k.shape
    size = min(nodes, _BATCHED_SVD)
    diagonal = torch.nn.functional.pad(k.diagonal(0, 1, 2), (0, -nodes % size))
    blocks = torch.diag_embed(diagonal.reshape(-1, size))
    shrunk = shrink_singular_values(blocks, threshold.repeat_interleave(len(blocks) // graphs, 0))
    return torch.diag_embed(shrunk.diagonal(0, 1, 2).reshape(graphs, -1)[:, :nodes])


SHRINK = {"low_rank": shrink_singular_values, "column_sparse": shrink_columns}
PROXIMAL_MAPS = SHRINK | {"diagonal_low_rank": shrink_diagonal_singular_values}


def norm(k: Tensor, regularizer: str) -> Tensor:
    """h(K) for each graph: the nuclear norm, or the sum of the column norms."""
    parts = torch.linalg.svdvals(k) if regularizer == "low_rank" else k.norm(dim=-2)
    return parts.sum(-1)


class _ShrinkSingularValues(torch.autograd.Function):
    """Autograd through `svd` is NaN at equal singular values, where K always is from a zero start.

    The map itself is smooth there: its derivative is made of divided differences of
    f(s) = [s − threshold]₊, which have limits.
    """

    @staticmethod
    def forward(k: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        # A diverged iterate would make `svd` raise; as NaN in the result, it is reported.
        u, s, vh = torch.linalg.svd(k.nan_to_num(0.0, 0.0, 0.0))
        return (u * (s.unsqueeze(1) - threshold).relu()) @ vh + 0 * k, u, s, vh

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*output, inputs[1])

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *unused: Tensor) -> tuple[Tensor, Tensor]:
        result, *factors, threshold = ctx.saved_tensors
        grad_k = first_order(_gradient_in_k, result, grad, *factors, threshold)
        return grad_k, first_order(_gradient_in_threshold, result, grad, *factors, threshold)


def _gradient_in_k(grad: Tensor, u: Tensor, s: Tensor, vh: Tensor, threshold: Tensor) -> Tensor:
    rotated = u.mT @ grad @ vh.mT
    s = s[:, :, None]
    shrunk = (s - threshold).relu()
    kept = s > threshold
    # f is linear on each side of the threshold, so only a pair astride it needs a division.
    astride = kept != kept.mT
    of_differences = torch.where(astride, (shrunk - shrunk.mT) / (s - s.mT), kept.to(s))
    of_sums = (shrunk + shrunk.mT) / (s + s.mT).maximum(threshold)
    rotated = of_differences * (rotated + rotated.mT) + of_sums * (rotated - rotated.mT)
    return u @ rotated @ vh / 2


def _gradient_in_threshold(
    grad: Tensor, u: Tensor, s: Tensor, vh: Tensor, threshold: Tensor
) -> Tensor:
    return -(grad * ((u * (s.unsqueeze(1) > threshold)) @ vh)).sum((1, 2), keepdim=True)
