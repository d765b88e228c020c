"""The benchmark of Pu et al. (2021): 3,000 clean signals, scored by GMSE = ‖ŵ − w‖² / ‖w‖²."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from glopss_torch import GLOPSS, LatentLaplacian, NeuralGLOPSS
from glopss_torch.metrics import relative_error
from glopss_torch.synthetic import random_graph, smooth_signals

from ..harness import Report, Rows, generator, pivot
from ..methods import DEGREES, unrolled

_SETTINGS: dict[str, tuple[int, dict[str, Any], float]] = {  # nodes, options, and L2G's logged GMSE
    "barabasi_albert": (20, {"m": 3}, 0.039),
    "watts_strogatz": (50, {"k": 5, "p": 0.3}, 0.059),
}


@torch.no_grad()
def run(quick: bool) -> Rows:
    for family, (_, _, logged) in list(_SETTINGS.items())[: 1 if quick else None]:
        tuning, test = (_graphs(use, 2 if quick else 64, family) for use in ("tuning", "test"))
        candidates: dict[str, list[torch.nn.Module]] = {
            "LatentLaplacian(num_hidden=0)": [LatentLaplacian(0)],
            "NeuralGLOPSS": [NeuralGLOPSS.from_pretrained()],
            "UnrolledGLOPSS, tuned degree": [unrolled(degree=k) for k in DEGREES],
            "GLOPSS, tuned degree": [GLOPSS(degree) for degree in DEGREES],
        }
        for name, (best, *others) in candidates.items():
            if others:
                best = min([best, *others], key=lambda estimator: _gmse(estimator, *tuning))
            yield dict(family=family, method=name, gmse=_gmse(best, *test))
        yield dict(family=family, method="L2G, as its authors logged", gmse=logged)


def report(results: pd.DataFrame) -> Report:
    return {"l2g": pivot(results, "family", "method", "gmse")}


def _graphs(purpose: str, count: int, family: str) -> tuple[Tensor, Tensor]:
    rng = generator("l2g", purpose, family)
    (nodes, options, _) = _SETTINGS[family]
    edges = torch.stack([random_graph(family, nodes, seed=rng, **options) for _ in range(count)])
    draws = torch.from_numpy(rng.lognormal(0, 0.1, edges.shape))
    truth = _normalised(edges * (draws + draws.mT))
    return torch.stack([smooth_signals(w, 3000, noise=0, seed=rng) for w in truth]), truth


def _normalised(weights: Tensor) -> Tensor:
    return weights * weights.shape[-1] / weights.sum((1, 2), keepdim=True)


def _gmse(estimator: Any, x: Tensor, truth: Tensor) -> float:
    """The likelihood knows the weights' scale. The others are told what they sum to."""
    weights = estimator(x).adjacency
    if not (isinstance(estimator, LatentLaplacian)):
        weights = _normalised(weights)
    return float(relative_error(weights, truth).square().mean())
