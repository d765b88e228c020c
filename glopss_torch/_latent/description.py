"""How long a network takes to describe, in units of deviance: −2 log of its prior probability.

BIC gives every edge one penalty. A true clique is then always cheaper as a hidden node, and graphs
with geometry are full of true cliques. So the penalty here is learned from the graph itself. An
edge costs less if its ends share neighbours, and if its weight is like the others, to the extent
that the rest of the graph bears this out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from .likelihood import Likelihood

# An edge is described knowing some of the others: between none, and all as in the regression.
_KNOWN = 0.45
_SPREADS = (
    0.1,
    0.15,
    0.22,
    0.33,
    0.5,
    0.75,
    1.1,
    1.7,
    2.5,
)  # of log weights; the best is taken
_TIE_SPREAD = 0.5  # likewise, among one hidden node's ties
# A hidden node costs this over its ties beyond three. The fewer they are, the more often a clique
# looks like one by chance.
_HIDDEN_NODE = 14.0
_RIDGE = 0.05
_NEWTON_STEPS = 5


class Prior(NamedTuple):
    """For each parameter: the penalty of its presence, and the log-normal law of its value."""

    presence: Tensor
    mean: Tensor
    variance: Tensor

    def select(self, chosen: Tensor) -> "Prior":
        return Prior(*(part[chosen] for part in self))

    def penalty(self, value: Tensor, variance: Tensor) -> Tensor:
        """Of parameters that are estimated as `value`, with that `variance`."""
        value = value.clamp_min(1e-30)
        log_variance = variance / value.square()
        return self.presence + _value_length(value.log() - self.mean, log_variance, self.variance)


def describe(model: Likelihood, theta: Tensor, variance: Tensor) -> tuple[float, Prior]:
    """The length of the description of `theta`, whose estimates have that `variance`."""
    observed = model.observed
    present = theta > 0
    owner = torch.cat([(model.j - observed + 1).clamp_min(0), model.j.new_full((1,), -1)])
    direct = owner == 0
    length, logits = _describe_edges(model, theta, direct)
    noise = math.log(max(model.num_signals, 3))
    presence = torch.full_like(theta, 2.0).index_put((direct,), (-2 * logits).relu())
    presence[-1] = noise
    if present[-1]:
        length += noise

    mean = torch.zeros_like(theta)
    spread = torch.ones_like(theta)
    mean[-1] = theta[-1].clamp_min(0.1).log()
    for group in range(1 + model.nodes - observed):
        members = owner == group
        value = theta[members & present]
        log_variance = variance[members & present]
        log_variance = log_variance / value.square()
        spreads = theta.new_tensor([_TIE_SPREAD] if group else _SPREADS).square()[:, None]
        precision = 1 / (spreads + log_variance)
        means = (precision * value.log()).sum(1, keepdim=True) / precision.sum(
            1, keepdim=True
        ).clamp_min(1e-30)
        least, best = _value_length(value.log() - means, log_variance, spreads).sum(1).min(0)
        mean[members] = means[best]
        spread[members] = spreads[best]
        length += float(least)
        if group:
            length += _HIDDEN_NODE / max(len(value) - 3, 1)
            length += 2 * math.log(math.comb(observed, len(value)))
    return length, Prior(presence, mean, spread)


def _value_length(deviation: Tensor, log_variance: Tensor, variance: Tensor) -> Tensor:
    """Laplace's approximation, for a logarithm whose estimate has that variance."""
    return (variance / log_variance).log1p() + deviation.square() / (variance + log_variance)


def _describe_edges(model: Likelihood, theta: Tensor, direct: Tensor) -> tuple[float, Tensor]:
    """The length of saying which observed pairs are edges, and each pair's log-odds."""
    edges = model.weights(theta)[: model.observed, : model.observed].sign()
    degrees = edges.sum(1)
    overlap = 2 * edges @ edges / (degrees[:, None] + degrees - 2 * edges + 2)
    overlap = overlap[model.i[direct[:-1]], model.j[direct[:-1]]]
    is_edge = theta[direct].sign()

    # A logistic regression of edges on the fraction of neighbours that their ends share.
    inputs = torch.stack([torch.ones_like(overlap), overlap - overlap.mean()], 1)
    blind = ((is_edge.sum() + 0.5) / (len(is_edge) + 1)).logit()
    fitted = torch.stack([blind, 0 * blind])
    ridge = inputs.new_full((2,), _RIDGE).diag()
    for _ in range(_NEWTON_STEPS):
        chance = (inputs @ fitted).sigmoid()
        curvature = inputs.T * (chance * (1 - chance)).clamp_min(0.02) @ inputs + ridge
        fitted = fitted + torch.linalg.solve(
            curvature, (is_edge - chance) @ inputs - ridge @ fitted
        )
    logits = inputs @ fitted
    informed, uninformed = (
        float(binary_cross_entropy_with_logits(odds, is_edge, reduction="sum"))
        for odds in (logits, blind.expand_as(logits))
    )
    return 2 * (_KNOWN * informed + (1 - _KNOWN) * uninformed), logits
