"""Whether `associate` is valid, powerful and fast: on the fMRI of 200 children, and simulated.

The rivals are `compare`, and `associate` on plain correlations. Every trial has 499 permutations.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from glopss_torch import associate, compare

from .. import data
from ..harness import Report, Rows, generator, pivot

_LEVEL = 0.05
_PERMUTATIONS = 499
_STRENGTHS = (0.2, 0.3, 0.4, 0.5, 0.6)
_NAMED_STRENGTH = 0.6

Tables = list[Tensor]
# From tables, and whether each is in the second group, to the arguments of `associate`.
Case = Callable[[Tables, np.ndarray, np.random.Generator], dict[str, Any]]


def _normal(rng: np.random.Generator, *shape: int) -> Tensor:
    return torch.from_numpy(rng.standard_normal(shape))


def _changed(change: Callable[[Tensor, np.random.Generator], Tensor]) -> Case:
    """The second group's tables are changed, and their links are not."""

    def case(tables: Tables, second: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
        pairs = zip(tables, second, strict=True)
        return {"tables": [change(x, rng) if is_second else x for x, is_second in pairs]}

    return case


def _with_gaps(x: Tensor, rng: np.random.Generator) -> Tensor:
    return x.masked_fill(torch.from_numpy(rng.random(x.shape) < 0.3), torch.nan)


def _with_noise(x: Tensor, rng: np.random.Generator) -> Tensor:
    """From 0 on the first node to one standard deviation on the last."""
    return x + torch.linspace(0, 1, len(x))[:, None] * _normal(rng, *x.shape)


def _confounded(tables: Tables, second: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    """One site adds a signal to a quarter of the nodes, and has most of the second group."""
    at_site = rng.random(len(tables)) < np.where(second, 0.75, 0.25)
    changed = [x.clone() for x in tables]
    for place in at_site.nonzero()[0]:
        x = changed[place]
        x[: len(x) // 4] += 0.7 * _normal(rng, x.shape[1])
    return {"tables": changed, "covariates": np.where(at_site, "north", "south")}


def _in_three(tables: Tables, second: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    return {
        "tables": [part for x in tables for part in x.tensor_split(3, 1)],
        "outcome": second.repeat(3),
        "subjects": np.arange(len(tables)).repeat(3),
    }


CASES: dict[str, Case] = {
    "a random split": _changed(lambda x, rng: x),
    "half the length": _changed(lambda x, rng: x[:, : x.shape[1] // 2]),
    "30% gaps": _changed(_with_gaps),
    "uneven noise": _changed(_with_noise),
    "a site, as a covariate": _confounded,
    "three tables for each subject": _in_three,
}


def simulated(rng: np.random.Generator, count: int = 40, nodes: int = 20) -> Tables:
    """Subjects who each have their own variant of one sparse network."""
    shared = torch.eye(nodes) + 0.6 * torch.from_numpy(rng.random((nodes, nodes)) < 0.15)
    tables = [
        (shared + 0.05 * _normal(rng, nodes, nodes)) @ _normal(rng, nodes, 200)
        for _ in range(count)
    ]
    return [x / x.std(1, keepdim=True) for x in tables]


def false_alarm(case: str, tables: Tables, size: int, rng: np.random.Generator) -> bool:
    """Whether `associate` rejects where `size` random tables are the second group."""
    second = rng.permutation(len(tables)) < size
    arguments: dict[str, Any] = {"outcome": second} | CASES[case](tables, second, rng)
    return associate(**arguments, permutations=_PERMUTATIONS, progress=False).p_value <= _LEVEL


def run(quick: bool) -> Rows:
    trials = 1 if quick else 200
    for case in CASES:
        for size in (10, 30):
            rng = generator("studies, simulated", case, size)
            for _ in range(trials):
                rejects = false_alarm(case, simulated(rng), size, rng)
                yield _row(case, f"simulated, {size} of 40 changed", rejects)
    path = data.find("subjects/cni_adhd.npz")
    if path is None:
        return
    scans = data.scans(path)[: 12 if quick else None]
    for case in CASES:
        rng = generator("studies, fMRI", case)
        for _ in range(trials):
            yield _row(case, "fMRI, 100 of 200", false_alarm(case, scans, len(scans) // 2, rng))
    yield from _power(scans, 1 if quick else 10)


def _plain_correlation(x: Tensor) -> Tensor:
    return torch.stack([table.corrcoef() for table in x])


def _power(scans: Tables, trials: int) -> Rows:
    """A shared signal is added to one random pair, in a random half of the subjects."""
    options: dict[str, Any] = {"permutations": _PERMUTATIONS, "progress": False}
    for strength, sign, rng in _links(trials):
        order = rng.permutation(len(scans))
        first = [scans[place] for place in order[::2]]
        second = [scans[place].clone() for place in order[1::2]]
        i, j = rng.choice(len(scans[0]), 2, replace=False)
        for x in second:
            signal = strength * _normal(rng, x.shape[1])
            x[i] += signal
            x[j] += sign * signal
        outcome = np.arange(len(scans)) >= len(first)
        with warnings.catch_warnings(action="ignore"):
            results: dict[str, Any] = {
                "`associate`": associate(first + second, outcome, **options),
                "plain correlation": associate(
                    first + second, outcome, estimator=_plain_correlation, **options
                ),
                "`compare`": compare(first, second, **options),
            }
        for method, result in results.items():
            found = (result.edge_p_values <= _LEVEL).triu(1)
            hit = bool(found[min(i, j), max(i, j)])
            more = {"strength": strength, "sign": sign, "others": int(found.sum()) - hit}
            yield _row("power", method, hit) | more


def _links(trials: int) -> Iterator[tuple[float, int, np.random.Generator]]:
    for strength in _STRENGTHS[-trials:]:
        for sign in (1, -1):
            rng = generator("studies, power", strength, sign)
            repeats = 2 * trials if strength == _NAMED_STRENGTH else trials
            for _ in range(repeats):
                yield strength, sign, rng


def _row(task: str, method: str, value: float) -> dict[str, Any]:
    return {"task": task, "method": method, "value": float(value)}


def report(results: pd.DataFrame) -> Report:
    valid = pivot(results[results.task != "power"], "task", "method", "value")
    found: Report = {"studies_valid": valid.rename_axis("the only difference")}
    power = results[results.task == "power"]
    if not len(power):
        return found
    named = power[power.strength == _NAMED_STRENGTH]
    table = pivot(named, "method", "sign", "value")
    table.columns = ["finds a positive link", "finds a negative link"]
    table["other edges, at most"] = named.groupby("method").others.max().astype(int)
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    both = figure.subplots(1, 2, sharey=True)
    for axes, sign, title in zip(both, (1, -1), ("positive link", "negative link"), strict=True):
        curves = pivot(power[power.sign == sign], "strength", "method", "value")
        for method, marker in zip(curves, "osx", strict=True):
            axes.plot(curves[method], marker=marker, label=method.strip("`"))
        axes.set(title=title, xlabel="shared signal, in standard deviations")
    both[0].set_ylabel("share of trials that find it")
    both[0].legend(frameon=False)
    return found | {"studies_power": table, "studies_power_curves": figure}
