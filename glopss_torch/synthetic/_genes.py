"""Gene regulation, under the three designs in which it is measured.

A gene's expression relaxes towards a sigmoid of its regulators' expression. The functions return
what those of `_processes` do.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from ._directed import cyclic, signed, with_hubs
from ._draws import Array, log_uniform


class _Circuit(NamedTuple):
    effects: Array
    basal: Array  # each gene's input when all its regulators are at half
    noise: float


def knockouts(rng: Generator, nodes: int, length: int) -> tuple[Array, Array]:
    """Steady states. Each observation silences one gene, or nudges all of them."""
    circuit = _circuit(rng, nodes)
    capacity = np.ones((length, nodes))
    silenced = rng.permutation(np.arange(length) % nodes)
    is_knockout = rng.random(length) < rng.choice([0.2, 0.5, 1])
    rows = is_knockout.nonzero()[0]
    capacity[rows, silenced[rows]] = rng.choice([0, rng.choice([0, 0.5])], len(rows))
    nudges = rng.choice([0, 0.2, 1]) * rng.standard_normal(capacity.shape) * ~is_knockout[:, None]
    state = np.full((length, nodes), 0.5)
    for _ in range(12):
        state = _advance(rng, circuit, state, nudges, step=0.6) * capacity**0.6
    return _measured(rng, state * (capacity > 0)), circuit.effects


def short_runs(rng: Generator, nodes: int, length: int) -> tuple[Array, Array]:
    """Several short time courses joined end to end. Each begins by pushing some of the genes."""
    circuit = _circuit(rng, nodes)
    steps = int(rng.integers(6, 30))
    runs = -(-length // steps)
    pushed = rng.random((runs, nodes)) < rng.uniform(0.1, 0.6)
    pushes = rng.uniform(0.5, 3) * pushed * rng.standard_normal((runs, nodes))
    state = np.full((runs, nodes), 0.5)
    for _ in range(10):
        state = _advance(rng, circuit, state, 0.0, step=0.6)
    step = log_uniform(rng, 0.1, 0.5)
    released = steps * rng.choice([0.5, 1])
    course = []
    for time in range(steps):
        course.append(state)
        for _ in range(2):
            state = _advance(rng, circuit, state, pushes * (time < released), step)
    return _measured(rng, np.stack(course, 1).reshape(-1, nodes)[:length]), circuit.effects


def single_cells(rng: Generator, nodes: int, length: int) -> tuple[Array, Array]:
    """Cells that leave one state by chance, each caught at its own time, with dropout."""
    circuit = _circuit(rng, nodes)._replace(noise=log_uniform(rng, 0.08, 0.3))
    caught = rng.integers(1, 20, (length, 1))
    state = np.tile(rng.random(nodes), (length, 1))
    for time in range(20):
        state = np.where(time < caught, _advance(rng, circuit, state, 0.0, step=0.4), state)
    x = _measured(rng, state)
    dropout = rng.choice([0, 0.3, 0.7]) * np.exp(-2 * x.clip(0))
    return x * (rng.random(x.shape) > dropout), circuit.effects


def _circuit(rng: Generator, nodes: int) -> _Circuit:
    draw = with_hubs if rng.random() < 0.6 else cyclic
    effects = signed(rng, draw(rng, nodes))
    effects *= log_uniform(rng, 2, 9) / np.sqrt(np.square(effects).sum(0) + 0.1)
    return _Circuit(effects, basal=rng.normal(0.3, 0.8, nodes), noise=log_uniform(rng, 0.02, 0.15))


def _advance(
    rng: Generator, circuit: _Circuit, state: Array, push: Array | float, step: float
) -> Array:
    """One step of the Langevin equation, for `[conditions, genes]`."""
    goal = expit((state - 0.5) @ circuit.effects + circuit.basal + push)
    noise = circuit.noise * np.sqrt(step * state) * rng.standard_normal(state.shape)
    return (state + step * (goal - state) + noise).clip(0)


def _measured(rng: Generator, state: Array) -> Array:
    relative = log_uniform(rng, 0.02, 0.2) * rng.standard_normal(state.shape)
    absolute = log_uniform(rng, 0.005, 0.04) * rng.standard_normal(state.shape)
    return (state * np.exp(relative) + absolute).T
