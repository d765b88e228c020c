"""Each solver that a device can run, beside a neighbour graph. `make test-gpu` prints it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from glopss_torch import GLOPSS

from ..harness import Report, Rows, pivot, timed
from .layer import nearest_neighbours

_SHAPES = ((1024, 20, 16), (256, 50, 128), (64, 116, 64), (32, 200, 256), (1, 2708, 256))


def run(quick: bool, device: str = "cpu") -> Rows:
    is_cuda = torch.device(device).type == "cuda"
    hardware = torch.cuda.get_device_name(device) if is_cuda else "CPU"
    title = f"ms on {hardware}, torch {torch.__version__}"
    solvers = ("newton", "triton") if is_cuda else ("compiled", "newton")
    shapes = [(2, 20, 4)] if quick else _SHAPES
    for shape in shapes:
        x = torch.randn(shape, device=device)
        calls = {"nearest neighbours": partial(nearest_neighbours, x)}
        for solver in solvers:
            calls[solver] = partial(_edges, GLOPSS(6, solver=solver), x)
            calls[f"{solver} and backward"] = partial(
                _edges, GLOPSS(6, solver=solver), x.clone().requires_grad_()
            )
        for method, call in calls.items():
            call()  # which may compile
            seconds, _ = timed(partial(_finished, call, x.device), 0.001 if quick else 0.5)
            yield {title: " × ".join(map(str, shape)), "method": method, "ms": 1000 * seconds}


def _edges(estimator: GLOPSS, x: Tensor) -> Tensor:
    index, weight = estimator(x).edges()
    if x.requires_grad:
        torch.autograd.grad(weight.square().sum(), x)
    return index


def _finished(call: Callable[[], Any], device: torch.device) -> None:
    call()
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def report(results: pd.DataFrame) -> Report:
    return {"solvers": pivot(results, results.columns[0], "method", "ms")}
