"""What a training loop pays: gradients, the PyG layer, and compiled layers."""

from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from glopss_torch import GLOPSS, UnrolledGLOPSS, solve
from glopss_torch.pyg import GraphLayer

from ..baselines.conic import log_degree_layer
from ..harness import Report, Rows, draw, race, relative
from ..methods import distances
from .comparison import compare, table


def run(quick: bool) -> Rows:
    seconds = 0.01 if quick else 2.0
    for nodes in (10,) if quick else (20, 100):
        yield _gradient(nodes, seconds)
    yield _layer(100 if quick else 2708, seconds)
    if not quick:
        yield _compiled(seconds)


def report(results: pd.DataFrame) -> Report:
    return {"training": table(results)}


def _gradient(nodes: int, seconds: float) -> dict[str, Any]:
    """The errors are those of the gradient, against finite differences."""
    z = distances(draw("benchmark", 1, "erdos_renyi", nodes).x[0]).requires_grad_()
    i, j = torch.triu_indices(nodes, nodes, 1)
    layer, direction = log_degree_layer(nodes), torch.randn(len(i), dtype=z.dtype)

    square, cost = torch.zeros_like(z).index_put((i, j), direction), z.detach()[i, j] / 4

    def ours() -> Tensor:
        return torch.autograd.grad(solve(z, tol=1e-8).adjacency, z, square)[0]

    def theirs() -> Tensor:
        return torch.autograd.grad(layer(cost.requires_grad_())[0], cost, direction)[0]

    (our_time, our_grad), (its_time, its_grad) = race(ours, theirs, seconds=seconds)
    edges = solve(z.detach()).adjacency[i, j].nonzero().view(-1)  # other pairs have no gradient
    slopes = _finite_differences(z.detach(), square, i[edges], j[edges])
    exact = torch.zeros_like(direction).index_put((edges,), slopes)
    errors = relative(2 * our_grad[i, j], exact), relative(its_grad / 4, exact)
    return compare(
        f"forward and backward, {nodes} nodes", our_time, "cvxpylayers", its_time, errors
    )


def _finite_differences(z: Tensor, direction: Tensor, i: Tensor, j: Tensor) -> Tensor:
    """The slope of Σ direction · w in the distance of each of those pairs."""
    nudges = z.new_zeros(len(i), *z.shape)
    nudges[torch.arange(len(i)), i, j] = 1e-5
    nudges = nudges + nudges.mT
    above, below = (solve(z + step, tol=1e-13).adjacency for step in (nudges, -nudges))
    return ((above - below) * direction).sum((1, 2)) / 2e-5


def _layer(nodes: int, seconds: float) -> dict[str, Any]:
    x, layer = torch.randn(nodes, 64, requires_grad=True), GraphLayer(GLOPSS(10))
    (ours, _), (theirs, _) = race(
        lambda: layer(x)[1].square().sum().backward(),
        lambda: torch.cdist(x.detach(), x.detach()).topk(11, largest=False),
        seconds=seconds,
    )
    return compare(
        f"GraphLayer and backward, {nodes:,} × 64", ours, "cdist and topk, forward", theirs
    )


def _compiled(seconds: float) -> dict[str, Any]:
    x = draw("benchmark", 64, "erdos_renyi", 50).x.float()

    def step(model: UnrolledGLOPSS) -> None:
        model(x).adjacency.square().sum().backward()

    eager, compiled = (partial(step, UnrolledGLOPSS(compile_layers=on)) for on in (False, True))
    compiled()
    (fast, _), (slow, _) = race(compiled, eager, seconds=seconds)
    return compare("20 compiled layers and backward, 64 × 50 nodes", fast, "not compiled", slow)
