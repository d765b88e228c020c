"""False alarms and power of `find_changes`, on real tables whose blocks are shuffled.

Shuffling leaves a table with no change. Two of its nodes are then swapped from some time on. A swap
is found if a change lies within 5% of the table's length from it, and its first node is one of
the two. ruptures is told that there is exactly one change, so it needs no test.
"""

from functools import partial

import numpy as np
import pandas as pd
import ruptures
import torch
from torch import Tensor

from glopss_torch import find_changes
from glopss_torch.preprocessing import innovations, normal_scores

from .. import data
from ..harness import Report, Rows, generator, pivot, timed

_BLOCKS = 40
_TRIALS = 10
_NEAR = 0.05
_RIDGE = 0.1


class _GaussianCost(ruptures.costs.CostNormal):
    """With a ridge, since many of the tables have more nodes than a segment has observations."""

    model = "ridge_normal"

    def error(self, start: int, end: int) -> float:
        covariance = np.cov(self.signal[start:end].T) + _RIDGE * np.eye(self.n_dims)
        return np.linalg.slogdet(covariance)[1] * (end - start)


def run(quick: bool) -> Rows:
    names = ["irish_wind"] if quick else data.TABLES
    for name in names:
        folder = data.find(f"signals/{name}")
        if folder is None:
            continue
        x = _standard(data.scored_table(folder)[0][0])
        rng = generator("changes", name)
        for _ in range(1 if quick else _TRIALS):
            yield from ({"table": name} | row for row in _trial(_shuffled(x, rng), rng))
    if quick:
        return
    for length in (5000, 50_000):
        x = torch.randn(51, length)
        x = x[:-1] + x[1:]
        x[[5, 30], length // 2 :] = x[[30, 5], length // 2 :]
        seconds, _ = timed(partial(find_changes, x, progress=False), 4)
        yield {
            "table": f"50 nodes and {length:,} observations",
            "task": "seconds",
            "value": seconds,
        }


def _trial(x: Tensor, rng: np.random.Generator) -> Rows:
    yield {"task": "false alarms", "value": float(bool(find_changes(x, progress=False)))}
    length = x.shape[1]
    swapped = rng.choice(len(x), 2, replace=False).tolist()
    position = round(rng.uniform(0.3, 0.7) * length)
    x[swapped, position:] = x[swapped[::-1], position:]
    ours = [(change.position, change.nodes[0]) for change in find_changes(x, progress=False)]
    for task, found in {"swaps found": ours, "swaps found by ruptures": [_by_ruptures(x)]}.items():
        hits = [abs(time - position) <= _NEAR * length and node in swapped for time, node in found]
        yield {"task": task, "value": float(any(hits))}


def _standard(x: Tensor) -> Tensor:
    centred = x - x.nanmean(1, keepdim=True)
    return centred / centred.square().nanmean(1, keepdim=True).sqrt()


def _shuffled(x: Tensor, rng: np.random.Generator) -> Tensor:
    blocks = x.tensor_split(_BLOCKS, 1)
    return torch.cat([blocks[place] for place in rng.permutation(_BLOCKS)], 1)


def _by_ruptures(x: Tensor) -> tuple[int, int]:
    """The best split under a Gaussian cost, and the node whose covariances change most there."""
    news = normal_scores(innovations(normal_scores(x))).nan_to_num()
    length = news.shape[1]
    search = ruptures.Binseg(
        custom_cost=_GaussianCost(add_small_diag=False),
        min_size=length // 12,
        jump=max(1, length // 50),
    )
    position, _ = search.fit(news.T.numpy()).predict(n_bkps=1)
    difference = news[:, :position].cov() - news[:, position:].cov()
    return position, int(difference.norm(dim=1).argmax())


def report(results: pd.DataFrame) -> Report:
    is_time = results.task == "seconds"
    table = pivot(results[~is_time], "table", "task", "value")
    found: Report = {"changes": table.mean().to_frame("share of trials"), "changes_by_table": table}
    if is_time.any():
        found["changes_speed"] = pivot(results[is_time], "table", "task", "value")
    return found
