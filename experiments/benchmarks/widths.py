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
_RANK = 8
_KINDS = ("Gaussian", "relu of rank 8")


def features_of(kind: str, graphs: int, nodes: int, width: int) -> Tensor:
    """The second kind is like a hidden layer's: never negative, and of low rank."""
    shape = (nodes,) if graphs == 1 else (graphs, nodes)
    if kind == "Gaussian":
        return torch.randn(*shape, width)
    return (torch.randn(*shape, _RANK) @ torch.randn(_RANK, width)).relu()


def run(quick: bool) -> Rows:
    seconds = 0.005 if quick else 1.0
    for kind in _KINDS:
        for graphs, nodes, width, degree in [(2, 30, 80, 6)] if quick else _CASES:
            ratio = _ratio(features_of(kind, graphs, nodes, width), degree, False, seconds)
            case = f"{graphs} × {nodes:,} × {width:,}, degree {degree}"
            yield {"task": "case", "graphs × nodes × features": case, "kind": kind, "ratio": ratio}
    for graphs, nodes in [(2, 30)] if quick else _CURVES:
        for width in _WIDTHS:
            x = features_of("Gaussian", graphs, nodes, width)
            for task, backward in {"forward": False, "forward and backward": True}.items():
                ratio = _ratio(x, 6, backward, seconds / 3)
                size = f"{graphs} × {nodes:,} nodes"
                yield {"task": task, "kind": size, "width": width, "ratio": ratio}


def _ratio(x: Tensor, degree: int, backward: bool, seconds: float) -> float:
    estimator = GLOPSS(degree)
    leaf = x.clone().requires_grad_(backward)

    def ours() -> None:
        _, weight = estimator(leaf).edges()
        if backward:
            torch.autograd.grad(weight.square().sum(), leaf)

    ours()  # which compiles the kernel
    (our_time, _), (their_time, _) = race(
        ours, partial(nearest_neighbours, x, degree), seconds=seconds
    )
    return our_time / their_time


def report(results: pd.DataFrame) -> Report:
    table = pivot(results[results.task == "case"], "graphs × nodes × features", "kind", "ratio")
    table.loc["**geometric mean**"] = np.exp(np.log(table).mean())
    return {"widths": table.map("{:.2f}".format), "widths_ratio": _plot(results)}


def _plot(results: pd.DataFrame) -> Figure:
    figure, both = panels(1, 2, 3.6)
    for axes, task in zip(both, ("forward", "forward and backward"), strict=True):
        curves = pivot(results[results.task == task], "width", "kind", "ratio")
        axes.axhline(1, color="silver")
        for size, marker in zip(curves, "osx", strict=False):
            axes.plot(curves[size], marker=marker, label=size)
        axes.set(title=f"ours {task}", xlabel="features", xscale="log")
        axes.set_ylim(0, 1.1 * results.dropna(subset="width").ratio.max())
        axes.set_xticks(_WIDTHS, map(str, _WIDTHS))
        axes.set_xticks([], minor=True)
    both[0].set_ylabel("time ÷ that of a neighbour graph")
    both[0].legend(frameon=False)
    return figure
