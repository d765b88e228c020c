"""`TableGLOPSS` against what each field uses, on 30 tables. Nothing is tuned on them."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from glopss_torch import NeuralGLOPSS, TableGLOPSS
from glopss_torch._pretrained.general.inputs import FROM_EXACT_SOLVER
from glopss_torch.metrics import average_precision, f_score
from glopss_torch.synthetic import SYSTEM_MODELS, TABLE_MODELS, System, sample_system, sample_table

from .. import data
from ..baselines.fields import genie3, pcmci_plus, var_t_statistics
from ..harness import Report, Rows, generator, panels, pivot
from . import calibration
from .real import RIDGE, lasso, partial_correlation, prepared, strongest

_OURS = "`TableGLOPSS`"
_ABLATED = "`TableGLOPSS` without the solver's inputs"
_SURE = 0.8  # of a direction
_RIVALS: dict[str, Callable[[Tensor], Any]] = {
    "partial correlation": lambda x: partial_correlation(prepared(x), RIDGE).abs(),
    "graphical lasso": lambda x: lasso(prepared(x)).abs(),
    "VAR": var_t_statistics,
    "GENIE3": genie3,
    "PCMCI+": pcmci_plus,
}


@torch.no_grad()
def run(quick: bool) -> Rows:
    ours: dict[str, Any] = {
        _OURS: TableGLOPSS.from_pretrained(),
        "general weights": NeuralGLOPSS.from_pretrained("general"),
        _ABLATED: _without_the_solver(),
    }
    folders = list(_folders(quick))
    for folder in folders:
        yield from _scores(folder, ours | _RIVALS, quick)
        yield from _table_calibration(folder, ours[_OURS])
    if folders:
        yield from _simulations(ours, 1 if quick else 20)


def _folders(quick: bool) -> Iterator[Path]:
    places = [f"fields/{name}" for name in data.FIELDS] + [
        f"signals/{name}" for name in data.TABLES
    ]
    return filter(None, map(data.find, ["fields/colorado_river_upper"] if quick else places))


def _without_the_solver() -> TableGLOPSS:
    """The shipped weights, with each input from the exact solver at its mean over the pairs."""

    def flatten(_: Any, arguments: tuple[Tensor]) -> Tensor:
        inputs = arguments[0].clone()
        inputs[..., FROM_EXACT_SOLVER] = inputs[..., FROM_EXACT_SOLVER].mean(0)
        return inputs

    model = TableGLOPSS.from_pretrained()
    model.network.general.embed.register_forward_pre_hook(flatten)
    return model


def _scores(folder: Path, methods: dict[str, Callable[[Tensor], Any]], quick: bool) -> Rows:
    tables, truth = data.scored_table(folder)
    for method, learn in methods.items():
        for x in tables[..., : 200 if quick else None]:
            start = time.perf_counter()
            try:
                found = learn(x)
            except TimeoutError:
                continue
            seconds = time.perf_counter() - start
            if isinstance(found, Tensor):
                found = found, strongest(found)
            ranking, graph = found if isinstance(found, tuple) else (found, found)
            yield {
                "task": "score",
                "set": folder.parent.name,
                "table": folder.name,
                "method": method,
                "precision": float(average_precision(ranking, truth)),
                "f_score": float(f_score(graph, truth)),
                "seconds": seconds,
            }


def _table_calibration(folder: Path, model: TableGLOPSS) -> Rows:
    tables, truth = data.scored_table(folder)
    kind = "simulated by others" if folder.name in data.SIMULATED else "measured"
    graph = model(tables[0])
    yield from _edge_calibration(kind, graph, truth)
    if folder.name in data.FIELDS:
        yield from _direction_calibration(kind, graph, data.directed_graph(folder))


def _simulations(methods: dict[str, Any], repeats: int) -> Rows:
    rng = generator("fields, simulated")
    for model in (TABLE_MODELS + SYSTEM_MODELS) * repeats:
        draw = sample_system if model in SYSTEM_MODELS else sample_table
        drawn = draw(
            model, int(rng.integers(10, 50)), num_signals=round(100 * 10 ** rng.random()), seed=rng
        )
        graphs = {method: learn(drawn.x) for method, learn in methods.items()}
        yield from _edge_calibration("our simulations", graphs[_OURS], drawn.adjacency)
        if isinstance(drawn, System):
            yield from _direction_calibration("our simulations", graphs[_OURS], drawn.effects != 0)
        if not drawn.adjacency.any():
            continue
        for method, graph in graphs.items():
            precision = float(average_precision(graph, drawn.adjacency))
            yield {"task": "simulation", "method": method, "precision": precision}


def _edge_calibration(kind: str, graph: Any, truth: Tensor) -> Rows:
    for row in calibration.of_edges(graph.probability, truth):
        yield {"task": "edges", "set": kind} | row


def _direction_calibration(kind: str, graph: Any, drives: Tensor) -> Rows:
    """Of the true one-way edges that were found."""
    forward = graph.direction[drives & ~drives.T & (graph.adjacency > 0)]
    for row in calibration.by_tenth(forward.maximum(1 - forward), forward > 0.5):
        yield {"task": "directions", "set": kind} | row


def report(results: pd.DataFrame) -> Report:
    scores = results[results.task == "score"]
    ablation = results[results.method.isin([_OURS, _ABLATED])]
    ablation = ablation.groupby(["task", "table", "method"], dropna=False).precision.mean()
    ablation = pivot(ablation.reset_index(), "method", "task", "precision")
    sure = results[(results.task == "directions") & (results.tenth >= 10 * _SURE)]
    counts = sure.groupby("set")[["pairs", "true"]].sum().astype(int)
    counts.columns = ["found with a sure direction", "of which right"]
    shown = scores[scores.method != _ABLATED]
    return {
        "fields": _summary(shown),
        "fields_by_table": _by_table(shown),
        "fields_ablation": ablation.rename(
            columns={"score": "the 30 tables", "simulation": "our simulations"}
        ),
        "fields_directions": counts.rename_axis("tables"),
        "fields_precision": _precision_plot(shown),
        "fields_calibration": _calibration_plot(results),
    }


def _both(rows: pd.DataFrame, how: Callable[[pd.DataFrame], Any], digits: int) -> Any:
    """Average precision and F-score in one cell."""
    tables = (how(pivot(rows, "table", "method", score)) for score in ("precision", "f_score"))
    precision, f = (table.map(f"{{:.{digits}f}}".format) for table in tables)
    return (precision + " / " + f).replace("nan / nan", "too slow")


def _summary(rows: pd.DataFrame) -> pd.DataFrame:
    """A method that ran out of time on a table has no mean over it."""
    is_simulated = rows.table.isin(data.SIMULATED)
    parts = {
        "with a directed graph": rows[rows.set == "fields"],
        "with an undirected graph": rows[rows.set == "signals"],
        "measured": rows[~is_simulated],
        "simulated": rows[is_simulated],
    }
    precision = pivot(rows, "table", "method", "precision")
    finished = precision.dropna().index
    parts["that PCMCI+ finishes"] = rows[rows.table.isin(finished)]
    summary = pd.DataFrame(index=precision.columns)
    for title, part in parts.items():
        if len(part):
            means = _both(part, lambda table: table.mean(skipna=False), 3)
            summary[f"{part.table.nunique()} {title}"] = means.reindex(summary.index).fillna(
                "too slow"
            )
    summary["worst loss in precision"] = (
        precision.rsub(precision.max(axis=1), axis=0).max().round(2)
    )
    summary["median seconds"] = pivot(rows, "table", "method", "seconds").median().round(2)
    return summary


def _marked(name: str) -> str:
    return f"{name} (simulated)" if name in data.SIMULATED else name


def _by_table(rows: pd.DataFrame) -> pd.DataFrame:
    return _both(rows, lambda table: table, 2).rename(index=_marked)


def _precision_plot(rows: pd.DataFrame) -> Figure:
    table = pivot(rows, "table", "method", "precision").rename(index=_marked)
    figure = Figure(figsize=(9, 1.2 + 0.24 * len(table)), layout="constrained")
    axes = figure.subplots()
    for method, marker in zip(table.columns.drop(_OURS), "s^vD+x", strict=False):
        axes.plot(table[method], table.index, marker, ms=5, alpha=0.7, label=method)
    axes.plot(table[_OURS], table.index, "o", color="black", label=_OURS.strip("`"))
    axes.set(xlabel="average precision", xlim=(0, 1.02), ylim=(len(table) - 0.4, -0.6))
    axes.grid(axis="y", color="0.92")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def _calibration_plot(results: pd.DataFrame) -> Figure:
    figure, both = panels(1, 2, 4.2)
    for axes, task, least in zip(both, ("edges", "directions"), (0, 0.5), strict=True):
        calibration.draw(axes, results[results.task == task], least)
        axes.set(title=task, xlabel="probability given", ylabel="share that is right")
    both[0].legend(frameon=False)
    return figure
