"""Tables in which no node is linked to another, and tables whose nodes share something else.

The kinds under `KNOWN` were in view while the test of pairs was designed. Those under `FRESH` were
written afterwards, and are reported as they first came out.
"""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from scipy.signal import lfilter

from glopss_torch import TableGLOPSS, diagnose

from ..harness import Report, Rows, generator, pivot

Kind = Callable[[np.random.Generator, int], np.ndarray]  # to [nodes, observations]

ROWS = 400
TIME = np.arange(ROWS)


def noise(rng: np.random.Generator, nodes: int, rows: int = ROWS) -> np.ndarray:
    return rng.standard_normal((nodes, rows))


def _with_gaps(x: np.ndarray, is_gap: np.ndarray) -> np.ndarray:
    return np.where(is_gap, np.nan, x)


def _short_records(rng: np.random.Generator, nodes: int) -> np.ndarray:
    since_start = TIME - rng.integers(0, ROWS - 100, (nodes, 1))
    return _with_gaps(noise(rng, nodes), (since_start < 0) | (since_start >= 100))


def _sparse_columns(rng: np.random.Generator, nodes: int, is_kept: np.ndarray) -> np.ndarray:
    x = noise(rng, nodes)
    x[:3, ~is_kept] = np.nan
    return x


def _interpolated(rng: np.random.Generator, nodes: int) -> np.ndarray:
    return np.stack([np.interp(TIME, TIME[::20], row) for row in noise(rng, nodes, ROWS // 20)])


def _sorted(rng: np.random.Generator, nodes: int) -> np.ndarray:
    x = noise(rng, nodes)
    return x[:, x[0].argsort()]


def _volatile(rng: np.random.Generator, nodes: int) -> np.ndarray:
    log_volatility = np.convolve(noise(rng, 1, ROWS + 19)[0], np.ones(20) / 20**0.5, "valid")
    return noise(rng, nodes) * np.exp(log_volatility)


KNOWN: dict[str, Kind] = {
    "noise, 2 rows": lambda rng, n: noise(rng, n, 2),
    "noise, 8 rows": lambda rng, n: noise(rng, n, 8),
    "noise, 20 rows": lambda rng, n: noise(rng, n, 20),
    "noise, 60 rows": lambda rng, n: noise(rng, n, 60),
    "noise, 100 rows": lambda rng, n: noise(rng, n, 100),
    "40% of rows empty": lambda rng, n: _with_gaps(noise(rng, n), rng.random(ROWS) < 0.4),
    "70% of cells empty": lambda rng, n: _with_gaps(noise(rng, n), rng.random((n, ROWS)) < 0.7),
    "records that overlap little": _short_records,
    "three columns of 20 values": lambda rng, n: _sparse_columns(rng, n, TIME < 20),
    "three columns of one row in 12": lambda rng, n: _sparse_columns(rng, n, TIME % 12 == 0),
    "events with a chance of 1%": lambda rng, n: 1.0 * (rng.random((n, ROWS)) < 0.01),
    "counts of mean 0.1": lambda rng, n: 1.0 * rng.poisson(0.1, (n, ROWS)),
    "cumulative counts": lambda rng, n: 1.0 * rng.poisson(3, (n, ROWS)).cumsum(1),
    "random walks": lambda rng, n: noise(rng, n).cumsum(1),
    "noise summed twice": lambda rng, n: noise(rng, n).cumsum(1).cumsum(1),
    "steps": lambda rng, n: (noise(rng, n) * (rng.random((n, ROWS)) < 0.01)).cumsum(1),
    "carried forward for 20 rows": lambda rng, n: noise(rng, n, ROWS // 20).repeat(20, 1),
    "interpolated between every 20th": _interpolated,
    "one shared volatility": _volatile,
    "rows sorted by one column": _sorted,
    "one row of huge values": lambda rng, n: noise(rng, n) + 1000 * (TIME == 150),
}


def _filtered(x: np.ndarray, *memory: float) -> np.ndarray:
    return lfilter([1], [1, *(-factor for factor in memory)], x)


def _own_seasons(rng: np.random.Generator, nodes: int) -> np.ndarray:
    phases = TIME * rng.uniform(0.05, 1, (nodes, 1)) + rng.uniform(0, 7, (nodes, 1))
    return np.sin(phases) + 0.3 * noise(rng, nodes)


def _bursts(rng: np.random.Generator, nodes: int) -> np.ndarray:
    return 1.0 * rng.poisson(np.exp(0.5 * _filtered(noise(rng, nodes), 0.95) - 2))


def _staggered(rng: np.random.Generator, nodes: int) -> np.ndarray:
    is_early = rng.integers(0, ROWS // 2, (nodes, 1)) > TIME
    return _with_gaps(noise(rng, nodes).cumsum(1), is_early)


FRESH: dict[str, Kind] = {
    "Cauchy noise": lambda rng, n: rng.standard_cauchy((n, ROWS)),
    "answers from 1 to 5, 30 rows": lambda rng, n: 1.0 * rng.integers(1, 6, (n, 30)),
    "damped oscillations": lambda rng, n: _filtered(noise(rng, n), 1.8, -0.9),
    "a season of each node's own": _own_seasons,
    "moving means of 30 rows": lambda rng, n: lfilter(np.ones(30), [1], noise(rng, n)),
    "switches between two states": lambda rng, n: (rng.random((n, ROWS)) < 0.05).cumsum(1) % 2.0,
    "counts in bursts": _bursts,
    "geometric growth": lambda rng, n: np.exp((0.01 + 0.02 * noise(rng, n)).cumsum(1)),
    "walks that start at different times": _staggered,
    "values under a limit of detection": lambda rng, n: _filtered(noise(rng, n), 0.7).clip(1.5),
}

# Each with the finding that should name it.
SHARED: dict[str, tuple[Kind, str]] = {
    "stacked subjects": (lambda rng, n: noise(rng, n) + noise(rng, n, 10).repeat(40, 1), "shift"),
    "an outage as zeros": (lambda rng, n: (10 + noise(rng, n)) * (TIME // 30 != 5), "outage"),
    "a shift of level": (lambda rng, n: noise(rng, n) + 1.5 * (TIME > 170), "shift"),
    "a weekly pattern": (lambda rng, n: noise(rng, n) - 1.5 * (TIME % 7 > 4), "cycle"),
    "repeated rows": (lambda rng, n: noise(rng, n, 80)[:, rng.integers(80, size=ROWS)], "repeats"),
}


def with_one_pair(rng: np.random.Generator, nodes: int) -> np.ndarray:
    x = noise(rng, nodes, 100)
    x[1] += x[0]
    return x


def run(quick: bool) -> Rows:
    model = TableGLOPSS.from_pretrained()
    parts = {"known": KNOWN | {"one true pair, 100 rows": with_one_pair}, "fresh": FRESH}
    trials_by_size = {5: 1}.items() if quick else {5: 40, 20: 20, 100: 8}.items()
    for nodes, trials in trials_by_size:
        for part, kinds in parts.items():
            for name, kind in kinds.items():
                rng = generator("unrelated", name, nodes)
                for _ in range(trials):
                    with warnings.catch_warnings(action="ignore"):
                        graph = model(kind(rng, nodes))
                    yield {
                        "part": part,
                        "kind": name,
                        "nodes": f"{nodes} nodes",
                        "value": graph.edge_index.shape[1] / 2,
                        "likely": int((graph.probability > 0.5).sum()) / 2,
                    }
        for name, (kind, finding) in SHARED.items():
            rng = generator("shared", name, nodes)
            for _ in range(trials):
                found = [each.kind for each in diagnose(torch.tensor(kind(rng, nodes)))]
                value = float(finding in found)
                yield {"part": "shared", "kind": name, "nodes": f"{nodes} nodes", "value": value}


def report(results: pd.DataFrame) -> Report:
    found: Report = {}
    for part, rows in results.groupby("part"):
        table = pivot(rows, "kind", "nodes", "value")
        if part != "shared":
            table["probabilities over 0.5"] = pivot(rows, "kind", "nodes", "likely").max(axis=1)
        found[f"unrelated_{part}"] = table.rename_axis("table")
    return found
