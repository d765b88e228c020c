"""What real tables have beside their graph."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from .._core.checks import as_tensor, check_choice
from ._draws import Array, log_uniform, series, spread, unit
from ._smooth import Seed


def _noise(x: Array, rng: Generator) -> Array:
    levels = log_uniform(rng, 0.05, 1.2) * spread(rng, len(x), 0.8)
    return x + levels * series(
        rng, len(x), x.shape[1], rng.choice([0, 0, log_uniform(rng, 0.3, 10)])
    )


def _factors(x: Array, rng: Generator) -> Array:
    nodes, length = x.shape
    memory = rng.choice([0, log_uniform(rng, 1, length), log_uniform(rng, 1, 10)])
    x = x + log_uniform(rng, 0.2, 2.5) * spread(rng, nodes, 0.5) * series(rng, 1, length, memory)
    count = rng.integers(4)
    loadings = log_uniform(rng, 0.1, 0.6) * rng.standard_normal((nodes, count))
    return x + loadings @ series(rng, 3, length, memory)[:count]


def _seasons(x: Array, rng: Generator) -> Array:
    nodes, length = x.shape
    angle = 2 * np.pi * np.arange(length) / log_uniform(rng, 6, max(1.5 * length, 7))
    size = log_uniform(rng, 0.3, 4)
    unlike = log_uniform(rng, 0.02, 0.5)
    for harmonic in range(1, 1 + rng.integers(1, 4)):
        phase = rng.uniform(0, 7) + rng.normal(0, unlike * harmonic, (nodes, 1))
        x = x + size / harmonic**1.5 * spread(rng, nodes, 0.4) * np.sin(harmonic * angle + phase)
    return x


def _trends(x: Array, rng: Generator) -> Array:
    nodes, length = x.shape
    shared = series(rng, 1, length, 1e4)
    separate = series(rng, nodes, length, 1e4)
    x = x + (rng.random() < 0.5) * log_uniform(rng, 0.3, 4) * spread(rng, nodes, 0.5) * shared
    return x + log_uniform(rng, 0.05, 1) * spread(rng, nodes, 0.7) * separate


def _regimes(x: Array, rng: Generator) -> Array:
    """Stretches in which some nodes have another level, as under several treatments."""
    count = rng.integers(2, 10)
    shifts = rng.standard_normal((len(x), count)) * (rng.random((len(x), count)) < 0.3)
    return x + log_uniform(rng, 0.3, 1.5) * shifts[:, np.sort(rng.integers(count, size=x.shape[1]))]


def _centring(x: Array, rng: Generator) -> Array:
    """Each observation less its mean, as with shares of a whole, or re-referenced EEG."""
    return x - x.mean(0)


def _volatility(x: Array, rng: Generator) -> Array:
    return x * np.exp(rng.uniform(0.2, 0.7) * series(rng, 1, x.shape[1], log_uniform(rng, 0.1, 50)))


def _skew(x: Array, rng: Generator) -> Array:
    return np.exp(rng.uniform(0.2, 1.2, (len(x), 1)) * unit(x).clip(-12, 12))


def _counts(x: Array, rng: Generator) -> Array:
    rates = log_uniform(rng, 0.15, 200) * spread(rng, len(x), 1.5)
    return rng.poisson(rates * np.exp(rng.uniform(0.5, 1.6) * unit(x).clip(-5, 5))).astype(float)


def _rounding(x: Array, rng: Generator) -> Array:
    """A coarse scale, and a floor under which nothing is measured."""
    step = log_uniform(rng, 0.03, 0.8) * (np.median(x.std(1)) or 1)
    return np.round(x / step).clip(np.quantile(x / step, rng.uniform(0, 0.75) ** 2), None)


def _outliers(x: Array, rng: Generator) -> Array:
    """Spikes in single cells, and rows in which several nodes spike together."""
    hit = rng.random(x.shape) < log_uniform(rng, 1e-4, 0.02)
    for row in rng.integers(x.shape[1], size=rng.integers(5)):
        hit[rng.permutation(len(x))[: round(log_uniform(rng, 2, max(len(x), 2)))], row] = True
    signs = rng.choice([-1, 1, 1], x.shape[1])
    return x + hit * signs * log_uniform(rng, 4, 80) * x.std(1, keepdims=True)


def _gaps(x: Array, rng: Generator) -> Array:
    missing = rng.random(x.shape) < log_uniform(rng, 0.005, 0.2)
    for node in rng.integers(len(x), size=rng.integers(1 + len(x) // 3)):
        start = rng.integers(x.shape[1])
        missing[node, start : start + round(x.shape[1] * rng.uniform(0, 0.4))] = True
    missing[:, rng.integers(x.shape[1])] = False
    return np.where(missing, np.nan, x)


def _shuffle(x: Array, rng: Generator) -> Array:
    return x[:, rng.permutation(x.shape[1])]


# In the order in which they apply, each with its chance.
_DISTORTIONS: dict[str, tuple[Callable[[Array, Generator], Array], float]] = {
    "noise": (_noise, 0.8),
    "factors": (_factors, 0.5),
    "seasons": (_seasons, 0.3),
    "trends": (_trends, 0.25),
    "regimes": (_regimes, 0.1),
    "centring": (_centring, 0.1),
    "volatility": (_volatility, 0.2),
    "counts": (_counts, 0.18),
    "skew": (_skew, 0.15),
    "rounding": (_rounding, 0.12),
    "outliers": (_outliers, 0.3),
    "gaps": (_gaps, 0.1),
    "shuffle": (_shuffle, 0.12),
}

DISTORTIONS = tuple(_DISTORTIONS)
"""What `distort` can add, in the order in which it does."""


def distort(x: Tensor, distortions: Sequence[str] | None = None, *, seed: Seed = None) -> Tensor:
    """Make clean signals, `[nodes, signals]`, look measured. Each strength is drawn at random.

    Args:
        distortions: From `DISTORTIONS`. None draws a few. `"gaps"` are NaN.

    Example:
        >>> bool(distort(torch.randn(5, 400), ["seasons", "gaps"], seed=0).isnan().any())
        True
    """
    rng = np.random.default_rng(seed)
    values = as_tensor("x", x).double().numpy(force=True)
    for name in distortions or ():
        check_choice("distortions", name, DISTORTIONS)
    if values.ndim != 2 or not np.isfinite(values).all():
        raise ValueError(f"x has shape {values.shape}; pass finite values as [nodes, signals]")
    values = unit(values)
    for name, (apply, chance) in _DISTORTIONS.items():
        is_applied = rng.random() < chance if distortions is None else name in distortions
        if is_applied:
            values = apply(values, rng)
    return torch.from_numpy(np.ascontiguousarray(values))
