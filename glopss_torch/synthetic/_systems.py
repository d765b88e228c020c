"""Simulated tables of many fields, with the sign and the direction of each link."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from . import _genes, _places, _processes
from ._distortions import distort
from ._draws import Array, check_request
from ._smooth import Seed

_MODELS: dict[str, Callable[[Generator, int, int], tuple[Array, Array]]] = {
    "lagged": _processes.lagged,
    "cascade": _processes.cascade,
    "structural": _processes.structural,
    "hubs": _processes.hubs,
    "flow": _processes.flow,
    "oscillators": _processes.oscillators,
    "chaotic": _processes.chaotic,
    "epidemic": _processes.epidemic,
    "knockouts": _genes.knockouts,
    "short_runs": _genes.short_runs,
    "single_cells": _genes.single_cells,
    "seasonal": _processes.seasonal,
    "endemic": _places.endemic,
    "congestion": _places.congestion,
    "exchange": _places.exchange,
}

SYSTEM_MODELS = tuple(_MODELS)
"""The processes of `sample_system`."""

# The chance of each distortion. They are rarer than in `sample_table`, since these processes have
# noise and skew of their own. Shuffling would leave a delayed link nothing to be found by.
_CHANCES = {
    "noise": 0.4,
    "factors": 0.2,
    "seasons": 0.1,
    "trends": 0.08,
    "regimes": 0.05,
    "volatility": 0.08,
    "counts": 0.04,
    "skew": 0.07,
    "rounding": 0.06,
    "outliers": 0.12,
    "gaps": 0.08,
}
_CLEAN_SHARE = 0.25
_SHARE_WITH_HIDDEN_NODES = 0.25


class System(NamedTuple):
    """Signals, and the links behind them.

    Attributes:
        x: `[nodes, signals]`.
        effects: `[nodes, nodes]`. At [i, j], the signed strength with which i drives j.
    """

    x: Tensor
    effects: Tensor

    @property
    def adjacency(self) -> Tensor:
        """The undirected graph, with positive weights, that the scores of `metrics` take."""
        return self.effects.abs().maximum(self.effects.abs().mT)


def sample_system(
    model: str = "lagged",
    num_nodes: int = 24,
    *,
    num_signals: int = 200,
    distortions: Sequence[str] | None = None,
    seed: Seed = None,
) -> System:
    """Draw a table whose links have signs and directions. Some tables have hidden nodes.

    The models:

    - `lagged`: a vector autoregression with feedback, and lags of 1 to 5
    - `cascade`: stages that follow one another after a dead time
    - `structural`: non-linear structural equations with non-Gaussian noise
    - `hubs`: a few regulators, each of many nodes
    - `flow`: water or waiting time, down a tree
    - `oscillators`, `chaotic`: coupled phases, and coupled non-linear dynamics
    - `epidemic`: counts of cases in regions with travel between them
    - `knockouts`, `short_runs`, `single_cells`: gene regulation, under three designs
    - `seasonal`: no graph, under a shared season or factor
    - `endemic`: reported cases of a seasonal disease, with weak links between neighbours
    - `congestion`: speeds along roads, under a daily rush hour
    - `exchange`: places of unequal size, which pass trouble on to their busiest partners

    Args:
        distortions: As in `distort`. None draws a few, and `()` leaves the table clean.

    Example:
        >>> sample_system("flow", 12, num_signals=50, seed=0).effects.shape
        torch.Size([12, 12])
    """
    check_request(model, SYSTEM_MODELS, num_nodes, num_signals)
    rng = np.random.default_rng(seed)
    has_hidden = rng.random() < _SHARE_WITH_HIDDEN_NODES
    hidden = round(num_nodes * rng.uniform(0, 0.25)) if has_hidden else 0
    x, effects = _MODELS[model](rng, num_nodes + hidden, num_signals)
    if distortions is None:
        drawn = [name for name, chance in _CHANCES.items() if rng.random() < chance]
        distortions = [] if rng.random() < _CLEAN_SHARE else drawn
    observed = rng.permutation(len(x))[:num_nodes]
    return System(
        x=distort(torch.from_numpy(x[observed]), distortions, seed=rng),
        effects=torch.from_numpy(effects[np.ix_(observed, observed)]),
    )
