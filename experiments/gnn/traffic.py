"""Forecast the speed at 207 road sensors, 30 minutes ahead, from the last hour.

Ten splits by time: each trains on all earlier readings, then validates and tests on the next two
stretches. Graphs come from the training period alone.
"""

from collections.abc import Callable
from functools import partial

import pandas as pd
import torch
from torch import Tensor
from torch_geometric.nn import MLP, SimpleConv
from torch_geometric.utils import dense_to_sparse, scatter

from glopss_torch import GLOPSS

from .. import data
from ..harness import Report, Rows, with_error
from .fitting import Result, fit, nearest_neighbours, tune

_PAST, _AHEAD, _STRETCH = 12, 6, 96  # readings, five minutes apart
Edges = tuple[Tensor, Tensor]


def run(quick: bool) -> Rows:
    if not (folder := data.find("signals/los_loop")):
        return
    table = data.signals(folder)
    speed = table.x.float()[: 30 if quick else None]
    road = data.known_graph(folder, table.names).float()
    road = road[: len(speed), : len(speed)]
    for split in range(1 if quick else 10):
        end = speed.shape[1] - (11 - split) * _STRETCH
        known = speed[:, :end]
        scaled = (known - known.mean(1, keepdim=True)) / known.std(1, keepdim=True)

        def correlated(k: int, scaled: Tensor = scaled) -> Edges:
            index = nearest_neighbours(scaled, k)
            return index, scaled.corrcoef()[index[0], index[1]].relu()

        graphs: dict[str, list[Edges]] = {  # the settings of each
            "no graph": [dense_to_sparse(torch.zeros_like(road))],
            "road": [dense_to_sparse(road**power) for power in (1, 3)],
            "correlation": [correlated(k) for k in (3, 8)],
            "ours": [GLOPSS(degree, standardize=True)(known).edges() for degree in (6, 16)],
        }
        for name, settings in graphs.items():
            train = partial(_forecast, speed, end, 2 if quick else 400)
            yield dict(split=split, graph=name, error=tune(train, settings, split).test_score)


def report(results: pd.DataFrame) -> Report:
    each = results.pivot(index="split", columns="graph", values="error")[results.graph.unique()]
    summary: Callable[[pd.Series], str] = partial(with_error, digits=3)
    table = {
        "mean absolute error, mph": each.apply(summary),
        "less that of ours": each.sub(each["ours"], axis=0).apply(summary),
    }
    return {"traffic": pd.DataFrame(table).T.rename_axis("graph")}


def _forecast(speed: Tensor, end: int, steps: int, edges: Edges) -> Result:
    """An MLP on a sensor's last hour, and on its neighbours' mean within one and two hops."""
    mean = speed[:, :end].mean()
    deviation = speed[:, :end].std()
    (index, weight) = edges
    hops = [(speed - mean) / deviation]
    weight = weight / scatter(weight, index[1], dim_size=len(speed)).clamp_min(1e-12)[index[1]]
    for _ in range(2):
        hops.append(SimpleConv()(hops[-1], index, weight))
    windows = torch.stack(hops, -1).unfold(1, _PAST + _AHEAD, 1)  # [sensors, starts, hops, time]
    model = MLP([3 * _PAST, 64, 64, 1], norm=None)

    def error(part: Tensor) -> Tensor:
        forecast = part[..., 0, _PAST - 1] + model(part[..., :_PAST].flatten(-2))[..., 0]
        return (forecast - part[..., 0, -1]).abs().mean() * deviation

    def stretch(start: int) -> Tensor:
        """The windows whose target lies in the stretch that begins at `start`."""
        return windows[:, start - _PAST - _AHEAD + 1 :][:, :_STRETCH]

    def train_loss() -> Tensor:
        starts = torch.randint(end - _PAST - _AHEAD + 1, (1024,))
        return error(windows[torch.randint(len(speed), (1024,)), starts])

    def evaluate() -> Result:
        return Result(float(error(stretch(end))), float(error(stretch(end + _STRETCH))))

    return fit(model, train_loss, evaluate, steps, every=50, rate=0.004)
