"""Real tables: the known graph, parties and sectors. Nothing is tuned on them."""

from collections.abc import Callable
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from glopss_torch import GLOPSS, LatentLaplacian, NeuralGLOPSS
from glopss_torch.metrics import average_precision

from .. import data
from ..baselines import signals
from ..harness import Report, Rows, generator, pivot
from ..methods import unrolled

_WEATHER = ("molene", "irish_wind", "sweden_temperature")
KNOWN = (*_WEATHER, "sachs", "chickenpox", "netsim_sim2", "netsim_sim3", "los_loop")
_LABELLED = ("senate109", "sp500")
_LATENT_NODES = 110  # above this it takes minutes


def _methods(nodes: int) -> dict[str, Callable[[Tensor], Any]]:
    methods: dict[str, Callable[[Tensor], Any]] = {
        "GLOPSS": GLOPSS(standardize=True),
        "GLOPSS, degree 12": GLOPSS(12, standardize=True),
        "Unrolled": unrolled(standardize=True),
        "Neural": NeuralGLOPSS.from_pretrained(standardize=True),
        "Latent": LatentLaplacian(0, standardize=True),
        "graphical lasso": lambda x: torch.from_numpy(signals.glasso(x.numpy(), 0.1)),
        "correlation": lambda x: torch.from_numpy(signals.correlation(x.numpy())),
    }
    return {
        name: method
        for name, method in methods.items()
        if name != "Latent" or nodes <= _LATENT_NODES
    }


@torch.no_grad()
def run(quick: bool) -> Rows:
    for name in KNOWN[3:4] if quick else KNOWN:
        if folder := data.find(f"signals/{name}"):
            table, rng = data.signals(folder), generator(name)
            truth, nodes = data.known_graph(folder, table.names), len(table.names)
            for trial in range(2 if quick else 4):
                kept = torch.from_numpy(rng.permutation(nodes)[nodes // 5 if trial else 0 :])
                for method, learn in _methods(nodes).items():
                    score = float(average_precision(learn(table.x[kept]), truth[kept][:, kept]))
                    task = "real_hidden" if trial else "real_whole"
                    yield dict(task=task, table=name, method=method, score=score)

    for name in _LABELLED[:1] if quick else _LABELLED:
        if folder := data.find(f"signals/{name}"):
            table = data.signals(folder)
            labels = torch.from_numpy(pd.factorize(data.node_facts(folder, table.names).label)[0])
            i, j = torch.triu_indices(len(labels), len(labels), 1)
            same = (labels[i] == labels[j]).double()
            for method, learn in list(_methods(len(labels)).items())[: 2 if quick else None]:
                found = learn(table.x)
                weights = getattr(found, "adjacency", found)[i, j]
                strongest = weights.topk(min(3 * len(labels), int(weights.count_nonzero()))).indices
                score = float(same[strongest].mean())
                yield dict(task="real_groups", table=name, method=method, score=score)
            yield dict(task="real_groups", table=name, method="chance", score=float(same.mean()))


def report(results: pd.DataFrame) -> Report:
    tables = {
        task: pivot(rows, "table", "method", "score") for task, rows in results.groupby("task")
    }
    for task in tables.keys() - {"real_groups"}:
        tables[task].loc["mean"] = tables[task].mean(skipna=False)
    if "real_hidden" in tables:
        tables["real_whole"].loc["mean, a fifth hidden"] = tables.pop("real_hidden").loc["mean"]
    return {task: table.round(2) for task, table in tables.items()}
