"""The network of `NeuralGLOPSS(inputs="table")`, from a raw table to each pair's probability."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from .pair_network import Block, PairSpace, call
from .table_inputs import NUM_INPUTS

_CHECKPOINT_FROM = 40_000  # pairs, from which the backward pass computes each layer again


class TableNetwork(nn.Module):
    def __init__(self, num_layers: int, channels: int) -> None:
        super().__init__()
        self.embed = nn.Sequential(
            nn.Linear(NUM_INPUTS, 2 * channels), nn.SiLU(), nn.Linear(2 * channels, channels)
        )
        self.blocks = nn.ModuleList(Block(channels) for _ in range(num_layers))
        self.heads = nn.ModuleList(nn.Linear(channels, 1) for _ in range(num_layers + 1))

    def probabilities(self, features: Tensor, space: PairSpace) -> Iterator[Tensor]:
        """Before the first layer and after each, as `[pairs, graphs, 1]`."""
        h = call(self.embed, features)
        large = torch.is_grad_enabled() and h[..., 0].numel() > _CHECKPOINT_FROM
        for layer, head in enumerate(self.heads):
            logit = 12 * (call(head, h) / 8 - 0.15).tanh()
            yield (edge := logit.sigmoid() * space.real)
            if layer < len(self.blocks):
                arguments = self.blocks[layer], h, edge, _feedback(logit, edge, space), space
                h = checkpoint(call, *arguments, use_reentrant=False) if large else call(*arguments)


def _feedback(logit: Tensor, edge: Tensor, space: PairSpace) -> Tensor:
    """How the graph so far supports each pair: by short paths, and against its nodes' best."""
    matrix = space.matrices(edge.detach())
    scale = (matrix.sum(-1, keepdim=True) + 1).rsqrt()
    walk = matrix * scale * scale.mT
    two = walk @ walk
    relative = (matrix + 1e-3) / (matrix.amax(-1, keepdim=True) + 1e-3)
    paths = [(two + 1e-3).log() / 2 + 2, (two @ two + 1e-4).log() / 2 + 2]
    views = torch.cat([*paths, relative.minimum(relative.mT), relative.maximum(relative.mT)], 1)
    return torch.cat([space.pairs(views), logit / 4], -1)
