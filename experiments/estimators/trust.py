"""On simulated tables: false edges, a spike, `diagnose`, and how the bootstrap ranks edges."""

from collections.abc import Callable
from functools import partial
from itertools import product
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from glopss_torch import GLOPSS, Bootstrap, NeuralGLOPSS, diagnose
from glopss_torch.metrics import average_precision
from glopss_torch.synthetic import FAMILIES, SIGNAL_MODELS, sample

from ..harness import Report, Rows, generator, pivot

Fault = Callable[[Tensor, np.random.Generator], Tensor]


def _normal(rng: np.random.Generator, *shape: int) -> Tensor:
    return torch.from_numpy(rng.standard_normal(shape))


def noise(x: Tensor, rng: np.random.Generator) -> Tensor:
    return _normal(rng, *x.shape)


def walks(x: Tensor, rng: np.random.Generator) -> Tensor:
    return noise(x, rng).cumsum(1)


def trend(x: Tensor, rng: np.random.Generator) -> Tensor:
    """Shared, with a slope for each node, and about as strong as the signal."""
    slopes = x.std(1, keepdim=True) * (1 + 0.5 * _normal(rng, len(x), 1))
    return x + slopes * torch.linspace(-2, 2, x.shape[1])


def spike(x: Tensor, rng: np.random.Generator) -> Tensor:
    """One row with 60 standard deviations in the first two nodes."""
    x = x.clone()
    x[:2, rng.integers(x.shape[1])] += 60 * x[:2].std(1)
    return x


def duplicate(x: Tensor, rng: np.random.Generator) -> Tensor:
    return torch.cat([x, (1.8 * x[:1] + 32).round(decimals=3)])


CASES: dict[str, tuple[Fault, str | None]] = {
    "independent noise": (noise, "independent"),
    "independent random walks": (walks, "independent"),
    "random walks": (walks, "trend"),
    "a shared trend": (trend, "trend"),
    "a spike": (spike, "outlier"),
    "a duplicate": (duplicate, "duplicate"),
    "a clean table": (lambda x, rng: x, None),
}


def clean_table(rng: np.random.Generator) -> Tensor:
    """Of any family and signal model, with 12 to 60 nodes and 60 to 1,000 observations."""
    nodes = int(rng.integers(12, 61))
    length = round(60 * (1000 / 60) ** rng.random())
    family = str(rng.choice(FAMILIES))
    model = str(rng.choice(SIGNAL_MODELS))
    return sample(
        family, nodes, num_signals=length, noise=rng.uniform(0, 0.5), model=model, seed=rng
    ).x


def rate(case: str, tables: list[Tensor], rng: np.random.Generator) -> float:
    """How often `diagnose` names the fault; for clean tables, how often it says anything."""
    fault, kind = CASES[case]
    kinds = ([finding.kind for finding in diagnose(fault(x, rng))] for x in tables)
    return fmean(kind in found if kind else bool(found) for found in kinds)


def spike_effect(estimator: NeuralGLOPSS, tables: list[Tensor], rng: np.random.Generator) -> float:
    moves = (estimator(spike(x, rng)).probability - estimator(x).probability for x in tables)
    return fmean(abs(float(move[0, 1])) for move in moves)


@torch.no_grad()
def run(quick: bool) -> Rows:
    rng = generator("trust")
    count = 2 if quick else 200
    tables = [clean_table(rng) for _ in range(count)]
    general = NeuralGLOPSS.from_pretrained("general")
    for case, (_, kind) in CASES.items():
        said = f"reports `{kind}`" if kind else "reports anything"
        yield dict(task="diagnose", row=case, column=said, value=100 * rate(case, tables, rng))
    sizes = [(12, 60)] if quick else product((12, 30, 60), (60, 200, 1000))
    for (nodes, length), fault in product(sizes, (noise, walks)):
        x = torch.stack([fault(torch.empty(nodes, length), rng) for _ in range(1 + count // 5)])
        for name, estimator in (("general", general), ("GLOPSS", GLOPSS(standardize=True))):
            edges = estimator(x).edge_index.shape[1] / 2 / len(x)
            yield dict(task="edges", row=fault.__name__, column=name, value=edges)
    for name, network in (
        ("general", general),
        ("smooth", NeuralGLOPSS.from_pretrained(standardize=True)),
    ):
        yield dict(
            task="spike", row="spike", column=name, value=spike_effect(network, tables[:100], rng)
        )
    yield from _rankings({"`GLOPSS`": GLOPSS(standardize=True), "general weights": general}, quick)


def _rankings(estimators: dict[str, Any], quick: bool) -> Rows:
    rng = generator("bootstrap")
    cases = [(100, FAMILIES[0])] if quick else product((100, 2000), FAMILIES * 10)
    for length, family in cases:
        model = str(rng.choice(SIGNAL_MODELS))
        nodes = int(rng.integers(12, 51))
        x, truth, _ = sample(family, nodes, num_signals=length, model=model, seed=rng)
        for name, estimator in estimators.items():
            stable = partial(Bootstrap, estimator, 2 if quick else 100, progress=False)
            for column, scores in {
                "weight": estimator(x).adjacency,
                "frequency": stable()(x).frequency,
                "frequency with `shortest=None`": stable(shortest=None)(x).frequency,
            }.items():
                value = float(average_precision(scores, truth))
                yield dict(task="ranking", row=f"{name}, {length:,}", column=column, value=value)


def report(results: pd.DataFrame) -> Report:
    rates, null, spikes = (results[results.task == task] for task in ("diagnose", "edges", "spike"))
    rates = rates.rename(
        columns={"row": "table", "column": "`diagnose`", "value": "percent of tables"}
    )
    found = null.groupby(["row", "column"]).value
    rows = {
        f"false edges on independent {name}: mean, and at the worst size": {
            column: f"{found.mean()[row, column]:.2f}, {found.max()[row, column]:.2f}"
            for column in ("general", "GLOPSS")
        }
        for row, name in (("noise", "noise"), ("walks", "random walks"))
    }
    rows["change in a pair's probability from one shared spike"] = {
        column: f"{value:.3f}" for column, value in zip(spikes.column, spikes.value, strict=True)
    }
    names = {
        "general": "general weights",
        "GLOPSS": "`GLOPSS`",
        "smooth": "weights for smooth signals",
    }
    table = pd.DataFrame(rows).T.fillna("").rename(columns=names).rename_axis("measure")
    ranking = pivot(results[results.task == "ranking"], "row", "column", "value")
    return {
        "diagnose": rates.drop(columns="task").set_index("table"),
        "false_edges": table,
        "bootstrap": ranking.map("{:.3f}".format).rename_axis("estimator, observations"),
    }
