"""Past the reach of an exact search: the graph from the result of an approximate one."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from glopss_torch import GLOPSS

from ..harness import Report, Rows
from .isolated import isolated

_DEGREE = 10
_NEIGHBOURS = 4 * _DEGREE
_FEATURES = 50


def clustered(nodes: int) -> np.ndarray:
    """Like principal components of cells: 30 clusters of uneven spread, whose variances decay."""
    rng = np.random.default_rng(0)
    decay = np.arange(1, _FEATURES + 1) ** -0.5
    cluster = rng.integers(30, size=nodes)
    centres = 2 * rng.normal(size=(30, _FEATURES))
    spreads = rng.uniform(0.5, 1.5, (30, 1))
    noise = spreads[cluster] * rng.normal(size=(nodes, _FEATURES))
    return ((centres[cluster] + noise) * decay).astype(np.float32)


def searched(x: np.ndarray) -> sparse.csr_array:
    """The squared distances to each point's neighbours."""
    from pynndescent import NNDescent  # here, so that it adds nothing to the memory of our process

    index, distances = NNDescent(
        x, n_neighbors=_NEIGHBOURS + 1, random_state=0, n_jobs=1
    ).neighbor_graph
    starts = np.arange(0, index.size + 1, index.shape[1])
    return sparse.csr_array((distances.ravel() ** 2, index.ravel(), starts), (len(x), len(x)))


def run(quick: bool) -> Rows:
    searched(clustered(500))  # so that no timing includes compiling
    x = clustered(600 if quick else 300_000)
    start = time.perf_counter()
    distances = searched(x)
    search = time.perf_counter() - start
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "distances.npz")
        sparse.save_npz(path, distances, compressed=False)
        for name, balanced in {"one α": False, "balanced": True}.items():
            found = _graph(path, balanced)
            seconds, memory = isolated(_graph, path, balanced, first=_warm_up)
            start = time.perf_counter()
            exact = GLOPSS(_DEGREE, balanced=balanced)(torch.from_numpy(x)).to_scipy()
            yield {
                "graph": name,
                "pynndescent, seconds": search,
                "our solve, seconds": seconds,
                "our peak GB": memory,
                "share of the exact weight": (exact * (found > 0)).sum() / exact.sum(),
                "the exact graph, seconds": time.perf_counter() - start,
            }


def _graph(path: Path, balanced: bool) -> sparse.csr_array:
    graph = GLOPSS(_DEGREE, balanced=balanced, metric="precomputed")(sparse.load_npz(path))
    assert graph.converged
    return graph.to_scipy()


def _warm_up() -> None:
    GLOPSS(1, metric="precomputed")(sparse.csr_array(np.triu(np.arange(16.0).reshape(4, 4))))


def report(results: pd.DataFrame) -> Report:
    return {"approximate": results.set_index("graph")}
