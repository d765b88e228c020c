"""The network of `TableGLOPSS`: the general network, with a directed one beside each layer."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from ..._core.parameters import call
from ..._estimator.losses import edge_entropy, surprise, undirected
from ..blocks import DirectedBlock
from ..general.network import GeneralNetwork, run_block
from ..pair_space import PairSpace
from .beliefs import Beliefs, find_twins
from .inputs import NUM_ORDERED_INPUTS, table_inputs

_DIRECTION_WEIGHT = 0.5  # in the loss, beside 1 for the edges
_SIGN_WEIGHT = 0.15
_LARGEST_LOGIT = 9.0  # of a direction or a sign


class _Embedding(nn.Module):
    """From the inputs of ordered pairs to their features, and to a correction for the pairs'."""

    def __init__(self, channels: int, pair_channels: int) -> None:
        super().__init__()
        width = 2 * pair_channels
        self.from_inputs = nn.Linear(2 * NUM_ORDERED_INPUTS, width)
        self.from_pair = nn.Linear(pair_channels, width)
        self.to_ordered = nn.Linear(width, channels)
        self.to_pair = nn.Linear(width, pair_channels)

    def forward(self, inputs: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        both_ways = torch.cat([inputs, inputs.flip(0)], -1)
        expanded = nn.functional.silu(self.from_inputs(both_ways) + self.from_pair(hidden))
        return self.to_ordered(expanded), hidden + self.to_pair(expanded.sum(0))


class DirectedNetwork(nn.Module):
    """Untrained, its directed parts add nothing, so it gives the edges of its `general` part."""

    def __init__(self, num_layers: int, channels: int) -> None:
        super().__init__()
        ordered = max(1, channels // 2)
        self.general = GeneralNetwork(num_layers, channels)
        self.embed = _Embedding(ordered, channels)
        self.blocks = nn.ModuleList(DirectedBlock(ordered, channels) for _ in range(num_layers))
        self.directions = nn.ModuleList(
            nn.Linear(ordered, 1, bias=False) for _ in range(num_layers + 1)
        )
        self.sign = nn.Linear(channels, 1)
        for part in (self.embed, *self.blocks):
            for parameter in part.get_submodule("to_pair").parameters():
                nn.init.zeros_(parameter)

    def beliefs(self, x: Tensor, dtype: torch.dtype) -> Iterator[Beliefs]:
        """Before the first layer and after each, from float64 signals of two nodes or more."""
        if not len(x):
            nothing = x.new_zeros(0, x.shape[1], x.shape[1], dtype=dtype)
            yield from [Beliefs(nothing, nothing, nothing)] * len(self.directions)
            return
        twins = find_twins(x)
        space = PairSpace(twins.is_first.to(dtype), twins.is_first)
        inputs = table_inputs(x.where(twins.is_first[..., None], 0.0), space)
        flips = (inputs.flips * inputs.flips.mT).to(dtype)
        hidden = call(self.general.embed, inputs.of_pairs.to(dtype))
        ordered, hidden = run_block(self.embed, inputs.of_ordered_pairs.to(dtype), hidden)
        for layer in range(len(self.directions)):
            logit = self.general.logit(layer, hidden)
            direction = self._direction(layer, ordered)
            sign_logit = space.matrices(_bounded(call(self.sign, hidden)))[:, 0]
            yield twins.spread(
                Beliefs(
                    edge=space.matrices(logit.sigmoid())[:, 0],
                    direction=0.5 + space.ordered_matrices(direction - 0.5)[:, 0],
                    positive=(sign_logit * flips).sigmoid(),
                )
            )
            if layer < len(self.blocks):
                arrow = logit.sigmoid() * space.real * direction
                ordered, hidden = run_block(self.blocks[layer], ordered, hidden, arrow, space)
                hidden = self.general.update(layer, hidden, logit, space)

    def _direction(self, layer: int, ordered: Tensor) -> Tensor:
        return _bounded(call(self.directions[layer], ordered - ordered.flip(0))).sigmoid()

    @staticmethod
    def loss(beliefs: Beliefs, effects: Tensor, num_nodes: Tensor) -> Tensor:
        """The cross-entropies of all pairs' edges, and of the true links' directions and signs."""
        is_link = (effects != 0).to(beliefs.edge)
        ways = (is_link + is_link.mT).clamp_min(1)
        share = 2 * is_link / ways  # as with the edges, each pair counts twice
        of_signs = surprise(torch.where(effects > 0, beliefs.positive, 1 - beliefs.positive))
        of_links = _DIRECTION_WEIGHT * surprise(beliefs.direction) + _SIGN_WEIGHT * of_signs
        total = edge_entropy(beliefs.edge, undirected(effects)) + (share * of_links).sum((-2, -1))
        return total / num_nodes


def _bounded(logit: Tensor) -> Tensor:
    return _LARGEST_LOGIT * (logit / _LARGEST_LOGIT).tanh()
