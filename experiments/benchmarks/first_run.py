"""The commands with nothing cached, beside importing torch."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

from glopss_torch.synthetic import sample

from ..harness import Report, Rows, race

_COMMANDS = ("demo", "learn table.csv", "learn table.csv --method table")


def run(quick: bool) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        x = sample("gaussian", 50, num_signals=1000, seed=0).x
        pd.DataFrame(x.T.numpy()).add_prefix("n").to_csv(Path(folder, "table.csv"), index=False)
        commands = _COMMANDS[1:2] if quick else _COMMANDS
        for command in commands:
            ours = partial(_python, folder, "-m", "glopss_torch", *command.split())
            bare = partial(_python, folder, "-c", "import torch")
            (our_time, _), (bare_time, _) = race(ours, bare, seconds=0.001 if quick else 10)
            ratio = round(our_time / bare_time, 1)
            yield {"command": f"`glopss {command}`", "seconds": our_time, "÷ `import torch`": ratio}


def _python(folder: str, *arguments: str) -> None:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "OMP_NUM_THREADS": "1"}
        command = [sys.executable, *arguments]
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)


def report(results: pd.DataFrame) -> Report:
    return {"first_run": results.set_index("command")}
