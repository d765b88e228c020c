"""Seconds to come within 1e-6 of the optimum."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from glopss_torch import ConvergenceWarning, solve

from ..baselines.conic import ACCURATE, gsm
from ..harness import Report, Rows, pivot, timed
from .problems import errors, iterations_to, problems

_TIME_LIMIT = 15.0  # seconds for the conic solver, which looks at the clock between iterations
_SEMIDEFINITE_NODES = 70  # beyond this, one iteration on Gsm-LR alone outlasts the time limit
_ITERATIVE = {
    "GraSS-LR": ("grass", "low_rank"),
    "GLOPSS-CS": ("admm", "column_sparse"),
    "GLOPSS-LR": ("admm", "low_rank"),
}


def run(quick: bool) -> Rows:
    for problem, batch in problems(1 if quick else 3, quick, ("blumenau_drug", "adjnoun")):
        for trial, z in enumerate(batch):
            exact = solve(z, tol=1e-12).adjacency.numpy()

            def row(
                method: str,
                seconds: float,
                found: object,
                stopped: bool = False,
                problem: str = problem,
                exact: object = exact,
            ) -> dict:
                error = float(np.linalg.norm(np.asarray(found) - exact)) / 2**0.5
                return dict(
                    problem=problem, method=method, seconds=seconds, error=error, stopped=stopped
                )

            for method, regularizer in (("Gsm-GL", "column_sparse"), ("Gsm-LR", "low_rank")):
                slow = regularizer == "low_rank" and len(z) > 20
                if not (slow and (trial or len(z) >= _SEMIDEFINITE_NODES)):
                    call = partial(gsm, z.numpy(), regularizer, **ACCURATE, time_limit=_TIME_LIMIT)
                    seconds, conic = timed(call, 0)
                    yield row(method, seconds, conic.adjacency, conic.timed_out)
            for method, (solver, regularizer) in _ITERATIVE.items():
                steps = int(
                    iterations_to(errors(z[None], 3000, grouped=solver == "grass"), 1e-6).clamp_max(
                        3000
                    )
                )
                with warnings.catch_warnings():  # as in the paper, it stops at the known optimum
                    warnings.simplefilter("ignore", ConvergenceWarning)
                    call = partial(solve, z, solver=solver, regularizer=regularizer, max_iter=steps)
                    seconds, graph = timed(call, 0)
                yield row(method, seconds, graph.adjacency, steps == 3000)
            seconds, graph = timed(partial(solve, z, tol=1e-7), 0.05)
            yield row("Newton", seconds, graph.adjacency)


def report(results: pd.DataFrame) -> Report:
    seconds, error, stopped = (
        pivot(results, "problem", "method", value, "median")
        for value in ("seconds", "error", "stopped")
    )
    table = seconds.map("{:.2g}".format) + error.map(" ({:.0e})".format)
    return {
        "runtime": table.mask(stopped > 0, table + ", at the limit").mask(seconds.isna(), "not run")
    }
