"""What a training loop pays: gradients, the PyG layer, and compiled layers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn
from torch_geometric.nn import MessagePassing

from glopss_torch import GLOPSS, UnrolledGLOPSS, solve
from glopss_torch.pyg import GraphLayer

from ..baselines.conic import log_degree_layer
from ..harness import Report, Rows, draw, race, relative
from ..methods import distances
from .comparison import compare, table
from .layer import nearest_neighbours

_COST_PER_DISTANCE = 1 / 4  # at α = β = γ = 1


def run(quick: bool) -> Rows:
    seconds = 0.01 if quick else 2.0
    sizes = (10,) if quick else (20, 100)
    for nodes in sizes:
        yield _gradient(nodes, seconds)
    yield _layer(100 if quick else 2708, seconds)
    yield _point_clouds(clouds=2 if quick else 8, points=40 if quick else 1024, seconds=seconds)
    if not quick:
        yield _compiled(seconds)


def report(results: pd.DataFrame) -> Report:
    return {"training": table(results)}


def _gradient(nodes: int, seconds: float) -> dict[str, Any]:
    """The errors are those of the gradient, against finite differences."""
    z = distances(draw("benchmark", 1, "erdos_renyi", nodes).x[0]).requires_grad_()
    i, j = torch.triu_indices(nodes, nodes, 1)
    layer = log_degree_layer(nodes)
    direction = torch.randn(len(i), dtype=z.dtype)
    square = torch.zeros_like(z).index_put((i, j), direction)
    cost = _COST_PER_DISTANCE * z.detach()[i, j]

    def ours() -> Tensor:
        return torch.autograd.grad(solve(z, tol=1e-8).adjacency, z, square)[0]

    def theirs() -> Tensor:
        return torch.autograd.grad(layer(cost.requires_grad_())[0], cost, direction)[0]

    (our_time, our_grad), (its_time, its_grad) = race(ours, theirs, seconds=seconds)
    edges = solve(z.detach()).adjacency[i, j].nonzero().view(-1)  # other pairs have no gradient
    slopes = _finite_differences(z.detach(), square, i[edges], j[edges])
    exact = torch.zeros_like(direction).index_put((edges,), slopes)
    our_error = relative(our_grad[i, j] + our_grad[j, i], exact)  # a pair has two entries
    errors = our_error, relative(_COST_PER_DISTANCE * its_grad, exact)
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
    x = torch.randn(nodes, 64, requires_grad=True)
    layer = GraphLayer(GLOPSS(10))
    (ours, _), (theirs, _) = race(
        lambda: layer(x)[1].square().sum().backward(),
        lambda: torch.cdist(x.detach(), x.detach()).topk(11, largest=False),
        seconds=seconds,
    )
    return compare(
        f"GraphLayer and backward, {nodes:,} × 64", ours, "cdist and topk, forward", theirs
    )


class _EdgeConv(MessagePassing):
    """The manual's weighted EdgeConv. On a neighbour graph it has no weights."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(aggr="mean")
        self.network = nn.Sequential(nn.Linear(2 * inputs, outputs), nn.ReLU())

    def forward(self, x: Tensor, edge_index: Tensor, weight: Tensor | None) -> Tensor:
        return self.propagate(edge_index, x=x, weight=weight)

    def message(self, x_i: Tensor, x_j: Tensor, weight: Any) -> Tensor:
        message = self.network(torch.cat([x_i, x_j - x_i], 1))
        return message if weight is None else weight[:, None] * message


def _point_clouds(clouds: int, points: int, seconds: float) -> dict[str, Any]:
    """Each side gets a mean degree of about 20. Making 17 neighbours mutual gives that."""
    x = torch.randn(clouds * points, 3)
    batch = torch.arange(clouds).repeat_interleave(points)
    convolutions = _EdgeConv(3, 64), _EdgeConv(64, 64)
    layer = GraphLayer(GLOPSS(20), rescale="mean")

    def step(graph_of: Callable[[Tensor], Any]) -> None:
        hidden = x
        for convolution in convolutions:
            hidden = convolution(hidden, *graph_of(hidden))
        hidden.square().mean().backward()

    def neighbours(hidden: Tensor) -> tuple[Tensor, None]:
        return nearest_neighbours(hidden.detach().view(clouds, points, -1), 17), None

    ours = partial(step, partial(layer, batch=batch))
    (our_time, _), (its_time, _) = race(ours, partial(step, neighbours), seconds=2 * seconds)
    task = f"a step of two EdgeConv layers, {clouds} clouds of {points:,} points"
    return compare(task, our_time, "on a neighbour graph", its_time)


def _compiled(seconds: float) -> dict[str, Any]:
    x = draw("benchmark", 64, "erdos_renyi", 50).x.float()

    def step(model: UnrolledGLOPSS) -> None:
        model(x).adjacency.square().sum().backward()

    eager, compiled = (partial(step, UnrolledGLOPSS(compile_layers=on)) for on in (False, True))
    compiled()
    (fast, _), (slow, _) = race(compiled, eager, seconds=seconds)
    return compare("20 compiled layers and backward, 64 × 50 nodes", fast, "not compiled", slow)
