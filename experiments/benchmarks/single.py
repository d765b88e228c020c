"""One graph at mean degree 6, in float64: `solve` against every peer, on the same distances."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from glopss_torch import solve

from ..baselines import conic
from ..baselines.log_degree import after, fdpg, padmm, pdgl, steps_to
from ..harness import Report, Rows, draw, panels, pivot, race, relative
from ..methods import distances

_LIMIT = 20_000  # iterations of a first-order peer


def run(quick: bool) -> Rows:
    for nodes, count in {20: 1}.items() if quick else {20: 7, 50: 7, 200: 5, 1000: 1}.items():
        batch = distances(draw("benchmark", count, "erdos_renyi", nodes, p=min(0.2, 10 / nodes)).x)
        for trial, z in enumerate(batch):
            exact, cost = solve(z, solver="newton", tol=1e-13).adjacency.numpy(), z.numpy() / 4
            calls: dict[str, Callable[[], Any]] = {
                "solve": partial(solve, z),
                "graph-structure-learning": partial(pdgl, cost),
            }
            for name, method in (("FDPG", fdpg), ("pADMM-GL", padmm)):
                steps = steps_to(method(cost), exact, 1e-6, _LIMIT)
                calls[name] = partial(
                    lambda method, cost, steps: after(method(cost), steps), method, cost, steps
                )
            if nodes <= 50 and trial < 3:
                calls["CVXPY, SCS"] = partial(
                    conic.gsm, 4 * cost, "low_rank", solver="SCS", eps=1e-7
                )
            if trial < {20: 3, 50: 1}.get(nodes, 0) and not quick:
                calls["CVXPY, Clarabel"] = partial(
                    conic.gsm, 4 * cost, "low_rank", solver="CLARABEL"
                )
            timings = race(*calls.values(), seconds=0.01 if quick else 0.5)
            for name, (seconds, found) in zip(calls, timings, strict=True):
                error = relative(getattr(found, "adjacency", found), exact)
                yield dict(nodes=nodes, method=name, seconds=seconds, error=error)


def report(results: pd.DataFrame) -> Report:
    seconds, error = (pivot(results, "method", "nodes", v, "median") for v in ("seconds", "error"))
    table = (1000 * seconds).map(lambda ms: f"{ms:,.{int(ms < 100)}f} ms") + error.map(
        ", {:.0e}".format
    )
    ratios = (seconds / seconds.loc["solve"]).map(
        lambda ratio: f", **{ratio:,.{int(ratio < 100)}f}×**"
    )
    table.iloc[1:] += ratios.iloc[1:]

    figure, (axes,) = panels(1, 1, 4)
    figure.set_figwidth(8)
    for name, row in seconds.iterrows():
        axes.loglog(row.dropna(), marker="o", label=name, linewidth=3 if name == "solve" else 1.5)
    axes.set(xlabel="nodes", ylabel="seconds")
    axes.set_xticks(list(seconds), list(map(str, seconds)))
    axes.set_xticks([], minor=True)
    figure.legend(loc="outside right center")
    return {"single": table.mask(seconds.isna(), "").add_suffix(" nodes"), "speed": figure}
