"""What several test files share."""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
import torch

from glopss_torch import (
    GLOPSS,
    Bootstrap,
    LatentLaplacian,
    NeuralGLOPSS,
    TableGLOPSS,
    UnrolledGLOPSS,
)
from glopss_torch.synthetic import sample
from glopss_torch.unrolling import DualGradient, PrimalDual, Unrolled

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "glopss_torch"]
# Put before a program, it says last of all whether the processes' group was left open.
AT_EXIT = """
import atexit, sys, torch
atexit.register(lambda: print("open:", torch.distributed.is_initialized(), file=sys.stderr))
"""

EXACT = {
    "compiled": partial(GLOPSS, solver="compiled"),
    "newton": partial(GLOPSS, solver="newton"),
    "sparse": partial(GLOPSS, solver="sparse"),
    "admm": partial(GLOPSS, solver="admm", regularizer="column_sparse", max_iter=2000),
    "grass": partial(GLOPSS, solver="grass", max_iter=2000),
}
BALANCED = {
    f"balanced-{solver}": partial(GLOPSS, balanced=True, solver=solver)
    for solver in ("auto", "newton", "sparse")
}
DIFFERENTIABLE = (
    EXACT
    | BALANCED
    | {
        "unrolled": lambda **options: UnrolledGLOPSS.from_pretrained(**options).train(),
        "unrolled-svd": partial(UnrolledGLOPSS, 8, regularizer="low_rank", tol=None),
        "primal-dual": lambda **options: Unrolled(PrimalDual(8), **options),
        "dual-gradient": lambda **options: Unrolled(DualGradient(8), **options),
        "neural": NeuralGLOPSS.from_pretrained,
    }
)
ESTIMATORS = DIFFERENTIABLE | {"latent": LatentLaplacian}
# These work on ranks or resamples, and may rightly find no edge.
FOR_TABLES = {
    "general": partial(NeuralGLOPSS.from_pretrained, "general"),
    "table": TableGLOPSS.from_pretrained,
    "bootstrap": lambda **options: Bootstrap(GLOPSS(**options), 4, progress=False),
}


def each(makers):
    return pytest.mark.parametrize("make", makers.values(), ids=makers.keys())


def signals(nodes=12, count=40, seed=0):
    return sample("barabasi_albert", nodes, num_signals=count, seed=seed).x


def points(kind, nodes):
    x = torch.randn(nodes, 16, dtype=torch.float64)
    if kind == "clusters":
        spread = torch.logspace(-1, 0.3, 10)[:, None]
        cluster = torch.arange(nodes) % 10
        return x * spread[cluster] + 20 * torch.randn(10, 16)[cluster]
    if kind == "duplicates":
        x[:60], x[100:200] = x[60], x[200:300]
    if kind == "outliers":
        x[:3] *= torch.tensor([[10.0], [100.0], [1000.0]])
    return x


def squared(x):
    return (x[..., :, None, :] - x[..., None, :, :]).square().sum(-1)


def assert_same(first, second, tol=1e-6):
    """Within `tol` of the largest weight."""
    first, second = (
        torch.as_tensor(getattr(w, "adjacency", w)).detach().cpu().double() for w in (first, second)
    )
    torch.testing.assert_close(first, second, rtol=0, atol=tol * float(second.abs().max()))


def assert_valid(graph):
    w = graph.adjacency
    assert w.isfinite().all()
    assert (w >= 0).all()
    assert torch.equal(w, w.mT)
    assert not w.diagonal(dim1=-2, dim2=-1).any()


def launch(*arguments, command=COMMAND, **variables):
    """The command in a process of its own."""
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | variables
    return subprocess.Popen(
        [*command, *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        env=environment,
    )


def finish(process):
    _, messages = process.communicate()
    assert process.returncode == 0, messages
    return messages


def kill_when(process, condition):
    while not condition():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)
    process.kill()
    process.communicate()
