"""The network for the paper's smooth signals, which has the paper's iterations inside.

In each layer it corrects the distances, runs two iterations on them, and scores every pair.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..._admm.step import ADMMProblem, ADMMState, make_problem, step, zero_state
from ..._core.parameters import call, positive
from ..._estimator.losses import edge_entropy, error_in_shape
from ...unrolling._frozen import rough_solution
from ...unrolling._schedule import Schedule
from ..blocks import Block, perceptron
from ..pair_space import PairSpace
from .inputs import NUM_INPUTS, covariance, input_features, misfit

MAX_COST = 1e3  # a pair this far apart is no edge, however much farther it is

_STEPS_PER_LAYER = 2
_OUTPUTS = 4  # for each pair: the logit, the weight, the distance's correction, and the noise


class Reading(NamedTuple):
    """What a head makes of the pairs' features."""

    logit: Tensor  # [pairs, graphs, 1]
    edge: Tensor  # the probability, likewise
    expected: Tensor  # each pair's mean weight, [graphs, nodes, nodes]
    correction: Tensor  # a factor on its distance, likewise
    noise: Tensor  # each node's noise variance, [graphs, nodes]


class SmoothNetwork(NamedTuple):
    """Its parts are modules of the estimator itself, where stored weights look for them."""

    embed: nn.Module
    blocks: nn.ModuleList
    heads: nn.ModuleList
    schedule: Schedule

    @classmethod
    def untrained(cls, num_layers: int, channels: int) -> "SmoothNetwork":
        return cls(
            embed=perceptron(NUM_INPUTS, 2 * channels, channels),
            blocks=nn.ModuleList(Block(channels) for _ in range(num_layers)),
            heads=nn.ModuleList(nn.Linear(channels, _OUTPUTS) for _ in range(num_layers + 1)),
            schedule=Schedule(num_layers * _STEPS_PER_LAYER, trust=0.5),
        )

    def readings(
        self, z: Tensor, cost: Tensor, num_signals: Tensor, space: PairSpace
    ) -> Iterator[Reading]:
        """Before the first layer and after each, from float64 distances and their costs."""
        dtype = space.grid.dtype
        cov = covariance(z, space)
        hidden = call(self.embed, input_features(cost, cov, num_signals, space).to(dtype))
        cost = cost.to(dtype)
        cov = cov.to(dtype)
        problem = make_problem(4 * cost, space.nodes > 0)
        schedule = iter(self.schedule(problem, rough_solution(problem)))
        state = _warm_state(problem)
        reading = self._read(0, hidden, space)
        yield reading
        for layer, block in enumerate(self.blocks, 1):
            corrected = cost * reading.correction
            problem = problem._replace(half_z=2 * corrected)
            for _ in range(_STEPS_PER_LAYER):
                state = step(problem, state, next(schedule), "column_sparse")
            slack = state.degree_dual[:, :, None] + state.degree_dual[:, None] - corrected
            change = misfit(reading.expected, reading.noise, cov, space)
            views = [4 * state.w, slack, 2 * change, change * num_signals.sqrt().to(change) / 2]
            feedback = [space.pairs(torch.stack(views, 1).asinh()), reading.logit / 4]
            hidden = call(block, hidden, reading.edge, torch.cat(feedback, -1), space)
            reading = self._read(layer, hidden, space)
            yield reading

    def _read(self, layer: int, hidden: Tensor, space: PairSpace) -> Reading:
        logit, weight, correction, noise = call(self.heads[layer], hidden).split(1, -1)
        logit = 15 * (logit / 10 - 0.1).tanh()
        edge = logit.sigmoid() * space.real
        both = torch.cat([edge * positive(weight, 4.0), positive(correction / 2, 2.0)], -1)
        expected, correction = space.matrices(both).unbind(1)
        log_noise = space.sum(edge * noise) / (1 + space.sum(edge))
        return Reading(
            logit=logit,
            edge=edge,
            expected=expected,
            correction=correction,
            noise=positive(log_noise[..., 0].T - 1.5, 5.0),
        )

    @staticmethod
    def loss(probability: Tensor, expected: Tensor, truth: Tensor) -> Tensor:
        """The cross-entropy for each true edge, plus the squared error of the mean weights."""
        edges = (truth > 0).sum((-2, -1)).clamp_min(1)
        return edge_entropy(probability, truth) / edges + error_in_shape(expected, truth).square()


def _warm_state(problem: ADMMProblem) -> ADMMState:
    """Each node solved against its nearest neighbour, which saves the first several iterations."""
    nearest = problem.half_z.where(problem.pairs > 0, 2 * MAX_COST).amin(-1) / 2
    dual = (nearest + (nearest.square() + 16).sqrt()) / 4
    state = zero_state(problem)
    return state._replace(
        u=problem.nodes / dual,
        degree_dual=problem.nodes * dual,
        scalar_dual=state.scalar_dual + 0.5,
    )
