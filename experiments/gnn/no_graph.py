"""Classify nodes that come with no graph, from a few labels."""

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

import pandas as pd
import torch

from ..harness import Report, Rows
from .builders import Gains, SoftNeighbours, balanced, ours, tapering, unweighted
from .gcn import Fit, Graph, Task, fit, tuned
from .tasks import accuracies, citations, small_table, views

_LABELS = {"wine": 10, "breast_cancer": 10, "digits": 50}
_SIZES = (15, 40, 120)
_HOPS = (1, 3)
_CITATION_SIZES = (10, 15, 25, 40, 60, 80, 120, 180)


def run(quick: bool) -> Rows:
    epochs, seeds = (2, 1) if quick else (60, 5)
    names = ["wine"] if quick else _LABELS
    for name in names:
        task_of = partial(small_table, name, _LABELS[name])
        yield from compare(name, task_of, lambda task, _: task.x, ["features"], epochs, seeds)
    if quick:
        return
    for name in ("cora", "citeseer"):
        yield from on_citations(name, epochs, seeds)


def report(results: pd.DataFrame) -> Report:
    return {"no_graph": accuracies(results)}


@cache
def on_citations(name: str, epochs: int, seeds: int) -> list[dict[str, Any]]:
    if not (found := citations(name)):
        return []
    task = found[0]
    points = views(found[0].x)
    return list(
        compare(name, lambda _: task, lambda _, kind: points[kind], [*points], epochs, seeds)
    )


def compare(
    name: str,
    task_of: Callable[[int], Task],
    points_of: Callable[[Task, str], torch.Tensor],
    kinds: list[str],
    epochs: int,
    seeds: int,
) -> Rows:
    """Graphs that are trained through use the last kind of points, which is the smallest."""
    is_small = name in _LABELS
    sizes, sharpness = (_SIZES, [3.0]) if is_small else (_CITATION_SIZES, [3.0, 10.0])
    frozen = [(kind, (size,)) for kind in kinds for size in sizes]
    soft = [(kinds[-1], pair) for pair in product(sizes, sharpness)]
    methods: dict[str, tuple[Callable[..., Graph], list[Any]]] = {
        "no graph": (lambda _: unweighted(torch.zeros(2, 0, dtype=torch.long)), [(kinds[0], ())]),
        "nearest neighbours": (cache(tapering), frozen),
        "soft neighbours, trained through": (SoftNeighbours, soft),
        "ours, frozen": (cache(ours), frozen),
        "balanced, frozen": (cache(balanced), frozen),
    }
    if is_small:
        methods["ours, trained through"] = Gains, frozen
        methods["balanced, trained through"] = partial(Gains, is_balanced=True), frozen

    def train(build: Callable[..., Graph], setting: Any, seed: int) -> Fit:
        (kind, arguments), hops = setting
        task = task_of(seed)
        return fit(task, build(points_of(task, kind), *arguments), seed, epochs=epochs, hops=hops)

    for method, (build, settings) in methods.items():
        grid = list(product(settings, _HOPS))
        for row in tuned(partial(train, build), grid, seeds, by_loss=not is_small):
            yield {"data": name, "method": method, **row}
