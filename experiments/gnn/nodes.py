"""Classify samples that come with no graph, from a few labels.

Each method picks one of four settings by its loss on the validation nodes of each split.
"""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn import datasets
from sklearn.model_selection import train_test_split
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, normalize
from torch_geometric.nn import APPNP, MLP, GCNConv

from glopss_torch import GLOPSS
from glopss_torch.pyg import GraphLayer

from .. import data
from ..harness import Report, Rows, pivot, with_error
from .fitting import Result, fit, nearest_neighbours, tune

# Our weights taper off, so a degree of 60 averages over about as many nodes as 25 equal weights.
_NEIGHBOURS, _DEGREES, _EXTRA_HOPS = (8, 25), (25, 60), (0, 3)
Edges = tuple[Tensor, Tensor | None]


class Task(NamedTuple):
    name: str
    x: Tensor
    y: Tensor
    train: int
    validation: int


class GCN(nn.Module):
    """Two convolutions, then perhaps more hops with no weights."""

    def __init__(self, features: int, classes: int, extra_hops: int) -> None:
        super().__init__()
        self.first, self.second = GCNConv(features, 24), GCNConv(24, classes)
        self.dropout = nn.Dropout(0.5)
        self.spread = APPNP(extra_hops, alpha=0.0) if extra_hops else lambda h, *_: h

    def forward(self, x: Tensor, edges: Edges) -> Tensor:
        h = self.dropout(self.first(x, *edges).relu())
        return self.spread(self.second(h, *edges), *edges)


class LearnedGraphGCN(nn.Module):
    """A gain for each feature decides the graph, and learns through it."""

    def __init__(self, gcn: GCN, features: int, degree: float) -> None:
        super().__init__()
        self.gcn, self.log_gains = gcn, nn.Parameter(torch.zeros(features))
        self.graph = GraphLayer(GLOPSS(degree), rescale="mean")

    def forward(self, x: Tensor) -> Tensor:
        return self.gcn(x, self.graph(normalize(x * self.log_gains.exp())))


def run(quick: bool) -> Rows:
    for task in _tasks(quick):
        points = normalize(task.x)
        nearest = {k: (nearest_neighbours(points, k), None) for k in _NEIGHBOURS}
        frozen = {k: GraphLayer(GLOPSS(k), rescale="mean")(points) for k in _DEGREES}
        for seed in range(1 if quick else 10):
            for method, result in _compare(task, nearest, frozen, seed, 2 if quick else 40):
                yield dict(
                    data=task.name, split=seed, method=method, accuracy=100 * result.test_score
                )


def report(results: pd.DataFrame) -> Report:
    table = pivot(results, "data", "method", "accuracy", with_error)
    each = results.pivot(index=["data", "split"], columns="method", values="accuracy")
    table["trained − nearest"] = (
        (each["trained through"] - each["nearest neighbours"]).groupby("data").agg(with_error)
    )
    return {"nodes": table}


def _compare(
    task: Task, nearest: dict, frozen: dict, seed: int, steps: int
) -> Iterator[tuple[str, Result]]:
    x, y, classes = task.x, task.y, int(task.y.max()) + 1
    train, rest = train_test_split(
        np.arange(len(y)), train_size=task.train, stratify=y, random_state=seed
    )
    validation, test = rest[: task.validation], rest[task.validation :]

    def learn(model: nn.Module, *graph: Edges, steps: int = steps) -> Result:
        def evaluate() -> Result:
            logits = model(x, *graph)
            correct = logits[test].argmax(1) == y[test]
            return Result(
                float(cross_entropy(logits[validation], y[validation])),
                float(correct.float().mean()),
            )

        return fit(model, lambda: cross_entropy(model(x, *graph)[train], y[train]), evaluate, steps)

    def perceptron(setting: tuple[int, float]) -> Result:
        return learn(MLP([x.shape[1], setting[0], classes], dropout=setting[1], norm=None))

    trained: dict[Result, tuple[GCN, int]] = {}

    def convolution(graphs: dict, setting: tuple[int, int]) -> Result:
        result = learn(model := GCN(x.shape[1], classes, setting[1]), graphs[setting[0]])
        trained[result] = model, setting[0]
        return result

    yield "MLP", tune(perceptron, product((24, 96), (0.2, 0.6)), seed)
    yield (
        "nearest neighbours",
        tune(partial(convolution, nearest), product(nearest, _EXTRA_HOPS), seed),
    )
    yield (
        "frozen",
        (start := tune(partial(convolution, frozen), product(frozen, _EXTRA_HOPS), seed)),
    )
    # Go on from the best frozen model, and keep the outcome if validation prefers it.
    gcn, degree = trained[start]
    further = learn(
        LearnedGraphGCN(gcn, x.shape[1], degree), steps=steps // (8 if len(x) > 1000 else 2) or 1
    )
    yield "trained through", min(start, further)


def _tasks(quick: bool) -> Iterator[Task]:
    sizes = {"wine": (10, 20), "breast_cancer": (10, 20), "digits": (50, 100)}
    for name in list(sizes)[: 1 if quick else None]:
        x, y = map(torch.tensor, getattr(datasets, f"load_{name}")(return_X_y=True))
        deviation = x.std() if name == "digits" else x.std(0)  # pixels share one unit
        yield Task(name, ((x - x.mean(0)) / deviation).float(), y, *sizes[name])
    if not quick and (path := data.find("cora.npz")):
        cora = np.load(path)
        yield Task(
            "cora", torch.tensor(cora["x"]).float(), torch.tensor(cora["y"]).long(), 140, 500
        )
