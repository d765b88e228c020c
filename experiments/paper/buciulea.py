"""The setting of Buciulea et al. (2022): binary Gaussian graphs of 20 nodes, 100 clean signals."""

import pandas as pd
import torch
from torch import Tensor

from glopss_torch import GLOPSS
from glopss_torch.metrics import f_score
from glopss_torch.synthetic import random_graph, smooth_signals

from ..harness import Report, Rows, generator, pivot

_STORED = {1: 0.917, 3: 0.910, 5: 0.903}  # their median F-scores, by hidden nodes
_CANDIDATES = {
    "GLOPSS, tuned β": [
        GLOPSS(alpha=1.0, beta=beta, gamma=2.0) for beta in (70, 100, 140, 200, 280, 400, 560, 800)
    ],
    "GLOPSS, tuned degree": [GLOPSS(degree) for degree in (4, 5, 6, 7, 8, 9, 10, 12)],
}


def run(quick: bool) -> Rows:
    for hidden, stored in _STORED.items():
        tuning, test = (
            _graphs(purpose, 4 if quick else 200, hidden) for purpose in ("tuning", "test")
        )
        for source, candidates in _CANDIDATES.items():
            best = max(candidates, key=lambda estimator: _median_score(estimator, *tuning))
            yield dict(hidden=hidden, source=source, f_score=_median_score(best, *test))
        yield dict(hidden=hidden, source="stored by Buciulea et al.", f_score=stored)


def report(results: pd.DataFrame) -> Report:
    return {"buciulea": pivot(results, "hidden", "source", "f_score")}


def _graphs(purpose: str, count: int, hidden: int) -> tuple[Tensor, Tensor]:
    rng = generator("buciulea", purpose, hidden)
    whole = torch.stack([random_graph("gaussian", 20, seed=rng).sign() for _ in range(count)])
    x = torch.stack([smooth_signals(weights, 100, noise=0, seed=rng) for weights in whole])
    return x[:, hidden:], whole[:, hidden:, hidden:]


def _median_score(estimator: GLOPSS, x: Tensor, truth: Tensor) -> float:
    """With the edges cut where two-means splits the weights."""
    weights = estimator(x).adjacency
    i, j = torch.triu_indices(x.shape[1], x.shape[1], 1)
    pairs = weights[:, i, j]
    cut = pairs.mean(1, keepdim=True)
    for _ in range(30):
        means = [
            pairs.where(side, torch.nan).nanmean(1, True) for side in (pairs > cut, pairs <= cut)
        ]
        cut = (means[0] + means[1]) / 2
    return float(f_score(weights * (weights > cut[..., None]), truth).median())
