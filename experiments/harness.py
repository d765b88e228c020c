"""What all studies share.

A study is a module with `run(quick)`, which yields one row for each measurement, and
`report(results)`, which gets those rows back from their CSV and returns tables and figures.
"""

import re
import statistics
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits
from torch import Tensor
from tqdm import tqdm

from glopss_torch.synthetic import Sample, sample

Rows = Iterator[dict[str, Any]]
Report = dict[str, pd.DataFrame | Figure]

_DOCS = Path(__file__).parent.parent / "docs"


def execute(
    study: ModuleType, folder: Path, quick: bool, redraw: bool, docs: bool, **more: str
) -> None:
    name = study.__name__.rpartition(".")[2]
    folder.mkdir(parents=True, exist_ok=True)
    if not redraw:
        torch.manual_seed(0)
        torch.set_num_threads(1)
        with threadpool_limits(1):
            rows = list(tqdm(study.run(quick, **more), desc=name, unit=" results", mininterval=2))
        if not rows:
            print(f"{name}: nothing was measured", file=sys.stderr)
            return
        pd.DataFrame(rows).to_csv(folder / f"{name}.csv", index=False)
    for title, item in study.report(pd.read_csv(folder / f"{name}.csv")).items():
        if isinstance(item, Figure):
            pictures = _DOCS / "figures" if docs else folder
            item.savefig(pictures / f"{title}.png", dpi=100)
            continue
        table = _markdown(item)
        print(f"\n{title}\n\n{table}\n")
        if docs:
            _put_in_docs(title, table)


def _put_in_docs(title: str, table: str) -> None:
    """Replace the table between the comments `<!-- title -->` and `<!-- end -->`."""
    block = re.compile(f"(?<=<!-- {title} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    for page in _DOCS.rglob("*.md"):
        page.write_text(block.sub(table + "\n", page.read_text("utf-8"), count=1), "utf-8")


def _markdown(table: pd.DataFrame) -> str:
    def text(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        if np.isnan(value):
            return ""
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"

    table = table.reset_index()
    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(text, row))} |" for row in rows)


def pivot(
    results: pd.DataFrame, rows: Any, columns: Any, value: str, how: Any = "mean"
) -> pd.DataFrame:
    """A table whose rows and columns keep the order in which they were measured."""
    table = results.pivot_table(value, rows, columns, how, sort=False)
    return table[[name for name in results[columns].unique() if name in table]]


def with_error(values: pd.Series, digits: int = 1) -> str:
    return f"{values.mean():.{digits}f} ± {values.sem():.{digits}f}"


def panels(rows: int, columns: int, height: float = 3.2) -> tuple[Figure, Any]:
    figure = Figure(figsize=(11, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def generator(*purpose: object) -> np.random.Generator:
    """Each purpose has its own stream, so tuning and test graphs never coincide."""
    return np.random.default_rng(zlib.crc32(repr(purpose).encode()))


def draw(purpose: str, count: int, family: str, nodes: int, **options: Any) -> Sample:
    """A batch of samples."""
    rng = generator(purpose, family, nodes, sorted(options.items()))
    drawn = [sample(family, nodes, seed=rng, **options) for _ in range(count)]
    return Sample(*map(torch.stack, zip(*drawn, strict=True)))


def race(*calls: Callable[[], Any], seconds: float) -> list[tuple[float, Any]]:
    """Each call's median time and its result, from about `seconds` of each.

    They take turns, so that a slow spell of the machine falls on all. A short first call is a
    warm-up.
    """
    times: list[list[float]] = [[] for _ in calls]
    results = [None] * len(calls)
    while not (behind := min(times, key=sum)) or sum(behind) < seconds:
        index = times.index(behind)
        start = time.perf_counter()
        results[index] = calls[index]()
        behind.append(time.perf_counter() - start)
    return [(statistics.median(t[1:] or t), r) for t, r in zip(times, results, strict=True)]


def timed(call: Callable[[], Any], seconds: float = 0.3) -> tuple[float, Any]:
    return race(call, seconds=seconds)[0]


def relative(found: Any, exact: Tensor | np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(found) - np.asarray(exact)) / np.linalg.norm(exact))
