"""Repair a given graph: a clean one, one with random edges added, and one under Metattack."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize
from torch_geometric.utils import to_undirected

from glopss_torch import GLOPSS
from glopss_torch.pyg import GraphLayer

from ..harness import Report, Rows
from .builders import ours, pruned, tapering, union, unweighted
from .gcn import Edges, Fit, Graph, Task, fit, tuned
from .no_graph import on_citations
from .tasks import accuracies, citations, views

_KINDS = ("words", "topics")
_HOPS = (1, 3)
_STRENGTHS = {"words": (0.15, 0.22, 0.4, 0.7), "topics": (0.25, 0.35, 0.5, 0.7)}
_REPAIRS: dict[str, tuple[Callable[..., Edges], list[Any]]] = {  # each with its 16 settings
    "pruned": (pruned, list(product(_KINDS, (0.3, 0.39, 0.48, 0.57, 0.66, 0.75, 0.84, 0.93)))),
    "union": (
        lambda points, index, k, weight: union(tapering(points, k), index, weight),
        list(product(_KINDS, (15, 50), (0.3, 1.0, 3.0, 8.0))),
    ),
    "ours": (
        lambda points, index, degree, strength: ours(points, degree, index, strength),
        [(kind, degree, s) for kind in _KINDS for degree in (20, 50) for s in _STRENGTHS[kind]],
    ),
}


class LearnedStrength(nn.Module):
    """The prior's strength and the density learn. Allowed pairs spare each step its search."""

    def __init__(self, points: Tensor, prior: Tensor) -> None:
        super().__init__()
        self.points = points
        self.prior = prior
        self.allowed = torch.cat([prior, ours(points, 40)[0]], 1)
        estimator = GLOPSS(20, metric="cosine", prior_strength=0.5, learnable=True)
        self.layer = GraphLayer(estimator, rescale="mean")

    def forward(self) -> Edges:
        return self.layer(self.points, prior=self.prior, allowed=self.allowed)


def run(quick: bool) -> Rows:
    epochs, seeds = (1, 1) if quick else (60, 5)
    names = ["cora_prognn"] if quick else ("cora", "citeseer", "cora_prognn", "citeseer_prognn")
    for name in names:
        found = citations(name)
        if not found:
            continue
        task, graphs = found
        points = views(task.x)
        train = partial(_train, task, epochs)
        # Nearest neighbours never see the given graph, so one run stands for all its versions.
        others = [] if quick else on_citations(name, epochs, seeds)
        blind = [row for row in others if "neighbours" in row["method"]]
        versions = list(_versions(name, graphs))
        if quick:
            versions = versions[-1:]
        for version, index in versions:
            rows = _with_graph(train, points, index, version == "clean", seeds, quick)
            label = f"{name.removesuffix('_prognn')}, {version}"
            yield from (row | {"data": label} for row in (*blind, *rows))


def report(results: pd.DataFrame) -> Report:
    return {
        "bad_graph": accuracies(results).sort_index(key=lambda names: names.str[:2], kind="stable")
    }


def _versions(name: str, graphs: dict[str, Tensor]) -> Iterator[tuple[str, Tensor]]:
    clean = graphs["edge_index"]
    if not name.endswith("prognn"):
        yield "clean", clean
        return
    generator = torch.Generator().manual_seed(0)
    added = torch.randint(int(clean.max()) + 1, (2, clean.shape[1] // 2), generator=generator)
    yield "as many random edges again", to_undirected(torch.cat([clean, added], 1))
    for percent in range(5, 26, 5):
        yield f"{percent}% Metattack", graphs[f"edge_index_meta{percent:02}"]


def _with_graph(
    train: Callable[..., Fit],
    points: dict[str, Tensor],
    index: Tensor,
    is_clean: bool,
    seeds: int,
    quick: bool,
) -> Rows:
    rows = partial(_rows, seeds=seeds, quick=quick)
    yield from rows("given", train, lambda: unweighted(index), [()], hops=(1, 2, 3, 4, 6))
    for method, (repair, settings) in _REPAIRS.items():
        build = cache(lambda kind, *rest, repair=repair: repair(points[kind], index, *rest))
        first = list(rows(method, train, build, settings))
        yield from first
        again = _second_graph(train, build, first[0]["setting"], repair, points, index)
        for row in tuned(again, (0.25, 0.6), seeds, by_loss=True):
            yield {"method": f"{method}, second graph", **row}
    if is_clean:
        learned = partial(LearnedStrength, points["topics"], index)
        yield from rows("ours, learned strength", train, learned, [()], hops=(3,))


def _second_graph(
    train: Callable[..., Fit],
    build: Callable[..., Edges],
    setting: Any,
    repair: Callable[..., Edges],
    points: dict[str, Tensor],
    index: Tensor,
) -> Callable[[float, int], Fit]:
    """Repair again, on the points beside what the first network makes of them."""
    (kind, *rest), hops = setting
    guesses = cache(lambda seed: train(build, setting, seed).hidden.sqrt())

    def again(weight: float, seed: int) -> Fit:
        both = torch.cat([normalize(points[kind]), weight * guesses(seed)], 1)
        return train(partial(repair, both, index), (rest, hops), seed)

    return again


def _rows(
    method: str,
    train: Callable[..., Fit],
    build: Callable[..., Graph],
    settings: Any,
    seeds: int,
    quick: bool,
    hops: tuple[int, ...] = _HOPS,
) -> Rows:
    grid = list(product(settings, hops))[: 1 if quick else None]
    found = tuned(partial(train, build), grid, seeds, by_loss=True)
    return ({"method": method, **row} for row in found)


def _train(task: Task, epochs: int, build: Callable[..., Graph], setting: Any, seed: int) -> Fit:
    arguments, hops = setting
    return fit(task, build(*arguments), seed, epochs=epochs, hops=hops)
