"""The exact graph of many nodes, against a bare neighbour search."""

from itertools import chain

import numpy as np
import pandas as pd
import torch
from scipy.spatial import KDTree
from sklearn.neighbors import NearestNeighbors
from torch import Tensor

from glopss_torch import GLOPSS

from ..harness import Report, Rows
from .isolated import isolated


def run(quick: bool) -> Rows:
    many, more = (1000, 3000) if quick else (100_000, 1_000_000)
    _in_space(5000)  # so that no timing includes compiling
    _allowed(300)
    tasks = [
        (
            f"{many:,} × 32, degree 10, and backward",
            _wide,
            many,
            "scikit-learn, 30 neighbours",
            _brute,
        ),
        (f"{more:,} × 3, degree 6", _in_space, more, "SciPy's `KDTree`, 15 neighbours", _tree),
        (f"{many:,} × 32, {10 * many:,} allowed pairs, and backward", _allowed, many, "", None),
    ]
    chosen = tasks[1:2] if quick else tasks
    for work, ours, nodes, peer, theirs in chosen:
        seconds, memory = isolated(ours, nodes)
        search = isolated(theirs, nodes)[0] if theirs else np.nan
        yield {
            "nodes × features": work,
            "our seconds": seconds,
            "our peak GB": memory,
            "search": peer,
            "its seconds": search,
            "ours ÷ its": seconds / search,
        }
    assert optimality_error(_features(more, 3), *_in_space(more)) < 1e-4


def report(results: pd.DataFrame) -> Report:
    return {"large": results.set_index("nodes × features").fillna({"search": ""})}


def optimality_error(x: Tensor, index: Tensor, weight: Tensor) -> float:
    """The worst |[λ_i + λ_j − cost]₊ − 2w| / (λ_i + λ_j), of all pairs that could be edges."""
    points = x.double().numpy()
    w = weight.double().numpy()
    (i, j) = index.numpy()
    dual = 1 / np.bincount(i, w)
    keys = i * len(x) + j
    scale = (len(x) - w @ w) / (np.square(points[i] - points[j]).sum(1) @ w / 2)
    tree = KDTree(points)
    worst = 0.0
    for rows in np.array_split(tree.indices, 20):
        balls = tree.query_ball_point(points[rows], np.sqrt(2.001 * dual[rows] / scale))
        i = np.repeat(rows, list(map(len, balls)))
        j = np.fromiter(chain(*balls), int)
        place = keys.searchsorted(i * len(x) + j).clip(max=len(w) - 1)
        found = np.where(keys[place] == i * len(x) + j, w[place], 0)
        total = dual[i] + dual[j]
        slack = total - scale * np.square(points[i] - points[j]).sum(1)
        worst = max(worst, (np.abs(slack.clip(0) - 2 * found) / total)[i != j].max())
    return worst


def _features(nodes: int, count: int = 32) -> Tensor:
    return torch.randn(nodes, count, generator=torch.Generator().manual_seed(0))


def _wide(nodes: int) -> None:
    graph = GLOPSS(10, tol=1e-8)(_features(nodes).requires_grad_())
    graph.edge_weight.square().sum().backward()
    assert graph.converged


def _in_space(nodes: int) -> tuple[Tensor, Tensor]:
    return GLOPSS(6)(_features(nodes, 3)).edges()


def _allowed(nodes: int) -> None:
    pairs = torch.randint(nodes, (2, 10 * nodes), generator=torch.Generator().manual_seed(0))
    graph = GLOPSS(6)(_features(nodes).requires_grad_(), allowed=pairs)
    graph.edge_weight.square().sum().backward()
    assert graph.converged


def _brute(nodes: int) -> None:
    NearestNeighbors(n_neighbors=30, algorithm="brute").fit(_features(nodes).numpy()).kneighbors()


def _tree(nodes: int) -> None:
    KDTree(points := _features(nodes, 3).numpy()).query(points, 15)
