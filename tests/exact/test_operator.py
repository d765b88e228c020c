"""The exact solvers under torch's tracers and transforms."""

import pytest
import torch
from torch.library import opcheck
from torch.utils import _pytree

from glopss_torch import GLOPSS, NeuralGLOPSS, solve
from glopss_torch._exact.problem import Inputs, Settings
from glopss_torch.pyg import GraphLayer
from tests.support import assert_same, each, signals, squared

X = signals(9, 5)
OTHER = signals(9, 5, seed=1)
BATCH = torch.tensor([3, 0, 3, 0, 0, 3, 3, 0, 3])
MAKERS = {
    "plain": lambda: GLOPSS(3),
    "learnable": lambda: GLOPSS(3, learnable=True, standardize=True, nan_policy="omit"),
    "balanced": lambda: GLOPSS(3, balanced=True, learnable=True),
    "penalties": lambda: GLOPSS(beta=2.0, learnable=True, solver="newton"),
}


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def gradients(module, weights, x):
    return torch.autograd.grad(weights.square().sum(), [x, *module.parameters()])


@pytest.mark.parametrize("solver", ["compiled", "newton", "sparse"])
@pytest.mark.parametrize("ragged", [False, True])
@pytest.mark.parametrize("balanced", [False, True])
def test_opcheck(solver, ragged, balanced):
    x = X.clone().requires_grad_()
    factor = torch.zeros(1, dtype=X.dtype, requires_grad=True)
    prior = torch.tensor([[0], [2]]), torch.full((1,), 0.5, dtype=X.dtype, requires_grad=True)
    inputs = Inputs(x, None, BATCH, factor, *prior) if ragged else Inputs(x)
    degree = torch.tensor(2.0, dtype=X.dtype)
    settings = Settings(
        solver, False, 1e-8, 100, True, degree, differentiable=True, balanced=balanced
    )
    assert set(opcheck(torch.ops.glopss.exact_graph, (*inputs, *settings)).values()) == {"SUCCESS"}


@each(MAKERS)
def test_compile_takes_the_whole_estimator(make):
    estimator = make()
    mask = torch.arange(9) < torch.tensor([[9], [6]])
    compiled = torch.compile(estimator, fullgraph=True, backend="aot_eager")
    for x in (torch.stack([X, OTHER]), torch.stack([OTHER, X])):
        x.requires_grad_()
        found = compiled(x, mask)
        expected = estimator(x, mask)
        assert torch.equal(found.edge_index, expected.edge_index)
        slopes = (gradients(estimator, graph.adjacency, x) for graph in (found, expected))
        torch.testing.assert_close(*slopes)


@pytest.mark.parametrize("batch", [None, BATCH])
def test_compile_takes_the_whole_layer(batch):
    layer = GraphLayer(GLOPSS(2, learnable=True), rescale="mean")
    x = X.clone().requires_grad_()
    index, weight = torch.compile(layer, fullgraph=True, backend="aot_eager")(x, batch)
    assert torch.equal(index, layer(x, batch)[0])
    torch.testing.assert_close(gradients(layer, weight, x), gradients(layer, layer(x, batch)[1], x))


@each(MAKERS)
def test_an_exported_estimator_solves_other_signals(make, tmp_path):
    torch.export.save(torch.export.export(make(), (X,)), tmp_path / "program.pt2")
    exported = torch.export.load(tmp_path / "program.pt2").module()
    assert_same(exported(OTHER), make()(OTHER))
    with pytest.raises(ValueError, match="node 4 has an infinite value"):
        exported(OTHER.index_fill(0, torch.tensor(4), torch.inf))


def test_an_exported_layer_takes_any_number_of_nodes():
    layer = GraphLayer(GLOPSS(2), rescale="max")
    nodes = {0: torch.export.Dim("nodes")}
    exported = torch.export.export(layer, (X, BATCH), dynamic_shapes=(nodes, nodes)).module()
    x = signals(20, 5)
    batch = torch.arange(20) % 3
    torch.testing.assert_close(exported(x, batch), layer(x, batch))


@each(MAKERS)
def test_vmap_and_gradients_for_each_sample(make):
    estimator = make()
    x = torch.stack([X, OTHER])
    graph = torch.vmap(estimator)(x)
    assert_same(graph, estimator(x))
    assert torch.equal(graph.edge_index, estimator(x).edge_index)
    slope = torch.func.grad(lambda x: estimator(x).adjacency.square().sum())
    assert_same(torch.vmap(slope)(x), torch.stack([slope(X), slope(OTHER)]))


@each(MAKERS)
def test_jacrev(make):
    estimator = make()
    step = 1e-6 * torch.randn_like(X)
    jacobian = torch.func.jacrev(lambda x: estimator(x).adjacency)(X)
    change = estimator(X + step).adjacency - estimator(X - step).adjacency
    assert_same((jacobian * step).sum((2, 3)), change / 2, 1e-3)


@pytest.mark.parametrize(
    "make", [lambda: GLOPSS()(X), lambda: NeuralGLOPSS(1)(X), lambda: solve(squared(X))]
)
def test_a_graph_is_a_pytree(make):
    graph = make()
    doubled = _pytree.tree_map_only(
        torch.Tensor, lambda value: value * 2 if value.is_floating_point() else value, graph
    )
    assert type(doubled) is type(graph)
    assert torch.equal(doubled.adjacency, 2 * graph.adjacency)
    assert torch.equal(doubled.edge_index, graph.edge_index)
