"""What each field uses to find links. Each takes `[nodes, observations]`, and scores every pair."""

import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from sklearn.ensemble import ExtraTreesRegressor
from tigramite.data_processing import DataFrame
from tigramite.independence_tests.parcorr import ParCorr
from tigramite.pcmci import PCMCI
from torch import Tensor

from glopss_torch.preprocessing import normal_scores

LAGS = 3
PCMCI_SECONDS = 25  # of the processor, for one table
_TREES = 50
_MOST_ROWS_FOR_TREES = 1000


def var_t_statistics(x: Tensor) -> Tensor:
    """The largest |t| of a pair, in a vector autoregression. A ridge allows for short tables."""
    x = normal_scores(x).nan_to_num()
    nodes, length = x.shape
    past = torch.cat([x[:, LAGS - lag : length - lag] for lag in range(1, LAGS + 1)])
    present = x[:, LAGS:]
    ridge = 1e-3 * length + len(past) ** 2 / length
    inverse = torch.linalg.inv(past @ past.T + ridge * torch.eye(len(past)))
    coefficients = present @ past.T @ inverse
    noise = (present - coefficients @ past).std(1, keepdim=True).clamp_min(1e-9)
    t = coefficients / noise / inverse.diagonal().sqrt()
    return _undirected(t.abs().view(nodes, LAGS, nodes).amax(1))


def genie3(x: Tensor) -> Tensor:
    """Each node's importance in extra trees that predict another, on standardized signals."""
    x = x - x.nanmean(1, keepdim=True)
    x = (x / x.square().nanmean(1, keepdim=True).sqrt()).nan_to_num()
    rows = x.T[:: -(-x.shape[1] // _MOST_ROWS_FOR_TREES)].numpy()
    importance = np.zeros((len(x), len(x)))
    for node in range(len(x)):
        others = np.arange(len(x)) != node
        trees = ExtraTreesRegressor(_TREES, max_features="sqrt", random_state=0)
        importance[node, others] = trees.fit(rows[:, others], rows[:, node]).feature_importances_
    return _undirected(torch.from_numpy(importance))


def pcmci_plus(x: Tensor) -> tuple[Tensor, Tensor]:
    """Scores, and the graph at its usual level. It raises `TimeoutError` past the time limit."""
    rows = DataFrame(normal_scores(x).nan_to_num().T.numpy())
    with _time_limit(PCMCI_SECONDS), warnings.catch_warnings(action="ignore"):
        found = PCMCI(rows, ParCorr()).run_pcmciplus(tau_max=LAGS, pc_alpha=0.01)
    graph = _undirected(torch.from_numpy((found["graph"] != "").any(-1)).double())
    strength = _undirected(torch.from_numpy(np.abs(found["val_matrix"]).max(-1)))
    return graph + strength.nan_to_num(), graph


def _undirected(scores: Tensor) -> Tensor:
    return scores.maximum(scores.T).fill_diagonal_(0)


@contextmanager
def _time_limit(seconds: int) -> Iterator[None]:
    def stop(*_: object) -> None:
        raise TimeoutError

    before = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(
        signal.ITIMER_PROF, seconds, 0.1
    )  # again and again, as tigramite swallows some
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
