"""Random graphs, and signals that are smooth on them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from .._core.checks import as_tensor, check_choice, check_count, check_positive

Seed = int | np.random.Generator | None
_MAX_DRAWS = 2000


def _gaussian(
    nodes: int, rng: np.random.Generator, width: float = 0.5, cutoff: float = 0.75
) -> np.ndarray:
    points = rng.random((nodes, 2))
    weights = np.exp(-np.square(points[:, None] - points).sum(-1) / (2 * width**2))
    return weights * (weights >= cutoff)


def _erdos_renyi(nodes: int, rng: np.random.Generator, p: float = 0.2) -> np.ndarray:
    return rng.random((nodes, nodes)) < p


def _barabasi_albert(nodes: int, rng: np.random.Generator, m: int = 2) -> np.ndarray:
    return nx.to_numpy_array(nx.barabasi_albert_graph(nodes, min(m, nodes - 1), _integer(rng)))


def _preferential_attachment(nodes: int, rng: np.random.Generator) -> np.ndarray:
    return _barabasi_albert(nodes, rng, 1)


def _watts_strogatz(nodes: int, rng: np.random.Generator, k: int = 4, p: float = 0.3) -> np.ndarray:
    return nx.to_numpy_array(nx.watts_strogatz_graph(nodes, min(k, nodes), p, _integer(rng)))


def _block_model(
    nodes: int, rng: np.random.Generator, blocks: int = 3, p: float = 0.5, q: float = 0.04
) -> np.ndarray:
    block = np.arange(nodes) % blocks
    return rng.random((nodes, nodes)) < np.where(block[:, None] == block, p, q)


def _integer(rng: np.random.Generator) -> int:
    return int(rng.integers(2**32))


_GENERATORS: dict[str, Callable[..., np.ndarray]] = {
    "gaussian": _gaussian,
    "erdos_renyi": _erdos_renyi,
    "preferential_attachment": _preferential_attachment,
    "barabasi_albert": _barabasi_albert,
    "watts_strogatz": _watts_strogatz,
    "block_model": _block_model,
}

FAMILIES = tuple(_GENERATORS)
"""The paper's three families come first."""

SIGNAL_MODELS = ("laplacian", "heat", "temporal", "unequal_noise", "autoregressive")


class Sample(NamedTuple):
    """Signals on the observed nodes of a network, and the truth behind them.

    Attributes:
        x: `[nodes, signals]`.
        adjacency: The weights among the observed nodes, `[nodes, nodes]`.
        hidden_weights: The weights to the hidden nodes, hubs last, `[nodes, hidden]`.
    """

    x: Tensor
    adjacency: Tensor
    hidden_weights: Tensor


def random_graph(family: str, num_nodes: int, *, seed: Seed = None, **options: float) -> Tensor:
    """The adjacency of a random graph, drawn again until it is connected, in random node order.

    The families, with their options and defaults:

    - `gaussian`: points in the unit square, with weight exp(−d²/(2·width²)) where that reaches
      `cutoff`; `width=0.5`, `cutoff=0.75`
    - `erdos_renyi`: `p=0.2`
    - `preferential_attachment`: a tree
    - `barabasi_albert`: `m=2` edges for each new node
    - `watts_strogatz`: `k=4` neighbours, rewired with `p=0.3`
    - `block_model`: `blocks=3`, with `p=0.5` inside and `q=0.04` between
    """
    check_choice("family", family, FAMILIES)
    check_count("num_nodes", num_nodes, 2)
    rng = np.random.default_rng(seed)
    for _ in range(_MAX_DRAWS):
        upper = np.triu(_GENERATORS[family](num_nodes, rng, **options), 1).astype(float)
        weights = upper + upper.T
        if weights.any(1).all() and nx.is_connected(nx.Graph(np.argwhere(upper).tolist())):
            order = rng.permutation(num_nodes)
            return torch.from_numpy(weights[np.ix_(order, order)])
    raise ValueError(
        f"no {family} graph of {num_nodes} nodes was connected in {_MAX_DRAWS} draws; "
        "use more nodes, or options that make it denser"
    )


def smooth_signals(
    adjacency: Tensor,
    num_signals: int,
    *,
    noise: float = 0.5,
    model: str = "laplacian",
    seed: Seed = None,
) -> Tensor:
    """Gaussian signals on a graph, `[nodes, signals]`, plus white noise of deviation `noise`.

    The models:

    - `laplacian`: N(0, L⁺), as in the paper
    - `heat`: white noise, diffused for a random time
    - `temporal`: N(0, L⁺), each observation correlated with the one before
    - `unequal_noise`: N(0, L⁺), with a noise level of its own at each node
    - `autoregressive`: each node is a random part of its neighbours' mean, plus its own source
    """
    check_choice("model", model, SIGNAL_MODELS)
    check_count("num_signals", num_signals)
    check_positive("noise", noise, or_zero=True)
    rng = np.random.default_rng(seed)
    weights = as_tensor("adjacency", adjacency).detach().cpu().double()
    nodes = len(weights)
    degrees = weights.sum(1)

    def normal(*shape: int) -> Tensor:
        return torch.from_numpy(rng.standard_normal(shape))

    sources = normal(nodes, num_signals)
    errors = noise * normal(nodes, num_signals)
    laplacian = degrees.diag() - weights
    if model == "autoregressive":
        mixing = rng.uniform(0.4, 0.95) * weights / degrees.where(degrees > 0, 1.0)[:, None]
        return torch.linalg.solve(torch.ones_like(degrees).diag() - mixing, sources) + errors

    values, vectors = torch.linalg.eigh(laplacian)
    if model == "heat":
        gains = 2 * (-rng.uniform(0.4, 2.5) * values / values.mean()).exp()
    else:
        gains = torch.where(values > 1e-10 * values[-1], values.rsqrt(), 0.0)
    if model == "temporal":
        from scipy.signal import lfilter

        memory = rng.uniform(0.3, 0.9)
        sources[:, 1:] *= math.sqrt(1 - memory**2)
        sources = torch.from_numpy(lfilter([1.0], [1.0, -memory], sources.numpy()))
    if model == "unequal_noise":
        errors *= (0.5 * normal(nodes, 1)).exp()
    # The symmetric root does not depend on the signs that `eigh` gives its vectors.
    return (vectors * gains) @ vectors.T @ sources + errors


def sample(
    family: str = "gaussian",
    num_nodes: int = 24,
    *,
    num_hidden: int = 1,
    num_signals: int = 100,
    noise: float = 0.5,
    model: str = "laplacian",
    num_hubs: int = 0,
    hub_degree: int = 8,
    hub_weight: float = 5.0,
    seed: Seed = None,
    **options: float,
) -> Sample:
    """Draw a network, hide some nodes, and observe signals on the rest.

    Args:
        family, options: As in `random_graph`.
        num_nodes: The observed nodes.
        num_hidden: Further nodes of the same graph, chosen at random and hidden.
        num_signals, noise, model: As in `smooth_signals`.
        num_hubs: Hidden hubs, each tied with `hub_weight` to `hub_degree` observed nodes.
        seed: A number, or a NumPy generator to draw from.

    Example:
        >>> sample("erdos_renyi", 20, num_hidden=2, seed=0).hidden_weights.shape
        torch.Size([20, 2])
    """
    check_count("num_nodes", num_nodes, 2)
    check_count("num_hidden", num_hidden, 0)
    check_count("num_hubs", num_hubs, 0)
    check_count("hub_degree", hub_degree)
    check_positive("hub_weight", hub_weight)
    rng = np.random.default_rng(seed)
    ordinary = num_nodes + num_hidden
    weights = random_graph(family, ordinary, seed=rng, **options)
    weights = torch.nn.functional.pad(weights, (0, num_hubs, 0, num_hubs))
    for hub in range(ordinary, ordinary + num_hubs):
        tied = torch.from_numpy(rng.permutation(num_nodes)[:hub_degree])
        weights[hub, tied] = weights[tied, hub] = hub_weight
    x = smooth_signals(weights, num_signals, noise=noise, model=model, seed=rng)
    return Sample(x[:num_nodes], weights[:num_nodes, :num_nodes], weights[:num_nodes, num_nodes:])
