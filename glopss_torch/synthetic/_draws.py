"""Random numbers, series, places and networks for the simulated tables."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from .._core.checks import check_choice, check_count

Array = np.ndarray


def check_request(model: str, models: Sequence[str], num_nodes: int, num_signals: int) -> None:
    """Refuse a model that is not among the `models`, or a table too small to simulate."""
    check_choice("model", model, models)
    check_count("num_nodes", num_nodes, 4)
    check_count("num_signals", num_signals, 4)


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """A number between them, uniform in its logarithm."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def spread(rng: Generator, count: int, most: float) -> Array:
    """Log-normal factors, `[count, 1]`, whose logarithms have a deviation of up to `most`."""
    return rng.lognormal(0, rng.uniform(0, most), (count, 1))


def unit(x: Array) -> Array:
    """Centred, with a typical row of variance 1."""
    x = x - x.mean(1, keepdims=True)
    return x / (np.median(x.std(1)) or 1)


def series(rng: Generator, count: int, length: int, memory: float) -> Array:
    """Independent stationary series that forget in about `memory` steps."""
    from scipy.signal import lfilter

    x = rng.standard_normal((count, length))
    if memory < 0.2:
        return x
    kept = math.exp(-1 / memory)
    x[:, 1:] *= math.sqrt(1 - kept**2)
    x = lfilter([1.0], [1.0, -kept], x)
    if rng.random() < 0.25:  # smooth from step to step too, as a filtered measurement is
        kept = math.exp(-1 / min(memory, log_uniform(rng, 0.5, 5)))
        x = lfilter([1 - kept], [1.0, -kept], x, zi=kept * x[:, :1])[0]
    return unit(x)


def places(rng: Generator, nodes: int) -> Array:
    """Points in the plane: scattered, evenly spaced, in clusters, or along roads."""
    kind = rng.choice(4, p=[0.35, 0.3, 0.23, 0.12])
    points = rng.random((nodes, 2))
    if kind == 1:
        side = math.ceil(math.sqrt(1.15 * nodes))
        cells = np.stack(np.divmod(rng.permutation(side**2)[:nodes], side), 1)
        return (cells + rng.uniform(0.1, 1) * points) / side
    if kind == 2:
        centres = rng.random((max(2, round(nodes / rng.uniform(4, 15))), 2))
        offsets = rng.normal(0, log_uniform(rng, 0.015, 0.1), (nodes, 2))
        near = centres[rng.integers(len(centres), size=nodes)] + offsets
        points = np.where(rng.random((nodes, 1)) < rng.uniform(0.4, 1), near, points)
    if kind == 3:
        ends = rng.random((2, 2 + nodes // 25, 2))[:, rng.integers(2 + nodes // 25, size=nodes)]
        points = ends[0] + points[:, :1] * (ends[1] - ends[0]) + rng.normal(0, 0.005, (nodes, 2))
    return points * [1, rng.uniform(0.4, 1)]


def distances(points: Array) -> Array:
    """`[points, points]`, from `[points, dimensions]`."""
    return np.sqrt(np.square(points[:, None] - points).sum(-1))


def strongest(scores: Array, degree: float) -> Array:
    """The pairs of the highest scores, as many as give that mean degree."""
    values = np.sort(scores[np.triu_indices(len(scores), 1)])
    count = min(max(round(degree * len(scores) / 2), 1), max(len(values) // 2, 1))
    return np.triu(scores >= values[-count], 1)


def neighbours(rng: Generator, apart: Array) -> Array:
    """A map's graph: each place's few nearest, its region's borders, or all within a radius."""
    nodes = len(apart)
    kind = rng.choice(3, p=[0.55, 0.3, 0.15])
    if kind == 0:
        count = min(int(rng.choice([2, 3, 4, 5, 6], p=[0.05, 0.2, 0.45, 0.2, 0.1])), nodes // 2)
        joined = apart <= np.sort(apart, 1)[:, count, None]
    elif kind == 1:  # no third place lies between the two, by Gabriel's rule or a looser one
        powers = apart ** rng.uniform(1.3, 2)
        joined = powers <= np.stack([(row + powers).min(1) for row in powers]) * (1 + 1e-9)
    else:
        joined = strongest(-apart, rng.uniform(4, 13))
    return np.triu(joined | joined.T, 1)


def network(rng: Generator, nodes: int, sparse: bool) -> tuple[Array, Array]:
    """The upper triangle of a graph with random weights, and each node's size."""
    kind = rng.choice(
        6, p=[0.05, 0.05, 0.25, 0.3, 0.25, 0.1] if sparse else [0.45, 0.17, 0.1, 0.08, 0.1, 0.1]
    )
    degree = log_uniform(rng, 1.8, 4.5) if sparse else log_uniform(rng, 2.5, 10)
    sizes = np.ones(nodes)
    chance = rng.gumbel(size=(nodes, nodes))
    order = np.arange(nodes)
    if kind == 0:
        joined = neighbours(rng, distances(places(rng, nodes)))
    elif kind == 1:  # traffic, which grows with the sizes of two places and falls with distance
        sizes = rng.lognormal(0, rng.uniform(0.4, 1.2), nodes)
        apart = distances(places(rng, nodes))
        scores = np.log(np.outer(sizes, sizes)) - rng.uniform(0.5, 3) * np.log(apart + 0.02)
        joined = strongest(scores + 0.3 * chance, 1.5 * degree)
    elif kind == 2:  # at random, with or without hubs
        appeal = rng.normal(0, rng.uniform(0, 1), nodes)
        joined = strongest(chance + appeal + appeal[:, None], degree)
    elif kind == 3:  # a tree, from a chain to a star
        parents = order[1:] - 1 - (order[1:] * rng.random(nodes - 1) ** log_uniform(rng, 0.5, 8))
        joined = np.zeros((nodes, nodes), bool)
        joined[np.ceil(parents).astype(int).clip(0), order[1:]] = True
    elif kind == 4:  # a ring with short cuts
        apart = np.abs(order[:, None] - order)
        scores = -np.minimum(apart, nodes - apart) + 0.1 * chance
        joined = strongest(
            np.where(rng.random(apart.shape) < rng.uniform(0, 1) / nodes, 1, scores), degree
        )
    else:
        block = order // rng.integers(4, 13)
        joined = strongest(chance + rng.uniform(2, 5) * (block == block[:, None]), degree)
    return joined * rng.lognormal(0, rng.uniform(0.1, 0.7), joined.shape), sizes
