"""How near the shipped 20 layers come to the optimum, and what fixed iterations need for that."""

import pandas as pd
import torch
from torch import Tensor

from glopss_torch import UnrolledGLOPSS
from glopss_torch._estimators.schedule import rough_solution, warm_state
from glopss_torch._solvers.admm_step import make_problem
from glopss_torch.metrics import relative_error
from glopss_torch.synthetic import FAMILIES

from .. import data
from ..harness import Report, Rows, draw
from ..paper.problems import errors, iterations_to

_RHOS = (0.07, 0.1, 0.14, 0.2, 0.28, 0.4, 0.56)


@torch.no_grad()
def run(quick: bool) -> Rows:
    cases = [(family, 25, 48) for family in (*FAMILIES[:3], "watts_strogatz")]
    cases += [(family, 80, 8) for family in FAMILIES[:3]]
    for family, nodes, count in [("gaussian", 25, 2)] if quick else cases:
        yield _measure(f"{family}, {nodes} nodes", draw("unrolled", count, family, nodes).x, 20 if quick else 250)
    for name in () if quick else ("molene", "senate109", "los_loop"):
        if folder := data.find(f"signals/{name}"):
            yield _measure(name, data.signals(folder).x[None], 250)


def report(results: pd.DataFrame) -> Report:
    return {"unrolled": results.set_index("signals")}


def _measure(name: str, x: Tensor, limit: int) -> dict:
    """The fixed iterations get the best ρ for these very graphs."""
    trained = UnrolledGLOPSS.from_pretrained(tol=None)
    z, optimum = trained.distances(x), trained.optimum(x).adjacency
    error, size = float(relative_error(trained(x), optimum).mean()), optimum.norm(dim=(1, 2)) / 2**0.5
    row, problem = {"signals": name, "error of 20 trained layers": error}, make_problem(z, None)
    for label, start in (("zero", None), ("their start", warm_state(problem, rough_solution(problem)))):
        curves = [(errors(z, limit, rho=rho, start=start) / size).mean(1) for rho in _RHOS]
        needed = float(iterations_to(torch.stack(curves, 1), error).min())
        row[f"fixed iterations to match, from {label}"] = f"{needed:.0f}" if needed <= limit else f"> {limit}"
    return row
