"""One training loop and one tuning rule for every method in the examples."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch_geometric.utils import to_undirected


class Result(NamedTuple):
    validation_loss: float
    test_score: float


def fit(
    model: nn.Module,
    train_loss: Callable[[], Tensor],
    evaluate: Callable[[], Result],
    steps: int,
    *,
    every: int = 10,
    rate: float = 0.02,
) -> Result:
    """Train with Adam, and return the result at the step with the least validation loss."""
    optimizer = torch.optim.Adam(model.parameters(), rate, weight_decay=5e-4)
    best = Result(math.inf, math.nan)
    for step in range(1, steps + 1):
        model.train()
        optimizer.zero_grad()
        train_loss().backward()
        optimizer.step()
        if step % every == 0 or step == steps:
            model.eval()
            with torch.no_grad():
                best = min(best, evaluate(), key=lambda result: result.validation_loss)
    return best


def tune(train: Callable[[Any], Result], settings: Iterable[Any], seed: int) -> Result:
    """The result of the setting with the least validation loss. All start from the same seed."""
    results = []
    for setting in settings:
        torch.manual_seed(seed)
        results.append(train(setting))
    return min(results, key=lambda result: result.validation_loss)


def nearest_neighbours(x: Tensor, k: int) -> Tensor:
    """The undirected k-nearest-neighbour graph, as `edge_index`."""
    nearest = torch.cdist(x, x).fill_diagonal_(torch.inf).topk(k, largest=False).indices
    return to_undirected(
        torch.stack([torch.arange(len(x)).repeat_interleave(k), nearest.flatten()]),
        num_nodes=len(x),
    )
