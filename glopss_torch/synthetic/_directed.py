"""Random directed networks, noise and mechanisms for the simulated systems.

A network is a matrix of effects: at [i, j], how strongly and with which sign node i drives node j.
"""

import numpy as np
from numpy.random import Generator

from ._draws import Array, log_uniform, network


def acyclic(rng: Generator, nodes: int) -> Array:
    """Positive effects that run from lower nodes to higher ones."""
    kind = rng.choice(4, p=[0.45, 0.25, 0.2, 0.1])
    if kind == 1:
        return _with_few_parents(rng, nodes)
    if kind == 2:
        return np.triu(with_hubs(rng, nodes), 1)
    if kind == 3:
        return _from_sources(rng, nodes)
    upper, _ = network(rng, nodes, sparse=True)
    if rng.random() < 0.6:
        return upper
    order = rng.permutation(nodes)
    return np.triu((upper + upper.T)[np.ix_(order, order)])


def cyclic(rng: Generator, nodes: int) -> Array:
    """Positive effects with loops, and some that run both ways."""
    if rng.random() < 0.25:
        return with_hubs(rng, nodes)
    upper, _ = network(rng, nodes, sparse=rng.random() < 0.75)
    forward = rng.random(upper.shape) < rng.choice([0.5, 0.5, 0.9])
    both_ways = rng.random(upper.shape) < rng.choice([0, 0, 0.15, 0.5])
    return upper * (forward | both_ways) + (upper * (~forward | both_ways)).T


def with_hubs(rng: Generator, nodes: int) -> Array:
    """The first few nodes regulate the others, and a few of them regulate most."""
    regulators = max(2, round(nodes * rng.uniform(0.08, 0.5)))
    appeal = np.arange(1, regulators + 1) ** -rng.uniform(0.3, 1.1)
    expected = nodes * rng.uniform(1.1, 2.5) * appeal / appeal.sum()
    effects = np.zeros((nodes, nodes))
    effects[:regulators] = (
        rng.random((regulators, nodes)) < (expected / nodes).clip(0, 0.7)[:, None]
    )
    np.fill_diagonal(effects, 0)
    return _weighted(rng, effects)


def _with_few_parents(rng: Generator, nodes: int) -> Array:
    """Each node follows about equally many of the nodes before it."""
    chance = rng.uniform(0.9, 2.6) / np.arange(nodes).clip(3)
    return _weighted(rng, np.triu(rng.random((nodes, nodes)) < chance, 1))


def _from_sources(rng: Generator, nodes: int) -> Array:
    """Free settings, and sensors that each respond to several of them."""
    sources = max(2, round(nodes * rng.uniform(0.25, 0.65)))
    reach = rng.lognormal(0, 0.8, (sources, 1))
    chance = rng.uniform(1.5, 4) * reach / reach.sum()
    effects = np.zeros((nodes, nodes))
    effects[:sources, sources:] = rng.random((sources, nodes - sources)) < chance
    return _weighted(rng, effects)


def _weighted(rng: Generator, joined: Array) -> Array:
    return joined * rng.lognormal(0, rng.uniform(0.1, 0.7), joined.shape)


def signed(rng: Generator, effects: Array) -> Array:
    """With no, some or half of the effects negative."""
    inhibits = rng.random(effects.shape) < rng.choice([0, 0.25, 0.5])
    return np.where(inhibits, -effects, effects)


def delays(rng: Generator, nodes: int, least: int) -> Array:
    """The steps that each effect takes, up to five."""
    most = rng.choice([1, 1, 2, 3, 4, 5])
    return rng.integers(least, most + 1, (nodes, nodes))


def shocks(rng: Generator, nodes: int, length: int) -> Array:
    """Independent values of variance 1. Half of the time, their laws are not Gaussian."""
    if rng.random() < 0.5:
        return rng.standard_normal((nodes, length))
    laws = (
        lambda: rng.uniform(-1, 1, length),
        lambda: rng.laplace(size=length),
        lambda: rng.exponential(size=length),
        lambda: rng.lognormal(0, 0.7, length),
        lambda: rng.standard_t(4, length),
        lambda: rng.integers(3, size=length) + 0.1 * rng.standard_normal(length),
        lambda: rng.standard_normal(length),
    )
    usual = rng.integers(len(laws))
    chosen = np.where(rng.random(nodes) < 0.7, usual, rng.integers(len(laws), size=nodes))
    return standardized(np.stack([laws[law]() for law in chosen]))


def bent(rng: Generator, values: Array) -> Array:
    """Standardized `values` through a random curve, which mostly rises."""
    kind = rng.choice(5, p=[0.3, 0.2, 0.2, 0.2, 0.1])
    shift = rng.normal(0, 0.7)
    if kind == 0:
        return np.tanh(log_uniform(rng, 0.7, 3) * (values + shift))
    if kind == 1:
        return np.maximum(values, shift)
    if kind == 2:
        return np.exp(rng.uniform(0.3, 1) * values.clip(-4, 4))
    if kind == 3:
        return np.square(values + 2 * abs(shift))
    return np.sin(rng.uniform(0.7, 2) * values + shift)


def standardized(x: Array) -> Array:
    """Each row with mean 0 and variance 1. A constant row becomes zero."""
    centred = x - x.mean(-1, keepdims=True)
    return centred / (centred.std(-1, keepdims=True) + 1e-12)
