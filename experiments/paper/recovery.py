"""F-score against the number of hidden nodes and against noise, on 25 nodes and 100 signals."""

import pandas as pd

from glopss_torch.synthetic import Sample

from ..harness import Report, Rows, draw, panels, pivot
from ..methods import Method, all_methods

_SWEEPS = {
    "hidden": ("gaussian", (1, 2, 3, 4, 5), "hidden nodes, on Gaussian graphs with noise 0.5"),
    "noise": ("erdos_renyi", (0, 0.25, 0.5, 0.75, 1), "noise, on Erdős–Rényi graphs with 1 hidden"),
}
_SAME_GRAPH = ("Gsm", "log-degree")  # drawn thin, since they coincide


def run(quick: bool) -> Rows:
    nodes = 10 if quick else 25
    for sweep, (_, levels, _) in list(_SWEEPS.items())[quick:]:
        chosen = levels[2:3] if quick else levels
        tuning = [_graphs("tuning", 1 if quick else 2, nodes, sweep, level) for level in chosen]
        for name, method in all_methods().items():
            if quick:
                method = Method(method.learn, method.settings[:1])
            score = method.tuned(
                [x for s in tuning for x in s.x], [w for s in tuning for w in s.adjacency]
            )
            for level in chosen:
                x, truth, _ = _graphs("test", 1 if quick else 20, nodes, sweep, level)
                for value in score(x, truth):
                    yield dict(sweep=sweep, level=level, method=name, f_score=value)


def report(results: pd.DataFrame) -> Report:
    figure, grid = panels(1, 2, 4.4)
    for axes, (sweep, rows) in zip(grid, results.groupby("sweep", sort=False), strict=False):
        table = pivot(rows, "level", "method", "f_score", "median")
        for name in table:
            style = {"marker": "o", "linewidth": 2.5 if "GLOPSS" in name or "Latent" in name else 1}
            thin = {"color": "black", "linewidth": 0.6, "linestyle": ":", "zorder": 3}
            axes.plot(table[name], label=name, **(thin if name.startswith(_SAME_GRAPH) else style))
        axes.set(xlabel=_SWEEPS[sweep][2], ylabel="median F-score", xticks=table.index)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside right center")
    table = pivot(results, "method", "sweep", "f_score").add_prefix("mean over ").round(3)
    alike = table.reset_index().groupby(list(table), sort=False).method.agg("; ".join)
    table = alike.reset_index().set_index("method").T.rename_axis("F-score")
    return {"f_scores": table, "recovery": figure}


def _graphs(purpose: str, count: int, nodes: int, sweep: str, level: float) -> Sample:
    hidden, noise = (int(level), 0.5) if sweep == "hidden" else (1, level)
    return draw(purpose, count, _SWEEPS[sweep][0], nodes - hidden, num_hidden=hidden, noise=noise)
