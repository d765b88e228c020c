"""The parts of the losses. Matrices are `[..., nodes, nodes]`, and each graph gets one value."""

import torch
from torch import Tensor


def undirected(effects: Tensor) -> Tensor:
    """Symmetric weights of zero or more, from a truth that may have signs and directions."""
    return effects.abs().maximum(effects.abs().mT)


def surprise(probability: Tensor) -> Tensor:
    """−log, kept finite. CUDA's autocast refuses `binary_cross_entropy`, so we write it out."""
    wide = probability.to(torch.promote_types(probability.dtype, torch.float32))
    return -wide.clamp_min(1e-30).log()


def edge_entropy(probability: Tensor, truth: Tensor) -> Tensor:
    """The cross-entropy of all pairs. Padding adds nothing, as it has no probability or edge."""
    return surprise(torch.where(truth > 0, probability, 1 - probability)).sum((-2, -1))


def error_in_shape(weights: Tensor, truth: Tensor) -> Tensor:
    """The relative error once both sum to 1, since signals of any scale give the same graph."""
    weights = weights / weights.sum((-2, -1), keepdim=True).clamp_min(1e-12)
    truth = truth / truth.sum((-2, -1), keepdim=True).clamp_min(1e-12)
    size = truth.norm(dim=(-2, -1))
    return (weights - truth).norm(dim=(-2, -1)) / size.where(size > 0, 1.0)
