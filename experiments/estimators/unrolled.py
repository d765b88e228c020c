"""How near the shipped 20 layers come to the optimum, and what fixed iterations need for that."""

import pandas as pd
import torch
from torch import Tensor

from glopss_torch import UnrolledGLOPSS
from glopss_torch.metrics import relative_error
from glopss_torch.synthetic import FAMILIES

from .. import data
from ..harness import Report, Rows, draw
from ..paper.problems import errors, iterations_to

_RHOS = (0.05, 0.08, 0.11, 0.15, 0.2, 0.27, 0.36, 0.5)


@torch.no_grad()
def run(quick: bool) -> Rows:
    count = 2 if quick else 64
    cases = [(family, 25) for family in FAMILIES[:3]] + [("watts_strogatz", 25)]
    cases += [] if quick else [(family, 80) for family in FAMILIES[:3]]
    for family, nodes in cases:
        yield _measure(
            f"{family}, {nodes} nodes", draw("unrolled", count // (nodes // 25), family, nodes).x
        )
    for name in ("molene",) if quick else ("molene", "senate109", "los_loop"):
        if folder := data.find(f"signals/{name}"):
            yield _measure(name, data.signals(folder).x[None])


def report(results: pd.DataFrame) -> Report:
    return {"unrolled": results.set_index("signals")}


def _measure(name: str, x: Tensor) -> dict:
    trained = UnrolledGLOPSS.from_pretrained(tol=None)
    optimum = trained.optimum(x).adjacency
    error, size = (
        float(relative_error(trained(x), optimum).mean()),
        optimum.norm(dim=(1, 2)) / 2**0.5,
    )
    # The fixed iterations get the best ρ for these very graphs.
    curves = torch.stack(
        [(errors(trained.distances(x), 250, rho=rho) / size).mean(1) for rho in _RHOS], 1
    )
    return {
        "signals": name,
        "20 trained layers": error,
        "20 fixed iterations": float(curves[19].min()),
        "fixed iterations to match": float(iterations_to(curves, error).min()),
    }
