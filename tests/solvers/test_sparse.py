"""The sparse solver gives the dense one's graph, without the dense one's memory."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from glopss_torch import GLOPSS, LatentLaplacian, NeuralGLOPSS, UnrolledGLOPSS
from tests.support import assert_same


def points(kind, nodes):
    x = torch.randn(nodes, 16, dtype=torch.float64)
    if kind == "clusters":
        spread, cluster = torch.logspace(-1, 0.3, 10)[:, None], torch.arange(nodes) % 10
        return x * spread[cluster] + 20 * torch.randn(10, 16)[cluster]
    if kind == "duplicates":
        x[:60], x[100:200] = x[60], x[200:300]
    if kind == "outliers":
        x[:3] *= torch.tensor([[10.0], [100.0], [1000.0]])
    return x


@pytest.mark.parametrize("kind", ["plain", "clusters", "duplicates", "outliers"])
@pytest.mark.parametrize(
    ("nodes", "density"), [(2000, {"beta": 30.0}), (500, {"degree": 10})], ids=str
)
def test_equals_the_dense_solver(kind, nodes, density, device):
    x = points(kind, nodes).to(device).requires_grad_()
    sparse, dense = (GLOPSS(**density, solver=solver)(x) for solver in ("sparse", "newton"))
    assert_same(sparse, dense)
    assert torch.equal(sparse.edge_index, dense.edge_index)
    if kind != "duplicates":  # a tie between neighbours is a kink, where either slope is right
        assert_same(
            *(torch.autograd.grad(g.edge_weight.square().sum(), x)[0] for g in (sparse, dense))
        )


class Largest(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        sizes = [
            leaf.numel()
            for leaf in tree_leaves(result)
            if torch.is_tensor(leaf) and not leaf.is_sparse
        ]
        self.entries = max([self.entries, *sizes])
        return result


def test_a_large_graph_never_holds_all_pairs():
    x = torch.randn(21_000, 3, requires_grad=True)
    with Largest() as largest:
        graph = GLOPSS(learnable=True)(x)
        graph.edge_weight.square().sum().backward()
    assert largest.entries < len(x) ** 2 / 100
    assert graph.edge_index.shape[1] / len(x) == pytest.approx(6, rel=0.15)
    with pytest.raises(MemoryError, match="use edge_index"):
        graph.laplacian()


def test_auto_goes_dense_where_the_graph_is():
    x = 1e-3 * torch.randn(500, 4).double()
    assert GLOPSS(alpha=1.0)(x).edge_index.shape[1] == 500 * 499


@pytest.mark.parametrize(
    "estimator",
    [GLOPSS(solver="newton"), GLOPSS(solver="admm"), UnrolledGLOPSS(), NeuralGLOPSS()],
    ids=["newton", "admm", "unrolled", "neural"],
)
def test_a_dense_problem_that_cannot_fit_is_refused(estimator):
    with pytest.raises(MemoryError, match="solver='sparse'"):
        estimator(torch.randn(500_000, 2))


def test_the_likelihood_states_its_limit():
    with pytest.raises(ValueError, match=r"up to \d+ nodes, not 5,000"):
        LatentLaplacian()(torch.randn(5000, 2))
