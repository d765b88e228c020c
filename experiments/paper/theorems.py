"""What the paper's two theorems are about, measured on Gaussian graphs of 30 nodes."""

import math

import pandas as pd
import torch
from torch import Tensor

from glopss_torch import GLOPSS, LatentLaplacian
from glopss_torch.synthetic import random_graph, smooth_signals

from ..harness import Report, Rows, generator, panels, pivot
from ..methods import distances
from .problems import errors, iterations_to

_NODES = 30
_RATE = "digits gained in 100 iterations"
_ERROR = "relative error to the Schur complement"


def run(quick: bool) -> Rows:
    count = 2 if quick else 9
    for hidden in (0, 5, 10, 15, 20)[:: 4 if quick else 1]:
        x, _ = _draw(count, hidden=hidden)
        yield _row(_RATE, "observability o/m", 1 - hidden / _NODES, "ADMM", _rate(x))
    for signals in (30, 40, 60, 100, 300, 3000)[:: 5 if quick else 1]:
        x, _ = _draw(count, signals=signals)
        least = torch.linalg.svdvals(x)[:, -1].square().median() / signals
        yield _row(_RATE, "identifiability σmin(XXᵀ)/n", float(least), "ADMM", _rate(x))

    sweeps: dict[str, tuple[float, ...]] = {
        "signals": (30, 100, 300, 1000, 3000, 10000),
        "noise": (0, 0.1, 0.25, 0.5, 1),
        "hidden": (0, 3, 6, 10, 15),
    }
    for name, levels in sweeps.items():
        tried = levels[:1] if quick else levels
        for level in tried:
            x, schur = _draw(count, **{"signals": 1000, "noise": 0.1, name: level})
            against, at = ("h/o", level / (_NODES - level)) if name == "hidden" else (name, level)
            for estimator in (GLOPSS(8), LatentLaplacian(0)):
                found = estimator(x).laplacian()
                # GLOPSS fixes no scale, so both are given the best one.
                cosine = torch.cosine_similarity(found.flatten(1), schur.flatten(1))
                error = float((1 - cosine.square()).sqrt().median())
                yield _row(_ERROR, against, at, type(estimator).__name__, error)


def report(results: pd.DataFrame) -> Report:
    figure, grid = panels(2, 3, 2.8)
    grid[2].set_axis_off()
    groups = results.groupby(["quantity", "against"], sort=False)
    for axes, ((quantity, against), rows) in zip(grid[[0, 1, 3, 4, 5]], groups, strict=True):
        table = pivot(rows, "level", "method", "value").sort_index()
        axes.plot(table, marker="o", label=list(table) if table.shape[1] > 1 else table.columns[0])
        axes.set(xlabel=against, ylim=(0, 1.15 * rows.value.max()))
        axes.set_xscale("log" if against.startswith(("signals", "ident")) else "linear")
        axes.set_title(quantity, fontsize=10)
        axes.legend()
    return {"theorems": figure}


def _row(quantity: str, against: str, level: float, method: str, value: float) -> dict:
    return dict(quantity=quantity, against=against, level=level, method=method, value=value)


def _draw(
    count: int, hidden: float = 3, signals: float = 100, noise: float = 0.5
) -> tuple[Tensor, Tensor]:
    """The observed signals, and the Schur complement of the Laplacian on the observed nodes."""
    rng = generator("theorems")
    h = int(hidden)
    whole = torch.stack([random_graph("gaussian", _NODES, seed=rng) for _ in range(count)])
    x = torch.stack([smooth_signals(w, int(signals), noise=noise, seed=rng) for w in whole])
    full = torch.diag_embed(whole.sum(-1)) - whole
    return x[:, h:], full[:, h:, h:] - full[:, h:, :h] @ full[:, :h, :h].inverse() @ full[:, :h, h:]


def _rate(x: Tensor) -> float:
    history = errors(distances(x), 1000)
    spent = iterations_to(history, 1e-6) - iterations_to(history, 1e-2)
    return 100 * math.log10(1e-2 / 1e-6) / float(spent.median())
