"""Reading large tables, and `glopss batch`."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from glopss_torch._cli import main
from glopss_torch.io import read_table

from ..harness import Report, Rows, timed
from .isolated import isolated


def run(quick: bool) -> Rows:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        lengths = (100,) if quick else (100_000,)
        for rows in lengths:
            path = folder / "table.csv"
            header = ",".join(f"node {i}" for i in range(200))
            np.savetxt(
                path, rng.standard_normal((rows, 200)), "%.6f", ",", header=header, comments=""
            )
            readers = (read_table,) if quick else (read_table, pd.read_csv)
            # A short table comes first, so that neither reader is charged for its imports.
            (short := folder / "short.csv").write_text(
                "\n".join(path.read_text().split("\n", 1000)[:-1])
            )
            turns = [
                [isolated(each, path, first=partial(each, short)) for each in readers]
                for _ in range(1 if quick else 15)
            ]
            for reader, runs in zip(readers, zip(*turns, strict=True), strict=True):
                yield _row(f"{reader.__name__}, {rows:,} × 200", *sorted(runs)[len(runs) // 2])
        long_lengths = () if quick else (10**6, 10**7)
        for rows in long_lengths:
            times = pd.date_range("2000-01-01", periods=rows // 100, freq="h").astype(str)
            keys = {"time": np.tile(times, 100), "node": np.repeat(np.arange(100), len(times))}
            long = pd.DataFrame(keys | {"value": rng.standard_normal(rows).round(4)})
            long.assign(node="n" + long.node.astype(str)).to_csv(path, index=False)
            yield _row(f"read_table, a long table of {rows:,} rows", *isolated(read_table, path))
        stack_sizes = () if quick else (2000, 20_000)
        for graphs in stack_sizes:
            np.save(path := folder / "stack.npy", rng.standard_normal((graphs, 100, 20), "f"))
            arguments = ["batch", str(path), "-o", str(folder / str(graphs))]
            yield _row(f"glopss batch, {graphs:,} tables of 100 × 20", *isolated(main, arguments))
        if not quick:
            arguments = ["batch", str(path), "--table", str(folder / "all.parquet")]
            yield _row("the same, with `--table all.parquet`", *isolated(main, arguments))
    command = [sys.executable, "-m", "glopss_torch", "--help"]
    yield _row("glopss --help", timed(lambda: subprocess.check_output(command))[0], np.nan)


def report(results: pd.DataFrame) -> Report:
    return {"files": results.set_index("task")}


def _row(task: str, seconds: float, memory: float) -> dict:
    return {"task": task, "seconds": seconds, "peak GB of the process": memory}
