"""Seconds to come within 1e-6 of the optimum."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from glopss_torch import ConvergenceWarning, solve

from ..baselines.conic import ACCURATE, gsm
from ..harness import Report, Rows, pivot, timed
from .problems import errors, iterations_to, problems

_TIME_LIMIT = 15.0  # seconds for the conic solver, which looks at the clock between iterations
_SEMIDEFINITE_NODES = 70  # from here, the time limit leaves Gsm-LR two iterations at most
_MAX_ITER = 3000
_ITERATIVE = {
    "GraSS-LR": ("grass", "low_rank"),
    "GLOPSS-CS": ("admm", "column_sparse"),
    "GLOPSS-LR": ("admm", "low_rank"),
}


def run(quick: bool) -> Rows:
    for problem, batch in problems(1 if quick else 3, quick, ("blumenau_drug", "adjnoun")):
        for trial, z in enumerate(batch):
            exact = solve(z, tol=1e-12).adjacency.numpy()
            for method, (seconds, found), stopped in _attempts(z, first=trial == 0):
                error = float(np.linalg.norm(np.asarray(found.adjacency) - exact)) / 2**0.5
                row = dict(problem=problem, method=method, seconds=seconds)
                yield dict(row, error=error, stopped=stopped)


def report(results: pd.DataFrame) -> Report:
    seconds, error, stopped = (
        pivot(results, "problem", "method", value, "median")
        for value in ("seconds", "error", "stopped")
    )
    table = seconds.map("{:.2g}".format) + error.map(" ({:.0e})".format)
    return {
        "runtime": table.mask(stopped > 0, table + ", at the limit").mask(seconds.isna(), "not run")
    }


def _attempts(z: Tensor, first: bool) -> Iterator[tuple[str, tuple[float, Any], bool]]:
    """Each method, its time and result, and whether it met its limit."""
    semidefinite = len(z) <= 20 or (first and len(z) < _SEMIDEFINITE_NODES)
    # On the largest graph Clarabel stalls far from the optimum, unless it takes shorter steps.
    limits: dict[str, Any] = {
        "time_limit": _TIME_LIMIT,
        "max_step_fraction": 0.8 if len(z) > 100 else 0.99,
    }
    for method, regularizer in (("Gsm-GL", "column_sparse"), ("Gsm-LR", "low_rank")):
        if semidefinite or regularizer != "low_rank":
            call = partial(gsm, z.numpy(), regularizer, **ACCURATE, **limits)
            seconds, conic = timed(call, 0)
            yield method, (seconds, conic), conic.timed_out
    for method, (solver, regularizer) in _ITERATIVE.items():
        history = errors(z[None], _MAX_ITER, grouped=solver == "grass")
        steps = int(iterations_to(history, 1e-6).clamp_max(_MAX_ITER))
        with warnings.catch_warnings():  # as in the paper, it stops at the known optimum
            warnings.simplefilter("ignore", ConvergenceWarning)
            outcome = timed(
                partial(solve, z, solver=solver, regularizer=regularizer, max_iter=steps), 0
            )
        yield method, outcome, steps == _MAX_ITER
    yield "Newton", timed(partial(solve, z, tol=1e-7), 0.05), False
