"""The time and memory of `TableGLOPSS`, and whether a graph survives among columns of noise."""

from functools import partial

import pandas as pd
import torch
from torch import Tensor

from glopss_torch import TableGLOPSS
from glopss_torch.metrics import f_score

from .. import data
from ..harness import Report, Rows
from .isolated import isolated


def run(quick: bool) -> Rows:
    warm_up = partial(_learn, 20)
    sizes = [10] if quick else (100, 250, 1000, 3000)
    for nodes in sizes:
        seconds, memory = isolated(_learn, nodes, first=warm_up)
        yield {"nodes": nodes, "seconds": seconds, "peak GB of the process": memory}
    folder = None if quick else data.find("signals/uk_wind")
    if folder:
        yield from _among_noise(data.signals(folder).x)


def _learn(nodes: int) -> None:
    """A chain in which every node is linked, so that none can be left out early."""
    x = torch.randn(nodes + 1, 1000, generator=torch.Generator().manual_seed(0))
    TableGLOPSS.from_pretrained(progress=False)(x[1:] + x[:-1])


def _among_noise(x: Tensor) -> Rows:
    model = TableGLOPSS.from_pretrained(progress=False)
    alone = model(x)
    for columns in (300, 2900):
        graph = model(torch.cat([x, torch.randn(columns, x.shape[1], dtype=x.dtype)]))
        yield {
            "columns of noise": columns,
            "edges that touch them": int((graph.edge_index.amax(0) >= len(x)).sum()) // 2,
            "F-score against its graph alone": float(
                f_score(graph.adjacency[: len(x), : len(x)], alone)
            ),
        }


def report(results: pd.DataFrame) -> Report:
    found: Report = {}
    for title, key in {"table_sizes": "nodes", "among_noise": "columns of noise"}.items():
        if key in results:
            found[title] = (
                results.dropna(subset=key).dropna(axis=1).astype({key: int}).set_index(key)
            )
    return found
