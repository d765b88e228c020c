"""The exact graph of many nodes, backward included, against a bare neighbour search."""

import pandas as pd
import torch
from sklearn.neighbors import NearestNeighbors
from torch import Tensor

from glopss_torch import GLOPSS

from ..harness import Report, Rows
from .isolated import isolated


def run(quick: bool) -> Rows:
    for nodes in (1000,) if quick else (50_000, 100_000):
        (ours, memory), (theirs, _) = isolated(_learn, nodes), isolated(_search, nodes)
        yield {
            "nodes": f"{nodes:,} × 32",
            "our seconds": ours,
            "our peak GB": memory,
            "scikit-learn's seconds": theirs,
            "ours over its": ours / theirs,
        }


def report(results: pd.DataFrame) -> Report:
    return {"large": results.set_index("nodes")}


def _features(nodes: int) -> Tensor:
    return torch.randn(nodes, 32, generator=torch.Generator().manual_seed(0))


def _learn(nodes: int) -> None:
    graph = GLOPSS(10, tol=1e-8)(_features(nodes).requires_grad_())
    graph.edge_weight.square().sum().backward()
    assert graph.converged


def _search(nodes: int) -> None:
    NearestNeighbors(n_neighbors=30, algorithm="brute").fit(_features(nodes).numpy()).kneighbors()
