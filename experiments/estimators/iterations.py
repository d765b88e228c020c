"""Three iterations, unrolled and trained with the same data, start and budget.

Beside each stands the same iteration untrained, with the two steps that are best at that depth on
validation graphs. No step is chosen on the graphs that are scored.
"""

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import pandas as pd
import torch
from lightning import Trainer, seed_everything
from matplotlib.figure import Figure
from torch import Tensor, nn

from glopss_torch.metrics import f_score, relative_error
from glopss_torch.synthetic import FAMILIES, Sample
from glopss_torch.training import GraphLearner, SyntheticGraphs
from glopss_torch.unrolling import ADMM, DualGradient, PrimalDual, Unrolled

from .. import data
from ..harness import Report, Rows, draw, panels, pivot, timed

_DEPTHS = (5, 10, 20, 40)
_MAIN_DEPTH = 20
_STEPS = 700  # of training, each on 16 graphs
_NODES = 25
_LONGEST = 300  # fixed iterations that are tried, to match trained layers
_FACTORS = (0.35, 0.6, 1, 1.6, 2.5, 4, 6.5)  # on a safe step
_THRESHOLDS = (0.001, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4)
_PAPERS = "the paper's ADMM"
_SETS = ("training families", "four times the nodes", "real tables")


class LearnedProx(ADMM):
    """The paper's iteration, with a small network that corrects the proximal step on w."""

    def __init__(self, num_layers: int | None = None) -> None:
        super().__init__(num_layers)
        self.network = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
        for parameter in self.network[-1].parameters():
            nn.init.zeros_(parameter)

    def update_w(self, state: Any, context: Any) -> Tensor:
        w = super().update_w(state, context)
        correction = self.network(torch.stack([w, state.w], -1)).squeeze(-1)
        return w * correction.tanh().exp()


# Each iteration, and the places of its two most important steps in its schedule.
_ITERATIONS = {
    _PAPERS: (ADMM, (0, 4)),  # the step on w, and ρ
    "primal-dual": (PrimalDual, (0, 1)),
    "dual gradient": (DualGradient, (0, 1)),  # the step, and the momentum
}


def run(quick: bool) -> Rows:
    steps = 2 if quick else _STEPS
    validation = _graphs("tuning", 1 if quick else 12, _NODES)
    test = _graphs("test", 1 if quick else 48, _NODES)
    sets = {_SETS[0]: [test.x]}
    if not quick:
        sets[_SETS[1]] = [_graphs("test", 4, 4 * _NODES).x]
        sets[_SETS[2]] = list(_real_tables())
    grids = {
        name: _fixed_errors(name, validation.x, 25 if quick else _LONGEST, quick)
        for name in _ITERATIONS
    }
    makers = {name: maker for name, (maker, _) in _ITERATIONS.items()}
    for name, maker in (makers | {"ADMM with a learned proximal step": LearnedProx}).items():
        depths = _DEPTHS if name in makers and not quick else [_MAIN_DEPTH]
        for depth in depths:
            models = {"trained": _trained(maker, depth, "optimum", steps)}
            if name in makers:
                models["fixed"] = _best_fixed(name, grids[name], depth)
            for (kind, model), (label, tables) in product(models.items(), sets.items()):
                row = {"iteration": name, "layers": depth, "kind": kind, "signals": label}
                yield row | _error_and_time(model, tables)
            if depth == _MAIN_DEPTH:
                error = _error(models["trained"], test.x)
                own = name if name in makers else _PAPERS
                for_truth = _trained(maker, depth, "truth", steps)
                yield {
                    "iteration": name,
                    "kind": "summary",
                    "error": error,
                    "fixed ADMM to match": _to_match(_PAPERS, grids[_PAPERS], test.x, error),
                    "own fixed to match": _to_match(own, grids[own], test.x, error),
                    "f_score": _f_score(for_truth, validation, test),
                }
    exact = _f_score(Unrolled(ADMM()).optimum, validation, test)
    yield {"iteration": "the exact optimum", "kind": "summary", "f_score": exact}


def _graphs(purpose: str, count: int, nodes: int) -> Sample:
    parts = [draw(f"iterations, {purpose}", count, family, nodes) for family in FAMILIES[:3]]
    return Sample._make(torch.cat(field) for field in zip(*parts, strict=True))


def _real_tables() -> Iterator[Tensor]:
    for name in ("molene", "senate109", "los_loop"):
        if folder := data.find(f"signals/{name}"):
            yield data.signals(folder).x[None]


def _trained(maker: Callable[[int], Any], depth: int, target: str, steps: int) -> Unrolled:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    seed_everything(0, verbose=False)
    model = Unrolled(maker(depth))
    trainer = Trainer(
        accelerator="cpu",
        max_epochs=1,
        limit_val_batches=0,
        gradient_clip_val=1.0,
        barebones=True,
    )
    with warnings.catch_warnings(action="ignore"):  # Lightning's advice on workers
        learner = GraphLearner(model, target=target, learning_rate=0.02)
        trainer.fit(learner, SyntheticGraphs(train_batches=steps))
    return model.eval().requires_grad_(False)


def _fixed(name: str, factors: tuple[float, ...], depth: int) -> Unrolled:
    maker, places = _ITERATIONS[name]
    iteration = maker().requires_grad_(False)
    for place, factor in zip(places, factors, strict=True):
        iteration.schedule.log_steps[0, place, 0] = math.log(factor)
    return Unrolled(iteration, depth).eval()


def _errors_by_layer(model: Unrolled, x: Tensor) -> Tensor:
    optimum = model.optimum(x)
    try:
        return torch.stack([relative_error(graph, optimum).mean() for graph in model.layers(x)])
    except ValueError:  # it diverged
        return torch.full((model.num_layers,), torch.inf)


def _fixed_errors(name: str, x: Tensor, depth: int, quick: bool) -> dict[tuple, Tensor]:
    """For each pair of factors, the mean error after every iteration."""
    pairs = product([1] if quick else _FACTORS, repeat=2)
    return {pair: _errors_by_layer(_fixed(name, pair, depth), x) for pair in pairs}


def _best_fixed(name: str, grid: dict[tuple, Tensor], depth: int) -> Unrolled:
    return _fixed(name, min(grid, key=lambda pair: grid[pair][depth - 1]), depth)


def _first_under(errors: Tensor, error: float) -> float:
    reached = (errors <= error).nonzero()
    return float(reached[0]) + 1 if len(reached) else math.inf


def _to_match(name: str, grid: dict[tuple, Tensor], x: Tensor, error: float) -> float:
    """The fixed iterations that reach an error, with the steps that reach it first in the grid."""
    factors = min(grid, key=lambda pair: (_first_under(grid[pair], error), grid[pair][-1]))
    model = _fixed(name, factors, len(grid[factors]))
    return _first_under(_errors_by_layer(model, x), error)


def _error(model: Unrolled, x: Tensor) -> float:
    try:
        return float(relative_error(model(x), model.optimum(x)).mean())
    except ValueError:
        return math.inf


def _error_and_time(model: Unrolled, tables: list[Tensor]) -> dict[str, float]:
    errors = torch.tensor([_error(model, x) for x in tables])
    if not tables or not errors.isfinite().all():
        return {"error": float(errors.mean())}
    seconds, _ = timed(lambda: [model(x) for x in tables], 0.2)
    return {"error": float(errors.mean()), "ms": 1000 * seconds / sum(map(len, tables))}


def _f_score(learn: Callable[[Tensor], Any], validation: Sample, test: Sample) -> float:
    """With the threshold that is best on the validation graphs."""

    def scores(graphs: Sample) -> Tensor:
        graph = learn(graphs.x)
        by_threshold = [f_score(graph, graphs.adjacency, threshold=t) for t in _THRESHOLDS]
        return torch.stack(by_threshold).mean(1)

    return float(scores(test)[scores(validation).argmax()])


def report(results: pd.DataFrame) -> Report:
    summary = results[results.kind == "summary"].set_index("iteration")
    titles = {
        "error": "error of 20 trained layers",
        "fixed ADMM to match": "fixed ADMM iterations to match",
        "own fixed to match": "its own fixed iterations to match",
        "f_score": "F-score, trained for the truth",
    }
    depths = results[results.kind != "summary"].astype({"layers": int})
    keys = ["iteration", "layers"]
    trained = depths[depths.kind == "trained"]
    errors = [
        pivot(depths[depths.kind == kind], keys, "signals", "error").map("{:.1e}".format)
        for kind in ("trained", "fixed")
    ]
    table = errors[0] + " / " + errors[1].reindex(errors[0].index).fillna("none")
    table["ms for a graph of 25 nodes"] = pivot(trained, keys, "signals", "ms")[_SETS[0]]
    return {
        "iterations_summary": summary[list(titles)].rename(columns=titles),
        "iterations_by_depth": table,
        "iterations_errors": _plot(depths),
    }


def _plot(rows: pd.DataFrame) -> Figure:
    labels = rows.dropna(subset="error").signals.unique()
    figure, all_axes = panels(1, len(labels), 3.8)
    colours = dict(zip(_ITERATIONS, ("#0072B2", "#D55E00", "#009E73"), strict=True))
    for axes, label in zip(all_axes, labels, strict=True):
        for name, (kind, style) in product(colours, {"trained": "o-", "fixed": "x:"}.items()):
            line = rows[(rows.signals == label) & (rows.iteration == name) & (rows.kind == kind)]
            axes.plot(line.layers, line.error, style, color=colours[name], label=f"{name}, {kind}")
        axes.set(title=label, xlabel="layers", xscale="log", yscale="log")
        axes.set_ylim(1e-6, 10)  # a line that leaves at the top has diverged
        axes.set_xticks(_DEPTHS, map(str, _DEPTHS))
        axes.set_xticks([], minor=True)
    all_axes[0].set_ylabel("relative error to the optimum")
    figure.legend(
        *all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure
