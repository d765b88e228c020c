"""Choose the edges and hidden nodes that the data support, by the length of their description."""

from typing import NamedTuple

import torch
from torch import Tensor

from .cliques import MIN_NEIGHBOURS, cliques
from .description import Prior, describe
from .likelihood import Fit, Likelihood, Quadratic

_ROUGH_GAIN = 2.0  # to rank starts, a deviance is needed to within this
_SEARCH_GAIN = 0.2  # while comparing graphs, a deviance is needed to within this
_SEARCH_STEPS = 30
_ROUNDS = 20
_REDRAWS = 2
_CLEAR = 2.0  # standard errors at which a weight counts as present
_FINALISTS = 2  # starts for a hidden node whose edges are then chosen in full
_MAX_GAIN = 50.0  # choosing the edges rarely shortens a start's description by more
_PATIENCE = 25.0  # one hidden node may pay only once another's clique is explained too


class Network(NamedTuple):
    """A fitted network, and what it takes to judge a change of it."""

    model: Likelihood
    fit: Fit
    length: float  # of the description of the network, and of the data given the network
    prior: Prior
    quadratic: Quadratic
    free: Tensor  # the parameters that are not zero
    covariance: Tensor  # of their estimates

    @property
    def weights(self) -> Tensor:
        return self.model.weights(self.fit.theta)


def search(z: Tensor, num_signals: int, num_hidden: int | None) -> tuple[Likelihood, Fit]:
    """Add hidden nodes one at a time: `num_hidden` of them, or as long as they pay."""
    model = Likelihood(z, num_signals, 0)
    tree = model.pack(_spanning_tree(z) / (z + 1 / num_signals), z.new_zeros(()))
    rewarding = Likelihood(
        z, num_signals, 0, noise_reward=(num_signals * len(z)) ** 0.5 / 2
    )  # a standard error's worth
    full = _fitted(rewarding, tree, grow=True)
    full = full and _fitted(model, full.fit.theta)
    if not full:
        raise ValueError("the signals' scales are too far apart for a likelihood; standardize them")
    best = latest = _settle(full, full)
    most = len(z) // MIN_NEIGHBOURS if num_hidden is None else num_hidden
    for hidden in range(1, most + 1):
        model = Likelihood(z, num_signals, hidden)
        starts = filter(
            None,
            (_fitted(model, theta, gain=_ROUGH_GAIN) for theta in _starts(full, latest, model)),
        )
        finalists = sorted(starts, key=_length)[:_FINALISTS]
        promising = [
            start for start in finalists if num_hidden or start.length < best.length + _MAX_GAIN
        ]
        trials = [_settle(full, start) for start in promising]
        trials = [trial for trial in trials if num_hidden or _supported(trial)]
        if not trials:
            break
        behind = latest is not best
        latest = min(trials, key=_length)
        if num_hidden or latest.length < best.length:
            best = latest
        elif behind or latest.length > best.length + _PATIENCE:
            break
    return best.model, best.fit


def _length(network: Network) -> float:
    return network.length


def _settle(full: Network, network: Network) -> Network:
    """Choose the edges for given hidden nodes, also afresh, since single changes get stuck."""
    network = _select(_prune(network))
    for _ in range(_REDRAWS):
        observed = network.model.observed
        weights = network.weights
        direct, _ = _unexplained(full, network)
        edges = weights[:observed, :observed]
        typical = edges[edges > 0].quantile(0.6) if edges.any() else 0
        redrawn = direct * (direct > typical / 2)
        if torch.equal(redrawn > 0, edges > 0):
            break
        edges.copy_(redrawn)
        fresh = _fitted(network.model, network.model.pack(weights, full.fit.theta[-1]))
        fresh = fresh and _select(_prune(fresh))
        if not fresh or not fresh.length < network.length - 1:
            break
        network = fresh
    return network


def _unexplained(full: Network, network: Network) -> tuple[Tensor, Tensor]:
    """The weights of `full` less what the hidden nodes account for, and their standard errors."""
    observed = full.model.observed
    weights = full.weights
    ties = network.weights[:observed, observed:]
    degrees = weights.sum(1)
    # A hidden node with ties a is, to the observed nodes, a clique of weights a·aᵀ / Σa.
    direct = (weights - (ties / ties.sum(0).clamp_min(1e-300)) @ ties.T).fill_diagonal_(0)
    return direct, (degrees.outer(degrees) / full.model.num_signals).sqrt()


def _fitted(
    model: Likelihood, theta: Tensor, *, grow: bool = False, gain: float = _SEARCH_GAIN
) -> Network | None:
    """None if the graph has fallen apart."""
    tol = gain / model.num_signals
    fit = model.maximise(theta, grow=grow, tol=tol, max_iter=_SEARCH_STEPS)
    if fit.deviance == torch.inf:
        return None
    quadratic = model.quadratic(fit)
    free = fit.theta.nonzero().view(-1)
    unit = (2 / model.num_signals / quadratic.diagonal[free]).sqrt()
    covariance = quadratic.inverse(free) * unit.outer(unit)
    if not (covariance.diagonal() > 0).all():
        return None
    length, prior = describe(model, fit.theta, fit.theta.index_put((free,), covariance.diagonal()))
    return Network(model, fit, fit.deviance + length, prior, quadratic, free, covariance)


def _spanning_tree(z: Tensor) -> Tensor:
    """The minimum spanning tree, which is the likeliest tree. Prim's algorithm."""
    tree = torch.zeros_like(z)
    inside = torch.arange(len(z), device=z.device) == z.sum(1).argmin()
    for _ in range(len(z) - 1):
        i, j = divmod(int(z.where(inside[:, None] & ~inside, torch.inf).argmin()), len(z))
        tree[i, j] = tree[j, i] = inside[j] = True
    return tree


def _select(network: Network) -> Network:
    """Add edges and prune again, until that no longer shortens the description."""
    for _ in range(_ROUNDS):
        grown = _with_missing_edges(network)
        grown = grown and _prune(grown)
        if not grown or not grown.length < network.length - _SEARCH_GAIN:
            break
        network = grown
    return network


def _prune(network: Network) -> Network:
    """Drop the least needed edge, again and again, in the quadratic model; then check by a fit."""
    for _ in range(_ROUNDS):
        theta = network.fit.theta
        free = network.free
        covariance = network.covariance
        value = theta[free]
        prior = network.prior.select(free)
        path = []
        kept = torch.ones_like(free, dtype=torch.bool)
        for _ in range(len(free)):
            variance = covariance.diagonal()
            worth = value * value.abs() / variance - prior.penalty(value, variance)
            least, drop = worth.where(kept, torch.inf).min(0)
            if not least < 0:
                break
            column = covariance[drop] / variance[drop]
            value = value - column * value[drop]
            covariance = covariance.addr(column, covariance[drop], alpha=-1)
            kept[drop] = False
            path.append(value.relu() * kept)
        while path:
            trial = _fitted(network.model, theta.index_put((free,), path[-1]))
            if trial and trial.length < network.length:
                network = trial
                break
            path = path[: len(path) // 2]
        if not path:
            break
    return network


def _with_missing_edges(network: Network) -> Network | None:
    """With each absent parameter that the score test calls for. None if there is none."""
    model = network.model
    theta = network.fit.theta
    quadratic = network.quadratic
    score = (quadratic.slope * quadratic.diagonal.rsqrt()).masked_fill(theta > 0, 0.0)
    absent = score.topk(min(len(score), 4 * model.nodes), largest=False).indices.sort().values
    shared = quadratic.curvature(absent, network.free)
    explained = ((shared @ quadratic.inverse(network.free)) * shared).sum(1)
    curvature = (1 - explained).clamp_min(1e-3) * quadratic.diagonal[absent]
    value = (-quadratic.slope[absent] / curvature).relu()
    variance = 2 / model.num_signals / curvature
    wanted = value.square() / variance > network.prior.select(absent).penalty(value, variance)
    wanted &= (theta[absent] == 0) & (value > 0)
    if not wanted.any():
        return None
    return _fitted(model, theta.index_put((absent[wanted],), 1e-3 * value[wanted]))


def _starts(full: Network, best: Network, model: Likelihood) -> list[Tensor]:
    """Parameters in which a new hidden node takes the place of a clique."""
    observed = model.observed
    weights = best.weights
    direct, error = _unexplained(full, best)
    starts = []
    for members in cliques((direct / error / _CLEAR).clamp(0, 1)):
        inside = members.outer(members).fill_diagonal_(False)
        level = direct[inside].relu().quantile(0.35).clamp_min(error[inside].median())
        beyond_clique = (direct - level).where(direct - level > _CLEAR * error, 0.0)
        start = torch.nn.functional.pad(weights, (0, 1, 0, 1))
        start[:observed, :observed] = beyond_clique.where(inside, weights[:observed, :observed])
        start[:observed, -1] = members * level * members.sum()
        starts.append(model.pack(start, best.fit.theta[-1]))
    return starts


def _supported(network: Network) -> bool:
    """Whether every hidden node has enough ties that stand clear of their errors."""
    theta = network.fit.theta
    model = network.model
    errors = theta.index_put((network.free,), network.covariance.diagonal().sqrt())
    clear = model.weights((theta > _CLEAR * errors).to(theta))[model.observed :]
    return bool((clear.sum(1) >= MIN_NEIGHBOURS).all())
