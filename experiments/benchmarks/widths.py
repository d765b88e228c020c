"""The price of the layer as a multiple of a nearest-neighbour graph, at the widths of a GNN."""

from functools import partial

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from glopss_torch import GLOPSS

from ..harness import Report, Rows, panels, pivot, race
from .layer import nearest_neighbours

# Graphs, nodes, features and degree.
_CASES = (
    (1, 200, 128, 6),
    *((1, 1000, features, 6) for features in (64, 65, 128, 512)),
    (1, 2708, 256, 10),
    (256, 50, 128, 6),
    (32, 200, 256, 10),
    (8, 1024, 3, 20),
    (8, 1024, 64, 20),
    (64, 116, 1200, 6),
)
_CURVES = ((1, 200), (1, 1000), (256, 50))
_WIDTHS = (4, 16, 32, 64, 128, 256, 512)
_TASKS = {  # whether the graph is balanced, and whether the gradient is taken
    "forward": (False, False),
    "forward and backward": (False, True),
    "balanced, forward": (True, False),
    "balanced, with backward": (True, True),
}
_RANK = 8
_KINDS = ("Gaussian", "relu of rank 8")


def features_of(kind: str, graphs: int, nodes: int, width: int) -> Tensor:
    """The second kind is like a hidden layer's: never negative, and of low rank."""
    shape = (nodes,) if graphs == 1 else (graphs, nodes)
    if kind == "Gaussian":
        return torch.randn(*shape, width)
    return (torch.randn(*shape, _RANK) @ torch.randn(_RANK, width)).relu()


def run(quick: bool) -> Rows:
    seconds = 0.005 if quick else 0.5
    for kind in _KINDS:
        cases = [(2, 30, 80, 6)] if quick else _CASES
        for graphs, nodes, width, degree in cases:
            case = f"{graphs} × {nodes:,} × {width:,}, degree {degree}"
            ratios = _ratios(features_of(kind, graphs, nodes, width), degree, seconds)
            for task, ratio in ratios.items():
                yield {"task": task, "case": case, "kind": kind, "ratio": ratio}
    batches = [(2, 30)] if quick else _CURVES
    for graphs, nodes in batches:
        for width in _WIDTHS:
            ratios = _ratios(features_of("Gaussian", graphs, nodes, width), 6, seconds / 3)
            for task, ratio in ratios.items():
                size = f"{graphs} × {nodes:,} nodes"
                yield {"task": task, "kind": size, "width": width, "ratio": ratio}


def _ratios(x: Tensor, degree: int, seconds: float) -> dict[str, float]:
    """The time of each of the `_TASKS`, over that of the neighbour graph."""

    def ours(estimator: GLOPSS, leaf: Tensor) -> None:
        _, weight = estimator(leaf).edges()
        if leaf.requires_grad:
            torch.autograd.grad(weight.square().sum(), leaf)

    calls = [
        partial(ours, GLOPSS(degree, balanced=balanced), x.clone().requires_grad_(backward))
        for balanced, backward in _TASKS.values()
    ]
    calls[-1]()  # which compiles the kernel
    *our_results, (theirs, _) = race(
        *calls, partial(nearest_neighbours, x, degree), seconds=seconds
    )
    return {task: time / theirs for task, (time, _) in zip(_TASKS, our_results, strict=True)}


def report(results: pd.DataFrame) -> Report:
    cases = results.dropna(subset="case")
    texts = []
    for kind in _KINDS:
        table = pivot(cases[cases.kind == kind], "case", "task", "ratio")
        table.loc["**geometric mean**"] = np.exp(np.log(table).mean())
        texts.append(table.map("{:.2f}".format).rename_axis("graphs × nodes × features"))
    return {
        "widths": texts[0] + " / " + texts[1],
        "widths_ratio": _plot(results.dropna(subset="width")),
    }


def _plot(results: pd.DataFrame) -> Figure:
    figure, both = panels(1, 2, 3.6)
    for axes, task in zip(both, ("forward", "forward and backward"), strict=True):
        curves = pivot(results[results.task == task], "width", "kind", "ratio")
        axes.axhline(1, color="silver")
        for size, marker in zip(curves, "osx", strict=False):
            axes.plot(curves[size], marker=marker, label=size)
        axes.set(title=f"ours {task}", xlabel="features", xscale="log")
        axes.set_ylim(0, 1.1 * results.ratio.max())
        axes.set_xticks(_WIDTHS, map(str, _WIDTHS))
        axes.set_xticks([], minor=True)
    both[0].set_ylabel("time ÷ that of a neighbour graph")
    both[0].legend(frameon=False)
    return figure
