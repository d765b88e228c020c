"""Whether `compare` is valid, powerful and fast, on the 50 simulated subjects of netsim_sim2.

The rivals go through `compare` too, so they get the same permutations and corrections.
"""

from collections.abc import Callable, Iterator
from functools import partial

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from glopss_torch import compare

from .. import data
from ..harness import Report, Rows, generator, pivot, timed

_LEVEL = 0.05
_NOISE = 0.7  # standard deviations, added to one group
_STRENGTHS = (0.05, 0.1, 0.15, 0.2, 0.25, 0.35, 0.5)
_NAMED_STRENGTH = 0.35


def _correlation(x: Tensor) -> Tensor:
    standard = _standard(x)
    return standard @ standard.mT / (x.shape[-1] - 1)


def _partial_correlation(x: Tensor) -> Tensor:
    precision = torch.linalg.inv(_correlation(x))
    scale = precision.diagonal(dim1=-2, dim2=-1).rsqrt()
    return -precision * scale[..., None] * scale[..., None, :]


_METHODS: dict[str, Callable[[Tensor], Tensor] | None] = {
    "`compare`": None,
    "correlation": _correlation,
    "partial correlation": _partial_correlation,
}


def run(quick: bool) -> Rows:
    folder = data.find("signals/netsim_sim2")
    if folder is None:
        return
    table = data.signals(folder)
    subjects = _standard(torch.stack(table.x.split(200, 1)))
    non_edges = (data.known_graph(folder, table.names) == 0).fill_diagonal_(False).nonzero()
    test = partial(compare, permutations=999, progress=False)
    for method, estimator in _METHODS.items():
        for first, second in _splits(subjects, "valid", 2 if quick else 400):
            result = test(first, second, estimator=estimator)
            yield _row("rejects a random split", method, result.p_value <= _LEVEL)
            yield _row("finds any edge in it", method, (result.edge_p_values <= _LEVEL).any())
        torch.manual_seed(0)
        for first, second in _splits(subjects, "noise", 2 if quick else 100):
            result = test(first, second + _NOISE * torch.randn_like(second), estimator=estimator)
            false_edges = (result.edge_p_values <= _LEVEL).triu(1).sum()
            yield _row("false edges if one group is noisier", method, false_edges)
        for strength in _STRENGTHS:
            rng = generator("groups, links")
            for first, second in _splits(subjects, "power", 1 if quick else 100):
                source, target = non_edges[rng.integers(len(non_edges))]
                second[:, target] += strength * second[:, source]
                p_value = test(first, second, estimator=estimator).edge_p_values[source, target]
                yield _row("power", method, p_value <= _LEVEL) | {"strength": strength}
    counts = [10] if quick else (100, 1000)
    for tables in counts:
        x = torch.randn(2, tables // 2, 10 if quick else 100, 200)
        seconds, _ = timed(partial(compare, *x, progress=False), 0.01 if quick else 8)
        yield _row("seconds", f"{tables:,} tables", seconds)


def _standard(x: Tensor) -> Tensor:
    return (x - x.mean(-1, keepdim=True)) / x.std(-1, keepdim=True)


def _splits(subjects: Tensor, purpose: str, count: int) -> Iterator[tuple[Tensor, ...]]:
    rng = generator("groups", purpose)
    for _ in range(count):
        yield subjects[rng.permutation(len(subjects))].chunk(2)


def _row(task: str, method: str, value: Tensor | float) -> dict:
    return {"task": task, "method": method, "value": float(value)}


def report(results: pd.DataFrame) -> Report:
    power = results[results.task == "power"]
    named = power[power.strength == _NAMED_STRENGTH].assign(
        task=f"finds a link of {_NAMED_STRENGTH}"
    )
    scores = pd.concat([results[~results.task.isin(["power", "seconds"])], named])
    seconds = results[results.task == "seconds"].rename(
        columns={"method": "work", "value": "seconds"}
    )
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    axes = figure.subplots()
    curves = pivot(power, "strength", "method", "value")
    for method, marker in zip(curves, "osx", strict=True):
        axes.plot(curves[method], marker=marker, label=method.strip("`"))
    axes.set(xlabel="strength of the added link", ylabel="share of trials that find it")
    axes.legend(frameon=False)
    return {
        "groups": pivot(scores, "task", "method", "value"),
        "groups_speed": seconds.set_index("work")[["seconds"]],
        "groups_power": figure,
    }
