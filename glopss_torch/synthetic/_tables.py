"""Simulated tables that resemble real ones: a process on a random network, then distortions."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.random import Generator

from ._distortions import distort
from ._draws import (
    Array,
    check_request,
    distances,
    log_uniform,
    neighbours,
    network,
    places,
    series,
    spread,
    unit,
)
from ._smooth import Sample, Seed


def _field_on(rng: Generator, points: Array, length: int, memory: float) -> Array:
    """Weather at one to three scales. The wider ones last longer, and may drift over the map."""
    spacing = np.median(np.sort(distances(points), 1)[:, min(3, len(points) - 1)])
    angle = rng.uniform(0, np.pi)
    turned = points @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]] / spacing
    # Likeness also follows what the map does not show, such as height or the kind of site.
    unmapped = log_uniform(rng, 0.05, 1.3) * rng.standard_t(5, (len(points), rng.integers(1, 4)))
    apart = distances(np.hstack([turned * [1, log_uniform(rng, 0.55, 1)], unmapped]))
    x = np.zeros((len(points), length))
    for _ in range(rng.integers(1, 4)):
        reach = log_uniform(rng, 0.7, 15)
        kernel = np.exp(-((apart / reach) ** rng.uniform(0.8, 2))) + 1e-6 * np.eye(len(x))
        sources = series(rng, len(x), length, memory * (reach / 3) ** 0.5 * rng.lognormal(0, 0.5))
        x += rng.lognormal(0, 0.5) * spread(rng, len(x), 0.3) * np.linalg.cholesky(kernel) @ sources
    if memory and rng.random() < 0.3:
        delays = turned[:, :1] * log_uniform(rng, 0.05, 1)
        x = np.fft.irfft(
            np.fft.rfft(x) * np.exp(2j * np.pi * np.fft.rfftfreq(length) * delays), length
        )
    return x


def _field(rng: Generator, nodes: int, length: int, memory: float) -> tuple[Array, Array]:
    points = places(rng, nodes)
    return _field_on(rng, points, length, memory), neighbours(rng, distances(points))


def _signs(rng: Generator, weights: Array) -> Array:
    """Now and then, some links inhibit."""
    return weights * np.where(rng.random(weights.shape) < rng.choice([0, 0, 0, 0, 0.25]), -1, 1)


def _markov(rng: Generator, nodes: int, length: int, memory: float) -> tuple[Array, Array]:
    upper, sizes = network(rng, nodes, sparse=False)
    signed = _signs(rng, upper)
    degrees = (upper + upper.T).sum(1)
    scale = (degrees + 1e-9) ** -rng.uniform(0, 0.5)
    values, vectors = np.linalg.eigh(
        (np.diag(degrees) - signed - signed.T) * np.outer(scale, scale)
    )
    values = values.clip(0) / values.mean()
    if rng.random() < 0.75:
        gains = (values + log_uniform(rng, 0.01, 0.7)) ** -rng.choice([0.5, 0.5, 1])
    else:
        gains = np.exp(-rng.uniform(0.4, 2.5) * values)
    x = unit((vectors * gains) @ vectors.T @ series(rng, nodes, length, memory))
    return x + _sampling_noise(rng, sizes, length), upper


def _laplacian(rng: Generator, nodes: int, length: int, memory: float) -> tuple[Array, Array]:
    """The paper's signals. They have no common part, so most pairs' correlation is negative."""
    upper, _ = network(rng, nodes, sparse=rng.random() < 0.2)
    weights = (upper + upper.T) / upper[upper > 0].mean()
    values, vectors = np.linalg.eigh(np.diag(weights.sum(1)) - weights)
    gains = (values > 1e-9) / np.sqrt(values.clip(1e-9))
    x = (vectors * gains) @ series(rng, nodes, length, memory * (rng.random() < 0.4))
    return x + rng.uniform(0.02, 0.6) * rng.standard_normal(x.shape), upper


def _sampling_noise(rng: Generator, sizes: Array, length: int) -> Array | float:
    """Small places are noisier."""
    noise = rng.uniform(0, 0.8) * sizes[:, None] ** -0.5 * rng.standard_normal((len(sizes), length))
    return noise if sizes.std() else 0.0


def _vector_autoregression(
    rng: Generator, nodes: int, length: int, memory: float
) -> tuple[Array, Array]:
    upper, sizes = network(rng, nodes, sparse=rng.random() < 0.25)
    forward = rng.random(upper.shape) < 0.5 if rng.random() < 0.3 else None
    links = upper + upper.T if forward is None else upper * forward + (upper * ~forward).T
    links = _signs(rng, links) / np.maximum(
        links.sum(1, keepdims=True), np.median(links.sum(1)) + 1e-9
    )
    coupling = rng.uniform(0.15, 0.7)
    persistence = 1 - log_uniform(rng, 0.01, 0.4)
    transition = persistence * ((1 - coupling) * np.eye(nodes) + coupling * links)
    # Several steps pass between two observations, which turns lagged links into simultaneous ones.
    step = np.eye(nodes)
    covariance = np.zeros((nodes, nodes))
    for _ in range(round(log_uniform(rng, 1, 12))):
        step, covariance = transition @ step, covariance + step @ step.T
    x = (np.linalg.cholesky(covariance) @ series(rng, nodes, length + 30, min(memory, 1))).T.copy()
    for time in range(1, len(x)):
        x[time] += step @ x[time - 1]
    return unit(x[30:].T) + _sampling_noise(rng, sizes, length), upper


def _causal(rng: Generator, nodes: int, length: int, memory: float) -> tuple[Array, Array]:
    upper, _ = network(rng, nodes, sparse=True)
    order = (np.arange(nodes), np.arange(nodes)[::-1], rng.permutation(nodes))[rng.integers(3)]
    links = _signs(rng, upper)
    links = np.tril((links + links.T)[np.ix_(order, order)]) * log_uniform(rng, 0.3, 2.5)
    x = series(rng, nodes, length, memory) * spread(rng, nodes, 0.5)
    for node, parents in enumerate(links):
        x[node] += parents @ x
        if node % 2:
            x[node] /= np.sqrt(1 + parents @ parents)
        else:
            x[node] /= max(x[node].std(), 1)
    return x[order.argsort()], upper


def _independent(rng: Generator, nodes: int, length: int, memory: float) -> tuple[Array, Array]:
    if rng.random() < 0.25:
        return rng.standard_normal((nodes, length)).cumsum(1), np.zeros((nodes, nodes))
    return series(rng, nodes, length, memory), np.zeros((nodes, nodes))


_MODELS: dict[str, Callable[[Generator, int, int, float], tuple[Array, Array]]] = {
    "field": _field,
    "markov": _markov,
    "vector_autoregression": _vector_autoregression,
    "causal": _causal,
    "laplacian": _laplacian,
    "independent": _independent,
}

TABLE_MODELS = tuple(_MODELS)
"""The processes of `sample_table`."""


def sample_table(
    model: str = "field",
    num_nodes: int = 24,
    *,
    num_signals: int = 200,
    distortions: Sequence[str] | None = None,
    seed: Seed = None,
) -> Sample:
    """Draw a table and its graph. The network, the memory and every strength are random.

    Args:
        model: `"field"` is weather over a map, whose graph joins neighbouring places. `"markov"` is
            a Gaussian Markov field, `"vector_autoregression"` spreads along the edges in time,
            `"causal"` is a linear causal model, and `"laplacian"` is the paper's smooth signals;
            these four sometimes have hidden nodes.
            `"independent"` has no graph.
        distortions: As in `distort`. None draws a few, and `()` leaves the table clean.

    Example:
        >>> sample_table("causal", 12, num_signals=50, seed=0).x.shape
        torch.Size([12, 50])
    """
    check_request(model, TABLE_MODELS, num_nodes, num_signals)
    rng = np.random.default_rng(seed)
    memory = 0.0 if rng.random() < 0.25 else log_uniform(rng, 0.4, 50)
    on_network = model not in ("field", "independent")
    hidden = round(num_nodes * rng.uniform(0, 0.25)) if on_network and rng.random() < 0.3 else 0
    x, upper = _MODELS[model](rng, num_nodes + hidden, num_signals, memory)
    if on_network and rng.random() < 0.25:  # likeness that has nothing to do with the graph
        other = _field_on(rng, rng.random((len(x), 2)), num_signals, memory)
        x = unit(x) + log_uniform(rng, 0.2, 1) * unit(other)
    if distortions is None and model in ("laplacian", "independent") and rng.random() < 0.5:
        distortions = ()
    order = rng.permutation(len(x))
    weights = torch.from_numpy((upper + upper.T).astype(float)[np.ix_(order, order)])[:num_nodes]
    table = distort(torch.from_numpy(x[order[:num_nodes]]), distortions, seed=rng)
    return Sample(table, weights[:, :num_nodes], weights[:, num_nodes:])
