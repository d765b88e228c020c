"""Tell which family a network is from, given only signals on its nodes.

Every sample is a set of signals. The layer builds each sample's graph inside the mini-batch.
"""

from collections.abc import Callable
from functools import partial
from itertools import cycle

import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GraphConv, global_mean_pool

from glopss_torch import GLOPSS
from glopss_torch.pyg import GraphLayer
from glopss_torch.synthetic import sample

from ..harness import Report, Rows, generator, with_error
from .fitting import Result, fit, nearest_neighbours, tune

_FAMILIES = ("gaussian", "erdos_renyi", "barabasi_albert", "watts_strogatz")
Builder = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Classifier(nn.Module):
    def __init__(self, graph: Builder, hidden: int = 32) -> None:
        super().__init__()
        self.graph = graph
        self.head = nn.Linear(hidden, len(_FAMILIES))
        self.convs = nn.ModuleList([GraphConv(2, hidden), GraphConv(hidden, hidden)])
        self.norms = nn.ModuleList(nn.BatchNorm1d(hidden) for _ in self.convs)

    def forward(self, samples: Batch) -> Tensor:
        edge_index, edge_weight = self.graph(samples.x, samples.batch)
        h = torch.stack([torch.ones(samples.num_nodes), samples.x.std(1).log()], 1)
        for conv, norm in zip(self.convs, self.norms, strict=True):
            h = norm(conv(h, edge_index, edge_weight)).relu()
        return self.head(global_mean_pool(h, samples.batch))


def run(quick: bool) -> Rows:
    builders: dict[str, Callable[[int], Builder]] = {
        "no graph": lambda _: partial(_nearest, 0),
        "nearest neighbours": lambda degree: partial(_nearest, degree // 2 + 1),
        "ours": lambda degree: GraphLayer(GLOPSS(degree, learnable=True), rescale="mean"),
    }
    for seed in range(1 if quick else 5):
        sets = [_samples(use, seed, 8 if quick else 240) for use in ("train", "validation", "test")]
        for name, build in builders.items():
            models = (Classifier(build(degree)) for degree in (4, 8))
            result = tune(partial(_learn, sets, 2 if quick else 60), models, seed)
            yield dict(graph=name, accuracy=100 * result.test_score)


def report(results: pd.DataFrame) -> Report:
    return {"graphs": results.groupby("graph", sort=False).agg(with_error).T.rename_axis("graph")}


def _learn(sets: list[list[Data]], steps: int, model: Classifier) -> Result:
    batches = cycle(DataLoader(sets[0], batch_size=24, shuffle=True))
    validation, test = map(Batch.from_data_list, sets[1:])

    def train_loss() -> Tensor:
        return cross_entropy(model(batch := next(batches)), batch.y)

    def evaluate() -> Result:
        correct = model(test).argmax(1) == test.y
        return Result(
            float(cross_entropy(model(validation), validation.y)), float(correct.float().mean())
        )

    return fit(model, train_loss, evaluate, steps, every=20)


def _nearest(k: int, x: Tensor, batch: Tensor) -> tuple[Tensor, Tensor]:
    sizes = batch.bincount()
    parts = zip(x.split(sizes.tolist()), sizes.cumsum(0) - sizes, strict=True)
    index = torch.cat([nearest_neighbours(part, k) + start for part, start in parts], 1)
    return index, torch.ones(index.shape[1])


def _samples(use: str, seed: int, count: int) -> list[Data]:
    """Each of random size, and scaled so that its overall variance gives nothing away."""
    rng = generator("graphs", use, seed)
    samples = []
    for index in range(count):
        label = index % len(_FAMILIES)
        x = sample(_FAMILIES[label], int(rng.integers(18, 31)), noise=0.3, seed=rng).x.float()
        samples.append(Data(x=x / x.std(), y=torch.tensor([label])))
    return samples
