"""Processes whose links have a direction, a sign or a delay.

Each takes a generator, a number of nodes and a number of observations. It returns the signals,
`[nodes, observations]`, and the effects: at [i, j], how node i drives node j.
"""

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from ._directed import acyclic, bent, cyclic, delays, shocks, signed, standardized, with_hubs
from ._draws import Array, distances, log_uniform, neighbours, network, places, series, spread

_SETTLING = 40  # steps before the first observation


def lagged(rng: Generator, nodes: int, length: int) -> tuple[Array, Array]:
    """A vector autoregression with feedback, lags of 1 to 5, and both signs."""
    effects = signed(rng, cyclic(rng, nodes))
    memory = rng.choice([0, 0.4, 0.8]) * rng.uniform(0.4, 1, nodes)
    incoming = np.abs(effects).sum(0)
    # A node's memory and its incoming effects sum to less than 1, which keeps the process stable.
    room = rng.uniform(0.5, 0.98) * (1 - memory)
    effects = effects * room / np.maximum(incoming, np.median(incoming) + 1e-9)
    lags = delays(rng, nodes, least=1)
    oldest_first = [effects * (lags == lag) for lag in range(5, 0, -1)]
    oldest_first[-1] += np.diag(memory)
    transition = np.concatenate(oldest_first)
    x = shocks(rng, nodes, length + _SETTLING).T.copy()
    for time in range(5, len(x)):
        x[time] += x[time - 5 : time].ravel() @ transition
    return x[_SETTLING:].T, effects


def cascade(rng: Generator, nodes: int, length: int) -> tuple[Array, Array]:
    """Each node follows its parents after a dead time, as the stages of a plant do."""
    effects = signed(rng, acyclic(rng, nodes))
    lags = delays(rng, nodes, least=rng.integers(2))
    strength = log_uniform(rng, 0.25, 2.5)
    inertia = rng.choice([0, 0.5, 0.9, 0.98]) * rng.random(nodes) ** 0.3
    is_curved = rng.random() < 0.2
    x = shocks(rng, nodes, length + _SETTLING)
    for node in range(nodes):
        for parent in effects[:, node].nonzero()[0]:
            response = standardized(bent(rng, x[parent])) if is_curved else x[parent]
            x[node] += strength * effects[parent, node] * np.roll(response, lags[parent, node])
        x[node] = standardized(lfilter([1.0], [1.0, -inertia[node]], x[node]))
    return x[:, _SETTLING:], effects


def structural(rng: Generator, nodes: int, length: int) -> tuple[Array, Array]:
    """Structural equations on independent rows, with curves, products and non-Gaussian noise."""
    effects = signed(rng, acyclic(rng, nodes))
    curved_share = rng.choice([0, 0, 0.3, 1])
    noise = log_uniform(rng, 0.12, 2) * spread(rng, nodes, 0.8)
    x = noise * shocks(rng, nodes, length)
    for node in range(nodes):
        parents = effects[:, node].nonzero()[0]
        for parent in parents:
            response = x[parent]
            if rng.random() < curved_share:
                response = standardized(bent(rng, response))
            if rng.random() < curved_share / 3:  # another parent gates it
                response = response * (1 + np.tanh(x[rng.choice(parents)]))
            x[node] += effects[parent, node] * response
        x[node] = standardized(x[node])
    return x, effects


def hubs(rng: Generator, nodes: int, length: int) -> tuple[Array, Array]:
    """A few regulators drive many nodes, and their readings show their activity only in part."""
    effects = signed(rng, np.triu(with_hubs(rng, nodes), 1))
    strength = log_uniform(rng, 0.5, 3)
    activity = series(rng, nodes, length, rng.choice([0, 0, 2]))
    for node in range(nodes):
        activity[node] = standardized(activity[node] + strength * effects[:, node] @ activity)
    unseen = rng.uniform(0, 1) * effects.any(1)[:, None] * rng.standard_normal(activity.shape)
    return activity + unseen, effects


def flow(rng: Generator, nodes: int, length: int) -> tuple[Array, Array]:
    """Water, or waiting time, gathers down a tree. Bursts arrive at neighbouring nodes together."""
    effects = np.zeros((nodes, nodes))
    reach = log_uniform(rng, 1, nodes / 2)
    for node in range(nodes - 1):
        for _ in range(1 + (rng.random() < 0.1)):
            below = min(node + 1 + int(rng.exponential(reach)), nodes - 1)
            effects[node, below] = rng.uniform(0.4, 1)
    rain = rng.standard_normal((nodes, length))
    for _ in range(rng.integers(4)):
        rain = standardized(rain + (effects + effects.T) @ rain)
    rain += rng.uniform(0, 1.5) * rng.standard_normal(length)
    x = spread(rng, nodes, 1) * np.exp(rng.uniform(0.4, 1.6) * standardized(rain))
    x = lfilter([1.0], [1.0, -rng.choice([0, 0, 0.5, 0.9])], x)
    lags = delays(rng, nodes, least=0) * (rng.random() < 0.4)
    combine = np.maximum if rng.random() < 0.3 else np.add
    for node, below in np.argwhere(effects):
        x[below] = combine(x[below], effects[node, below] * np.roll(x[node], lags[node, below]))
    return standardized(x * rng.lognormal(0, log_uniform(rng, 0.02, 0.5), x.shape)), effects


def oscillators(rng: Generator, nodes: int, length: int) -> tuple[Array, Array]:
    """Kuramoto's oscillators, which pull at one another's phases."""
    effects = cyclic(rng, nodes)
    effects *= log_uniform(rng, 0.04, 0.4) / (effects.sum(0).mean() + 1e-9)
    pace = log_uniform(rng, 0.15, 1) * spread(rng, nodes, 0.5).T
    phases = pace + log_uniform(rng, 0.05, 0.4) * rng.standard_normal((length + _SETTLING, nodes))
    phases[0] = rng.uniform(0, 2 * np.pi, nodes)
    for time in range(1, len(phases)):
        before = np.exp(1j * phases[time - 1])
        phases[time] += phases[time - 1] + ((before @ effects) * before.conj()).imag
    return np.sin(phases[_SETTLING:].T), effects


def chaotic(rng: Generator, nodes: int, length: int) -> tuple[Array, Array]:
    """Smooth, non-linear dynamics, in which the effect of one parent depends on another."""
    effects = signed(rng, cyclic(rng, nodes))
    effects *= log_uniform(rng, 1.5, 6) / np.sqrt(np.square(effects).sum(0) + 0.1)
    gate = (np.abs(effects) * rng.random(effects.shape)).argmax(0)
    gating = rng.choice([0, 0.5, 1.5]) * effects.any(0)
    step = log_uniform(rng, 0.05, 0.4)
    noise = log_uniform(rng, 0.05, 1) * step**0.5
    x = noise * rng.standard_normal((length + _SETTLING, nodes))
    x[0] = rng.standard_normal(nodes)
    for time in range(1, len(x)):
        rates = np.tanh(x[time - 1])
        drive = (rates @ effects) * (1 + gating * rates[gate])
        x[time] += x[time - 1] + step * (drive - x[time - 1])
    return x[_SETTLING:].T, effects


def epidemic(rng: Generator, nodes: int, length: int) -> tuple[Array, Array]:
    """Counts of cases, which breed more at home and, through travel, next door."""
    if rng.random() < 0.7:
        upper = neighbours(rng, distances(places(rng, nodes))).astype(float)
    else:
        upper, _ = network(rng, nodes, sparse=False)
    contacts = upper + upper.T
    travel = log_uniform(rng, 0.05, 0.5)
    mixing = (1 - travel) * np.eye(nodes) + travel * contacts / (contacts.sum(0) + 1e-9)
    people = log_uniform(rng, 300, 1e5) * spread(rng, nodes, 1)[:, 0]
    time = np.arange(length + _SETTLING)[:, None]
    season = rng.uniform(0, 0.4) * np.sin(2 * np.pi * time / rng.uniform(15, 60))
    luck = log_uniform(rng, 0.05, 0.4) * rng.standard_normal((len(time), nodes))
    reproduction = rng.uniform(1, 1.6) * np.exp(season + luck)
    waning = log_uniform(rng, 0.005, 0.1)
    cases = np.zeros((len(time), nodes))
    susceptible = np.ones(nodes)
    for week in range(1, len(cases)):
        pressure = reproduction[week] * ((cases[week - 1] / people) @ mixing) + 2e-4
        cases[week] = rng.poisson(people * susceptible * pressure.clip(0, 0.5))
        susceptible = (susceptible + waning * (1 - susceptible) - cases[week] / people).clip(0, 1)
    return cases[_SETTLING:].T, contacts


def seasonal(rng: Generator, nodes: int, length: int) -> tuple[Array, Array]:
    """No graph: unrelated nodes under a shared season or a shared factor."""
    x = series(rng, nodes, length, rng.choice([0, log_uniform(rng, 0.4, 30)]))
    sizes = log_uniform(rng, 0.4, 4) * spread(rng, nodes, 0.6)
    if rng.random() < 0.35:
        shared = series(rng, 1, length, rng.choice([0, log_uniform(rng, 1, length)]))
    else:
        phases = rng.choice([0, 0.3, 3]) * rng.standard_normal((nodes, 1)) + rng.uniform(0, 7)
        shared = np.sin(2 * np.pi * np.arange(length) / log_uniform(rng, 4, length + 4) + phases)
    return x + sizes * shared, np.zeros((nodes, nodes))
