"""The data of the node-classification studies, prepared alike for every method."""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn import datasets
from sklearn.model_selection import train_test_split
from torch import Tensor
from torch.nn.functional import normalize

from .. import data
from ..harness import pivot, with_error
from .gcn import Task

_TOPICS = 128


def small_table(name: str, labels: int, seed: int, noise: int = 0, size: int | None = None) -> Task:
    """From scikit-learn, with `noise` columns added. As many nodes validate as have `labels`."""
    x, y = map(torch.tensor, getattr(datasets, f"load_{name}")(return_X_y=True))
    spread = x.std() if name == "digits" else x.std(0)  # pixels share a unit
    x = ((x - x.mean(0)) / spread).float()
    generator = torch.Generator().manual_seed(seed)
    kept = torch.randperm(len(x), generator=generator)[:size]
    x = torch.cat([x[kept], torch.randn(len(kept), noise, generator=generator)], 1)
    y = y[kept]
    split = train_test_split(np.arange(len(y)), train_size=labels, stratify=y, random_state=seed)
    train, rest = map(torch.tensor, split)
    return Task(x, y, train, rest[:labels], rest[labels:])


def citations(name: str) -> tuple[Task, dict[str, Tensor]] | None:
    """With the published split, and the versions of its graph.

    A word weighs the root of its inverse document frequency. On the validation nodes, that gave
    better graphs than the frequency's full weight, by about three points.
    """
    if not os.environ.get("GLOPSS_DATA") and name in ("cora", "citeseer"):
        stored = _planetoid(name)
    elif path := data.find(f"{name}.npz"):
        stored = {key: torch.tensor(value) for key, value in np.load(path).items()}
    else:
        return None
    if not stored:
        return None
    train, validation, test = (stored[f"{use}_mask"] for use in ("train", "val", "test"))
    x = stored["x"].float()
    x = normalize(x * (len(x) / (1 + x.sum(0))).log().sqrt())
    graphs = {key: value.long() for key, value in stored.items() if key.startswith("edge_index")}
    task = Task(x, stored["y"].long(), train, validation, test)
    return task._replace(learning_rate=0.02, weight_decay=1e-3), graphs


def _planetoid(name: str) -> dict[str, Tensor] | None:
    from torch_geometric.datasets import Planetoid

    try:
        return Planetoid(str(Path("runs", "planetoid")), name)[0].to_dict()
    except Exception as error:  # whatever a failed download raises
        print(f"skipping {name}: PyG could not fetch it ({error})", file=sys.stderr)
        return None


def views(x: Tensor) -> dict[str, Tensor]:
    """What a graph may be built from: the words, or their leading principal components."""
    torch.manual_seed(0)
    u, s, _ = torch.svd_lowrank(x - x.mean(0), 2 * _TOPICS, 6)
    return {"words": x, "topics": (u * s)[:, :_TOPICS]}


def accuracies(results: pd.DataFrame) -> pd.DataFrame:
    """Percent, with its standard error."""
    return pivot(results, "data", "method", "accuracy", with_error).fillna("")
