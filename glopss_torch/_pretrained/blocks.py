"""The layers of the pair networks. They treat all nodes alike, and take any number of them."""

import torch
from torch import Tensor, nn

from .pair_space import PairSpace

_PATH_CHANNELS = 4
_FEEDBACK_CHANNELS = 5
_MOTIFS = 4  # a chain in either direction, a common cause, and a common effect


def perceptron(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    """Two linear maps with a SiLU between them."""
    return nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, outputs))


class Block(nn.Module):
    """Update each pair from itself, its two nodes, its whole graph, and paths of two edges."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(channels)
        self.legs = nn.Linear(channels, 2 * _PATH_CHANNELS)
        self.node = perceptron(2 * channels + 2, channels, 2 * channels)
        self.expand = nn.Linear(channels + _PATH_CHANNELS + _FEEDBACK_CHANNELS, 2 * channels)
        self.contract = nn.Linear(2 * channels, channels)

    def forward(self, hidden: Tensor, edge: Tensor, feedback: Tensor, space: PairSpace) -> Tensor:
        """`edge` is each pair's probability so far. It weights every sum, whatever the size."""
        normal = self.norm(hidden)
        degree = space.sum(edge)
        neighbourhood = space.sum(edge * normal) / (1 + degree)
        of_node = torch.cat([neighbourhood, degree.log1p()], -1)
        of_graph = (of_node * space.nodes.T[..., None]).sum(0) / space.counts[:, 0]
        context = self.node(torch.cat([of_node, of_graph.expand_as(of_node)], -1))

        legs = edge * self.legs(normal) * space.spread(2 + degree).rsqrt()
        first_leg, second_leg = space.matrices(legs).chunk(2, 1)
        paths = first_leg @ second_leg
        inputs = torch.cat([normal, space.pairs(paths + paths.mT), feedback], -1)
        expanded = nn.functional.silu(self.expand(inputs) + space.spread(context))
        return hidden + self.contract(expanded)


class DirectedBlock(nn.Module):
    """Update each ordered pair from itself, its reverse, its pair, and the arrows around it."""

    def __init__(self, channels: int, pair_channels: int) -> None:
        super().__init__()
        width = 2 * channels
        self.norm = nn.LayerNorm(channels)
        self.pair_norm = nn.LayerNorm(pair_channels)
        self.node = perceptron(2 * channels + 2, width, 2 * width)
        self.from_pair = nn.Linear(pair_channels, width)
        self.expand = nn.Linear(2 * channels + _MOTIFS, width)
        self.contract = nn.Linear(width, channels)
        self.to_pair = nn.Linear(width, pair_channels)

    def forward(
        self, ordered: Tensor, hidden: Tensor, arrow: Tensor, space: PairSpace
    ) -> tuple[Tensor, Tensor]:
        """The next features of ordered pairs and of pairs. `arrow` is each link's chance so far."""
        normal = self.norm(ordered)
        weighted = torch.cat([arrow * normal, arrow], -1)
        outgoing = _mean_and_count(space.sum_at_ends(weighted[0], weighted[1]))
        incoming = _mean_and_count(space.sum_at_ends(weighted[1], weighted[0]))
        as_source, as_target = self.node(torch.cat([outgoing, incoming], -1)).chunk(2, -1)

        arrows = space.ordered_matrices(arrow.detach())
        chains = arrows @ arrows
        motifs = torch.cat([chains, chains.mT, arrows.mT @ arrows, arrows @ arrows.mT], 1)
        inputs = torch.cat([normal, normal.flip(0), space.ordered_pairs((4 * motifs).log1p())], -1)
        context = self.from_pair(self.pair_norm(hidden)) + space.spread_ordered(
            as_source, as_target
        )
        expanded = nn.functional.silu(self.expand(inputs) + context)
        return ordered + self.contract(expanded), hidden + self.to_pair(expanded.sum(0))


def _mean_and_count(sums: Tensor) -> Tensor:
    """From weighted sums whose last channel is the sum of the weights."""
    count = sums[..., -1:]
    return torch.cat([sums[..., :-1] / (1 + count), count.log1p()], -1)
