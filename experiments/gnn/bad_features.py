"""Most features are noise. A gain on each, trained through the graph, learns to ignore them."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import pandas as pd
from torch import Tensor

from ..harness import Report, Rows
from .builders import Gains, SoftNeighbours, balanced, ours, tapering
from .gcn import Fit, Graph, fit, tuned
from .tasks import accuracies, small_table

# The labels, the columns of noise, and the nodes.
_TABLES = {"digits": (150, 192, 900), "wine": (30, 100, None), "breast_cancer": (50, 200, None)}
_HOPS = (1, 3, 6)
_METHODS: dict[str, tuple[Callable[..., Graph], list[tuple[Any, ...]]]] = {
    "nearest neighbours": (tapering, [(5,), (10,), (20,), (40,)]),
    "soft neighbours, trained through": (SoftNeighbours, list(product((15, 60), (10.0, 30.0)))),
    "ours, frozen": (ours, [(5,), (10,), (20,), (40,)]),
    "ours, trained through": (Gains, [(10,), (15,), (20,), (40,)]),
    "balanced, frozen": (balanced, [(5,), (10,), (20,), (40,)]),
    "balanced, trained through": (partial(Gains, is_balanced=True), [(10,), (15,), (20,), (40,)]),
}


def run(quick: bool) -> Rows:
    names = ["wine"] if quick else _TABLES
    for name in names:
        for method, (build, settings) in _METHODS.items():
            train = partial(_train, name, build, 2 if quick else 120)
            for row in tuned(train, list(product(settings, _HOPS)), 1 if quick else 5):
                yield {"data": name, "method": method, **row}


def report(results: pd.DataFrame) -> Report:
    return {"bad_features": accuracies(results)}


def _train(
    name: str, build: Callable[[Tensor], Graph], epochs: int, setting: Any, seed: int
) -> Fit:
    labels, noise, size = _TABLES[name]
    task = small_table(name, labels, seed, noise, size)
    return fit(task, build(task.x, *setting[0]), seed, epochs=epochs, hops=setting[1])
