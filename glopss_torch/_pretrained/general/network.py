"""The network of the general weights, from a table's inputs to each pair's probability."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..._core.parameters import call
from ..._estimator.losses import edge_entropy
from ..blocks import Block, perceptron
from ..pair_space import PairSpace
from .inputs import NUM_INPUTS

_CHECKPOINT_FROM = 40_000  # pairs, from which the backward pass computes each layer again


class GeneralNetwork(nn.Module):
    """An embedding, then blocks, with a head before the first block and after each."""

    def __init__(self, num_layers: int, channels: int) -> None:
        super().__init__()
        self.embed = perceptron(NUM_INPUTS, 2 * channels, channels)
        self.blocks = nn.ModuleList(Block(channels) for _ in range(num_layers))
        self.heads = nn.ModuleList(nn.Linear(channels, 1) for _ in range(num_layers + 1))

    def probabilities(self, features: Tensor, space: PairSpace) -> Iterator[Tensor]:
        """Before the first layer and after each, as `[pairs, graphs, 1]`."""
        hidden = call(self.embed, features)
        for layer in range(len(self.heads)):
            logit = self.logit(layer, hidden)
            yield logit.sigmoid() * space.real
            if layer < len(self.blocks):
                hidden = self.update(layer, hidden, logit, space)

    def logit(self, layer: int, hidden: Tensor) -> Tensor:
        """The log-odds of an edge, by the head of that layer, `[pairs, graphs, 1]`."""
        return 12 * (call(self.heads[layer], hidden) / 8 - 0.15).tanh()

    def update(self, layer: int, hidden: Tensor, logit: Tensor, space: PairSpace) -> Tensor:
        """The pairs' features after the block of that layer."""
        edge = logit.sigmoid() * space.real
        return run_block(self.blocks[layer], hidden, edge, _feedback(logit, edge, space), space)

    @staticmethod
    def loss(probability: Tensor, truth: Tensor, num_nodes: Tensor) -> Tensor:
        """The cross-entropy for each node. To divide by the edges would spoil the calibration."""
        return edge_entropy(probability, truth) / num_nodes


def run_block(block: nn.Module, hidden: Tensor, *arguments: Any) -> Any:
    """Call a block. On a large batch, autograd keeps its inputs alone."""
    if torch.is_grad_enabled() and hidden[..., 0].numel() > _CHECKPOINT_FROM:
        return checkpoint(call, block, hidden, *arguments, use_reentrant=False)
    return call(block, hidden, *arguments)


def _feedback(logit: Tensor, edge: Tensor, space: PairSpace) -> Tensor:
    """How the graph so far supports each pair: by short paths, and against its nodes' best."""
    matrix = space.matrices(edge.detach())
    scale = (matrix.sum(-1, keepdim=True) + 1).rsqrt()
    walk = matrix * scale * scale.mT
    two_steps = walk @ walk
    relative = (matrix + 1e-3) / (matrix.amax(-1, keepdim=True) + 1e-3)
    views = [
        (two_steps + 1e-3).log() / 2 + 2,
        (two_steps @ two_steps + 1e-4).log() / 2 + 2,
        relative.minimum(relative.mT),
        relative.maximum(relative.mT),
    ]
    return torch.cat([space.pairs(torch.cat(views, 1)), logit / 4], -1)
