"""Public tables with a known graph, and two with known groups. Nothing is tuned on them."""

import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from sklearn.covariance import GraphicalLassoCV
from torch import Tensor

from glopss_torch import GLOPSS, Bootstrap, NeuralGLOPSS
from glopss_torch.metrics import average_precision, f_score
from glopss_torch.preprocessing import innovations, normal_scores
from glopss_torch.synthetic import TABLE_MODELS, sample_table

from .. import data
from ..harness import Report, Rows, generator, pivot
from . import calibration

Methods = dict[str, Callable[[Tensor], Any]]

RIDGE = 3.0
_DEGREE = 6
_NOT_ON_GROUPS = ("graphical lasso", "bootstrap frequency of `GLOPSS`")


def prepared(x: Tensor) -> Tensor:
    """Each observation's normal scores, and beside it those of its innovations. Gaps are zero."""
    levels = normal_scores(x)
    both = torch.stack([levels, normal_scores(innovations(levels))], -1).flatten(-2).nan_to_num()
    return (both - both.mean(-1, keepdim=True)) / both.std(-1, keepdim=True)


def partial_correlation(x: Tensor, ridge: float) -> Tensor:
    return _normalised(torch.linalg.inv(x.corrcoef() + ridge * torch.eye(len(x))))


def _normalised(precision: Tensor) -> Tensor:
    scale = precision.diag().rsqrt()
    return (-precision * scale.outer(scale)).fill_diagonal_(0)


def lasso(x: Tensor) -> Tensor:
    with warnings.catch_warnings(action="ignore"):  # of fits on its path that do not converge
        fitted = GraphicalLassoCV(alphas=5, n_refinements=2, cv=3, tol=1e-3, max_iter=40)
        return _normalised(torch.from_numpy(fitted.fit(x.T.numpy()).precision_))


def _methods() -> Methods:
    """The rivals get the prepared signals, from which the general weights' inputs come too."""
    options: dict[str, Any] = {"standardize": True, "nan_policy": "omit"}
    stable = Bootstrap(GLOPSS(**options), progress=False)
    return {
        "general weights": NeuralGLOPSS.from_pretrained("general"),
        "`GLOPSS`": GLOPSS(**options),
        "`GLOPSS`, prepared": lambda x: GLOPSS()(prepared(x)),
        "weights for smooth signals": NeuralGLOPSS.from_pretrained(**options),
        "correlation": lambda x: prepared(x).corrcoef().fill_diagonal_(-1),
        "partial correlation": lambda x: partial_correlation(prepared(x), RIDGE),
        "graphical lasso": lambda x: lasso(prepared(x)),
        "bootstrap frequency of `GLOPSS`": lambda x: stable(x).frequency,
    }


def strongest(scores: Tensor) -> Tensor:
    """The graph of a method that only ranks: its best pairs, as many as `GLOPSS` aims for."""
    count = round(min(_DEGREE, (len(scores) - 1) / 2) * len(scores))
    return (scores >= scores.flatten().topk(count).values[-1]) & (scores > 0)


@torch.no_grad()
def run(quick: bool) -> Rows:
    methods = _methods()
    names = ["irish_wind"] if quick else data.TABLES
    for name in names:
        yield from _on_known_graph(name, methods, length=200 if quick else None)

    general = methods["general weights"]
    rng = generator("calibration")
    repeats = 1 if quick else 80
    for model in TABLE_MODELS * repeats:
        nodes = int(rng.integers(10, 100))
        length = round(60 * 30 ** rng.random())
        x, truth, _ = sample_table(model, nodes, num_signals=length, seed=rng)
        yield from _calibration("simulated", general(x).probability, truth)

    if not quick:
        for name in ("senate109", "sp500"):
            yield from _on_known_groups(name, methods)


def _on_known_graph(name: str, methods: Methods, length: int | None) -> Rows:
    folder = data.find(f"signals/{name}")
    if not folder:
        return
    tables, truth = data.scored_table(folder)
    for x in tables[..., :length]:
        for method, learn in methods.items():
            ranking = learn(x)
            graph = strongest(ranking) if isinstance(ranking, Tensor) else ranking
            row = {"table": name, "method": method}
            yield {"task": "precision", **row, "score": float(average_precision(ranking, truth))}
            yield {"task": "f_score", **row, "score": float(f_score(graph, truth))}
        if name not in data.SIMULATED:
            yield from _calibration("measured", methods["general weights"](x).probability, truth)


def _on_known_groups(name: str, methods: Methods) -> Rows:
    folder = data.find(f"signals/{name}")
    if not folder:
        return
    table = data.signals(folder)
    labels = torch.from_numpy(pd.factorize(data.node_facts(folder, table.names).label)[0])
    same = (labels == labels[:, None]).double().fill_diagonal_(torch.nan)
    for method, learn in methods.items():
        if method in _NOT_ON_GROUPS:
            continue
        found = learn(table.x)
        scores: Any = getattr(found, "probability", getattr(found, "adjacency", found))
        within = float(same[strongest(scores)].mean())
        yield dict(task="groups", table=name, method=method, score=within)
    yield dict(task="groups", table=name, method="chance", score=float(same.nanmean()))


def _calibration(kind: str, probability: Tensor, truth: Tensor) -> Rows:
    for row in calibration.of_edges(probability, truth):
        yield {"task": "calibration", "set": f"{kind} tables"} | row


def report(results: pd.DataFrame) -> Report:
    found: Report = {}
    found["calibration"] = _plot(results[results.task == "calibration"])
    rows = results[results.task == "groups"]
    if len(rows):
        found["real_groups"] = pivot(rows, "table", "method", "score").map("{:.2f}".format)
    rows = results[results.task == "precision"]
    if len(rows):
        found["real"] = _scores(rows) + " / " + _scores(results[results.task == "f_score"])
    return found


def _scores(rows: pd.DataFrame) -> pd.DataFrame:
    table = pivot(rows, "table", "method", "score")
    text = table.map("{:.2f}".format)
    text.loc["**mean**"] = table.mean().map("**{:.3f}**".format)
    return text


def _plot(rows: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(5.5, 4.2), layout="constrained")
    axes = figure.subplots()
    calibration.draw(axes, rows)
    axes.set(xlabel="probability from the general weights", ylabel="fraction that are known edges")
    axes.legend(frameon=False)
    return figure
