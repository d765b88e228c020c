"""GLOPSS against GraSS, with a fixed and with an adaptive penalty."""

from typing import Any

import numpy as np
import pandas as pd

from ..harness import Report, Rows, panels, pivot
from .problems import errors, iterations_to, problems

_VARIANTS: dict[str, dict[str, Any]] = {
    "GLOPSS": {},
    "GraSS": {"grouped": True},
    "GLOPSS, adaptive ρ from 1": {"adaptive": True, "rho": 1.0},
    "GraSS, adaptive ρ from 1": {"adaptive": True, "rho": 1.0, "grouped": True},
    "GLOPSS, printed bounds": {"steps": "paper"},
    "GraSS, printed bounds": {"steps": "paper", "grouped": True},
}
_LIMIT = 1500


def run(quick: bool) -> Rows:
    real = ("blumenau_drug", "adjnoun", "cintestinalis")
    for problem, z in problems(2 if quick else 9, quick, real):
        for variant, options in _VARIANTS.items():
            history = errors(z if len(z[0]) < 60 else z[:3], 60 if quick else _LIMIT, **options)
            needed = float(iterations_to(history, 1e-5).median())
            row = dict(problem=problem, variant=variant, needed=needed)
            for index in range(0, len(history), 10):
                yield dict(row, iteration=index + 1, error=float(history[index].median()))


def report(results: pd.DataFrame) -> Report:
    figure, grid = panels(3, 3, 2.5)
    for axes, (problem, rows) in zip(grid, results.groupby("problem", sort=False), strict=False):
        for index, (variant, curve) in enumerate(rows.groupby("variant", sort=False)):
            style = {"color": f"C{index // 2}", "linestyle": "--" if index % 2 else "-"}
            axes.semilogy(curve.iteration, curve.error, label=variant, **style)
        axes.set(title=problem, ylim=(1e-7, 10), xlim=(0, 800))
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.supxlabel("iteration")
    figure.supylabel("median ‖w − w*‖")
    table = pivot(results, "problem", "variant", "needed", "first")
    table = table.map(lambda count: f"{count:,.0f}" if np.isfinite(count) else f"> {_LIMIT:,}")
    return {"iterations": table, "convergence": figure}
