"""Decide which edges and which hidden nodes the data support, by BIC."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .likelihood import Fit, Likelihood

_SEARCH_GAIN = 0.05  # while comparing graphs, a deviance is needed to within this
_SEARCH_STEPS = 30
_MIN_NEIGHBOURS = 4  # a hidden node with fewer cannot be told from direct edges
_STARTS = 4
_ROUNDS = 20


class Network(NamedTuple):
    model: Likelihood
    fit: Fit

    @property
    def weights(self) -> Tensor:
        return self.model.weights(self.fit.theta)

    @property
    def price(self) -> float:
        """Of one parameter, in deviance."""
        return math.log(max(self.model.num_signals, 3))

    @property
    def bic(self) -> float:
        return self.fit.deviance + self.price * int(self.fit.theta.count_nonzero())

    def refit(self, theta: Tensor, *, grow: bool = False) -> "Network":
        tol = _SEARCH_GAIN / self.model.num_signals
        fit = self.model.maximise(theta, grow=grow, tol=tol, max_iter=_SEARCH_STEPS)
        return Network(self.model, fit)


def search(z: Tensor, num_signals: int, num_hidden: int | None, most_hidden: int) -> Network:
    """Add hidden nodes one at a time: `num_hidden` of them, or as long as they pay."""
    model = Likelihood(z, num_signals, 0)
    theta = model.pack(_spanning_tree(z) / (z + 1 / num_signals), z.new_zeros(()))
    full = Network(model, model.evaluate(theta)).refit(theta, grow=True)
    best = _select(full)
    for hidden in range(1, 1 + (most_hidden if num_hidden is None else num_hidden)):
        model = Likelihood(z, num_signals, hidden)
        starts = _starts(full, best, model)
        trials = [_select(Network(model, best.fit).refit(theta)) for theta in starts]
        if num_hidden is None:
            trials = [trial for trial in trials if _supported(trial)]
            trials = [trial for trial in trials if _length(trial) < _length(best)]
        if not trials:
            break
        best = min(trials, key=_length)
    return best


def _spanning_tree(z: Tensor) -> Tensor:
    """The minimum spanning tree, which is the likeliest tree. Prim's algorithm."""
    tree, inside = torch.zeros_like(z), torch.arange(len(z), device=z.device) == z.sum(1).argmin()
    for _ in range(len(z) - 1):
        i, j = divmod(int(z.where(inside[:, None] & ~inside, torch.inf).argmin()), len(z))
        tree[i, j] = tree[j, i] = inside[j] = True
    return tree


def _select(network: Network) -> Network:
    """Drop and add edges until neither lowers BIC."""
    if network.fit.deviance == torch.inf:
        return network
    network = _prune(network)
    for _ in range(_ROUNDS):
        if (theta := _with_missing_edges(network)) is None:
            break
        trial = _prune(network.refit(theta))
        if not trial.bic < network.bic - _SEARCH_GAIN:
            break
        network = trial
    return network


def _prune(network: Network) -> Network:
    """Drop the least needed edge, again and again, in the quadratic model; then check by a fit."""
    for _ in range(_ROUNDS):
        theta, model = network.fit.theta, network.model.quadratic(network.fit)
        free = theta.nonzero().view(-1)
        unit = model.diagonal[free].rsqrt()
        value, covariance = theta[free] / unit, model.covariance(free)
        limit, path = 2 * network.price / network.model.num_signals, []
        kept = torch.ones_like(free, dtype=torch.bool)
        for _ in range(len(free)):
            wald = (value * value.abs() / covariance.diagonal()).where(kept, torch.inf)
            least, drop = (part.item() for part in wald.min(0))
            if not least < limit:
                break
            column = covariance[int(drop)] / covariance[int(drop), int(drop)]
            value = value - column * value[int(drop)]
            covariance = covariance.addr(column, covariance[int(drop)], alpha=-1)
            kept[int(drop)] = False
            path.append(value * kept)
        while path:
            trial = network.refit(theta.index_put((free,), path[-1].relu() * unit))
            if trial.bic < network.bic:
                break
            path = path[: len(path) // 2]
        if not path:
            break
        network = trial
    return network


def _with_missing_edges(network: Network) -> Tensor | None:
    """The parameters with a start on each absent one that the score test calls for."""
    theta, model = network.fit.theta, network.model.quadratic(network.fit)
    wish = (model.slope * model.diagonal.rsqrt()).masked_fill(theta > 0, 0.0)
    absent = wish.topk(min(len(wish), 4 * network.model.nodes), largest=False).indices.sort().values
    free = theta.nonzero().view(-1)
    shared = model.curvature(absent, free)
    own = (1 - ((shared @ model.covariance(free)) * shared).sum(1)).clamp_min(1e-3)
    gain = wish[absent].clamp_max(0).square() / own * network.model.num_signals / 2
    chosen = absent[gain > network.price]
    start = 1e-3 * model.diagonal[chosen].rsqrt()
    return theta.index_put((chosen,), start) if len(chosen) else None


def _starts(full: Network, best: Network, model: Likelihood) -> list[Tensor]:
    """Parameters in which a new hidden node takes the place of a clique."""
    observed, weights = model.observed, best.weights
    ties = weights[:observed, observed:]
    # A hidden node with ties a is, to the observed nodes, a clique of weights a·aᵀ / Σa.
    direct = (full.weights - (ties / ties.sum(0).clamp_min(1e-300)) @ ties.T).fill_diagonal_(0)
    degrees = full.weights.sum(1)
    error = (degrees.outer(degrees) / model.num_signals).sqrt()
    starts = []
    for members in _cliques((direct / error).clamp(-1, 3).sub(1.25).fill_diagonal_(0)):
        inside = members.outer(members).fill_diagonal_(False)
        level = direct[inside].relu().quantile(0.35).clamp_min(error[inside].median())
        rest = (direct - level).where(direct - level > 2 * error, 0.0)
        start = torch.nn.functional.pad(weights, (0, 1, 0, 1))
        start[:observed, :observed] = rest.where(inside, weights[:observed, :observed])
        start[:observed, -1] = members * level * members.sum()
        starts.append(model.pack(start, best.fit.theta[-1]))
    return starts


def _cliques(evidence: Tensor) -> Tensor:
    """The sets of nodes whose pairs have the most `evidence`, by local search from every node."""
    members = torch.eye(len(evidence), dtype=evidence.dtype, device=evidence.device)
    members = torch.cat(
        [
            members.scatter(1, rank[:, None], 1.0)
            for rank in evidence.topk(min(3, len(evidence))).indices.T
        ]
    )
    for _ in range(len(evidence)):
        size = members.sum(1, keepdim=True)
        gain = (members @ evidence + 1e-3 * (members @ evidence @ evidence)) * (1 - 2 * members)
        best, node = gain.masked_fill((members > 0) & (size <= _MIN_NEIGHBOURS), -torch.inf).max(
            1, keepdim=True
        )
        moves = ((best > 0) | (size < _MIN_NEIGHBOURS)) & best.isfinite()
        if not moves.any():
            break
        members = members.scatter(1, node, (members.gather(1, node) - moves.to(members)).abs())
    members = members.unique(dim=0)
    score = ((members @ evidence) * members).sum(1)
    return members[score.topk(min(_STARTS, len(score))).indices] > 0


def _supported(network: Network) -> bool:
    ties = network.weights[network.model.observed :]
    return bool((ties.count_nonzero(1) >= _MIN_NEIGHBOURS).all())


def _length(network: Network) -> float:
    return network.bic
