"""The price of the graph of many real points, and of tight clusters, beside a neighbour graph."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from glopss_torch import GLOPSS, NeighborIndex

from ..harness import Report, Rows, panels, pivot, race
from ..point_sets import point_sets
from .layer import nearest_neighbours

_DEGREE = 20
_GRAPHS = {"one α": False, "balanced": True}
_GAUSSIAN = ((3000, 4000, 6000, 12_000, 20_000), (16, 100))  # nodes, and features
_TIGHT = ((700, 1500, 2500), (2, 8, 16, 64), (100, 1000))  # nodes, features, and the factor
_NEW_POINTS = ((1000, 16), (1000, 256), (5000, 16), (5000, 50), (5000, 2000), (20_000, 100))


def with_tight_cluster(nodes: int, features: int, tighter: float, share: float = 1 / 3) -> Tensor:
    """Gaussian points, of which that share lie together, as a town among a country's places."""
    x = torch.randn(nodes, features)
    members = round(share * nodes)
    x[:members] = x[:members] / tighter + torch.randn(features) / 2
    return x[torch.randperm(nodes)]


def run(quick: bool) -> Rows:
    seconds = 0.001 if quick else 1.0
    GLOPSS()(torch.randn(4000, 20))  # so that no timing includes compiling
    for name, x in _large_sets(quick):
        for graph, ratio in _ratios(x, _DEGREE, seconds).items():
            yield {"task": "large", "points": name, "nodes": len(x), "graph": graph, "ratio": ratio}
    clusters = [(90, 2, 100)] if quick else product(*_TIGHT)
    for nodes, features, tighter in clusters:
        x = with_tight_cluster(nodes, features, tighter)
        for graph, ratio in _ratios(x, 6, seconds / 3).items():
            yield {"task": "tight", "features": features, "graph": graph, "ratio": ratio}
    stored_sets = [(90, 2)] if quick else _NEW_POINTS
    for stored, features in stored_sets:
        for new in (100, 5000):
            ratio = _ratio_of_new_points(torch.randn(stored, features), new, seconds / 2)
            size = f"{stored:,} × {features:,}"
            yield {"task": "new", "points": size, "graph": f"{new:,} new points", "ratio": ratio}


def _large_sets(quick: bool) -> Iterator[tuple[str, Tensor]]:
    shapes = [(100, 4)] if quick else product(*_GAUSSIAN)
    for nodes, features in shapes:
        yield f"Gaussian, {features} features", torch.randn(nodes, features)
    if not quick:
        for found in point_sets(least=3000):
            yield found.name, torch.from_numpy(found.x)


def _ratios(x: Tensor, degree: int, seconds: float) -> dict[str, float]:
    def ours(balanced: bool) -> None:
        graph = GLOPSS(degree, balanced=balanced)(x)
        graph.edges()
        assert graph.converged

    calls = [partial(ours, balanced) for balanced in _GRAPHS.values()]
    *our_results, (theirs, _) = race(
        *calls, partial(nearest_neighbours, x, degree), seconds=seconds
    )
    return {graph: time / theirs for graph, (time, _) in zip(_GRAPHS, our_results, strict=True)}


def _ratio_of_new_points(x: Tensor, new: int, seconds: float) -> float:
    index = NeighborIndex(GLOPSS(15, balanced=True), x)
    y = torch.randn(new, x.shape[1])
    (ours, _), (theirs, _) = race(
        partial(index, y), lambda: torch.cdist(y, x).topk(15, largest=False), seconds=seconds
    )
    return ours / theirs


def report(results: pd.DataFrame) -> Report:
    large = results[results.task == "large"]
    table = pivot(large, "points", "graph", "ratio", "max")
    table.loc["**geometric mean of all cases**"] = large.groupby("graph").ratio.agg(_geometric_mean)
    tight = pivot(results[results.task == "tight"], "features", "graph", "ratio", "max")
    new = pivot(results[results.task == "new"], "points", "graph", "ratio")
    return {
        "real_points": table.map("{:.2f}".format),
        "real_points_ratio": _plot(large),
        "tight_clusters": tight.rename(int).map("{:.1f}".format),
        "new_points": new.rename_axis("stored points × features").map("{:.2f}".format),
    }


def _geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def _plot(results: pd.DataFrame) -> Figure:
    figure, both = panels(1, 2, 4)
    for axes, graph in zip(both, _GRAPHS, strict=True):
        axes.axhline(1, color="silver")
        markers = iter("os^vDPX*")
        for name, rows in results[results.graph == graph].groupby("points", sort=False):
            if str(name).startswith("Gaussian"):
                axes.plot(rows.nodes, rows.ratio, marker=".", label=name)
            else:
                axes.plot(rows.nodes, rows.ratio, next(markers), label=name)
        axes.set(title=graph, xlabel="nodes", xscale="log", ylim=(0, 2))
        axes.set_xticks(_GAUSSIAN[0], [f"{nodes:,}" for nodes in _GAUSSIAN[0]])
        axes.set_xticks([], minor=True)
    both[0].set_ylabel("time ÷ that of a neighbour graph")
    figure.legend(*both[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure
