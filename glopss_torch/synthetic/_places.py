"""Processes on a map, whose links are weak beside what all places share.

Each takes a generator, a number of nodes and a number of observations. It returns the signals,
`[nodes, observations]`, and the effects. Every link is positive, and runs both ways.
"""

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from ._directed import standardized
from ._draws import Array, distances, log_uniform, neighbours, places, series, spread, strongest

_SETTLING = 30  # steps before the first observation


def endemic(rng: Generator, nodes: int, length: int) -> tuple[Array, Array]:
    """Reported cases of a seasonal disease. Neighbours pass it on, and their waves are alike."""
    upper = neighbours(rng, distances(places(rng, nodes)))
    contacts = (upper | upper.T).astype(float)
    from_neighbours = contacts / (contacts.sum(1, keepdims=True) + 1e-9)
    steps = length + _SETTLING

    period = log_uniform(rng, 20, 80)
    season = rng.uniform(0.3, 2) * np.sin(2 * np.pi * np.arange(steps) / period + rng.uniform(0, 7))
    national = rng.uniform(0.1, 0.8) * series(rng, 1, steps, log_uniform(rng, 2, period))
    local = series(rng, nodes, steps, log_uniform(rng, 1, period / 2))
    regional = local + log_uniform(rng, 0.1, 1.5) * from_neighbours @ local
    background = np.exp(season + national + log_uniform(rng, 0.15, 0.8) * standardized(regional))

    people = log_uniform(rng, 0.3, 100) * spread(rng, nodes, 1)[:, 0]
    at_home = rng.uniform(0.1, 0.7)
    next_door = (1 - at_home) * log_uniform(rng, 0.05, 0.6)
    steadiness = log_uniform(rng, 1.5, 40)  # the lower it is, the more the counts overdisperse
    cases = np.zeros((steps, nodes))
    for week in range(1, steps):
        rates = cases[week - 1] / people
        expected = background[:, week] + at_home * rates + next_door * from_neighbours @ rates
        luck = rng.gamma(steadiness, 1 / steadiness, nodes)
        cases[week] = rng.poisson(people * expected * luck)
    reporting = rng.lognormal(0, rng.choice([0, 0.1, 0.4]), (steps, 1))  # holidays, for all places
    return np.round(cases * reporting)[_SETTLING:].T, contacts


def congestion(rng: Generator, nodes: int, length: int) -> tuple[Array, Array]:
    """Speeds along roads. Jams come with the rush hour, and reach the sensors that are near."""
    roads = 2 + rng.integers(1 + nodes // 12)
    road = rng.integers(roads, size=nodes)
    starts, ends = rng.random((2, roads, 2))[:, road]
    points = starts + rng.random((nodes, 1)) * (ends - starts)
    change_of_road = log_uniform(rng, 0.005, 0.2) * (road != road[:, None])
    apart = distances(points) + change_of_road
    upper = strongest(-apart, rng.uniform(3, 14))
    radius = apart[upper].max()

    reach = np.exp(-apart / (radius * log_uniform(rng, 0.2, 1.5)))
    reach *= np.where(road == road[:, None], 1, rng.uniform(0.1, 1))
    incidents = spread(rng, nodes, 1) * series(rng, nodes, length, log_uniform(rng, 1, 20))
    day = 2 * np.pi * np.arange(length) / log_uniform(rng, 20, 300)
    peak_time = rng.choice([0, np.pi * 0.8], roads)[road, None] + rng.normal(0, 0.15, (nodes, 1))
    rush = standardized(np.exp(rng.uniform(1, 5) * np.cos(day - peak_time)))
    load = standardized(reach @ incidents) + rng.uniform(0.3, 2) * spread(rng, nodes, 0.6) * rush
    capacity = rng.normal(rng.uniform(0, 1.5), 0.6, (nodes, 1))
    speeds = -np.tanh(log_uniform(rng, 0.4, 2) * (load - capacity))
    jitter = log_uniform(rng, 0.03, 0.3) * spread(rng, nodes, 0.5)
    return speeds + jitter * rng.standard_normal(speeds.shape), (upper | upper.T).astype(float)


def exchange(rng: Generator, nodes: int, length: int) -> tuple[Array, Array]:
    """Places of unequal size that trade or travel. Trouble at one reaches its busiest partners."""
    apart = distances(places(rng, nodes))
    sizes = rng.lognormal(0, rng.uniform(0.3, 1.2), nodes)
    chance = np.triu(rng.normal(0, 0.5, apart.shape), 1)
    traffic = np.outer(sizes, sizes) * (apart + 0.05) ** -rng.uniform(0.5, 2.5)
    traffic *= np.exp(chance + chance.T) * (1 - np.eye(nodes))
    upper = strongest(traffic, rng.uniform(3, 12))

    weather = np.exp(-apart / log_uniform(rng, 0.01, 0.2)) @ rng.standard_normal((nodes, length))
    trouble = standardized(np.exp(rng.uniform(0.2, 1.2) * standardized(weather)))
    passed_on = log_uniform(rng, 0.3, 0.9) * traffic / traffic.sum(1, keepdims=True)
    x = np.linalg.solve(np.eye(nodes) - passed_on, trouble)
    x = lfilter([1.0], [1.0, -rng.choice([0, 0.3, 0.8])], x)
    small_samples = rng.uniform(0.1, 0.8) * sizes[:, None] ** -0.5 * rng.standard_normal(x.shape)
    return standardized(x) + small_samples, (upper | upper.T).astype(float)
