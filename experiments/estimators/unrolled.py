"""How near the shipped 20 layers come to the optimum, and what fixed iterations need for that."""

import pandas as pd
import torch
from torch import Tensor

from glopss_torch import UnrolledGLOPSS
from glopss_torch._admm.step import make_problem
from glopss_torch.metrics import relative_error
from glopss_torch.synthetic import FAMILIES
from glopss_torch.unrolling._admm import warm_state
from glopss_torch.unrolling._frozen import rough_solution

from .. import data
from ..harness import Report, Rows, draw
from ..methods import unrolled
from ..paper.problems import errors, iterations_to

_RHOS = (0.07, 0.1, 0.14, 0.2, 0.28, 0.4, 0.56)
_LIMIT = 400


@torch.no_grad()
def run(quick: bool) -> Rows:
    if quick:
        yield _measure("gaussian", draw("unrolled", 2, "gaussian", 25).x, 20)
        return
    small = {family: draw("unrolled", 48, family, 25).x for family in FAMILIES[:3]}
    small["those three together"] = torch.cat(list(small.values()))
    small["watts_strogatz"] = draw("unrolled", 48, "watts_strogatz", 25).x
    for name, x in small.items():
        yield _measure(f"{name}, 25 nodes", x)
    for family in FAMILIES[:3]:
        yield _measure(f"{family}, 80 nodes", draw("unrolled", 8, family, 80).x)
    for name in ("molene", "senate109", "los_loop"):
        if folder := data.find(f"signals/{name}"):
            yield _measure(name, data.signals(folder).x[None])


def report(results: pd.DataFrame) -> Report:
    return {"unrolled": results.set_index("signals")}


def _measure(name: str, x: Tensor, limit: int = _LIMIT) -> dict:
    """The fixed iterations get the best ρ for these very graphs."""
    trained = unrolled()
    z = trained.distances(x)
    optimum = trained.optimum(x).adjacency
    error = float(relative_error(trained(x), optimum).mean())
    size = optimum.norm(dim=(1, 2)) / 2**0.5
    problem = make_problem(z, None)
    untrained = float(relative_error(UnrolledGLOPSS(warm_start=True)(x), optimum).mean())
    row = {"signals": name, "trained": f"{error:.1e}", "untrained": f"{untrained:.1e}"}
    starts = {"zero": None, "their start": warm_state(problem, rough_solution(problem))}
    for label, start in starts.items():
        curves = [(errors(z, limit, rho=rho, start=start) / size).mean(1) for rho in _RHOS]
        needed = float(iterations_to(torch.stack(curves, 1), error).min())
        count = f"{needed:.0f}" if needed <= limit else f"> {limit}"
        row[f"fixed iterations to match, from {label}"] = count
    return row
