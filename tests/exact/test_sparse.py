"""The sparse solver gives the dense one's graph, without the dense one's memory."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from glopss_torch import GLOPSS, LatentLaplacian, NeuralGLOPSS, UnrolledGLOPSS, solve
from tests.support import assert_same, points, squared


@pytest.mark.parametrize("kind", ["plain", "clusters", "duplicates", "outliers"])
@pytest.mark.parametrize(
    ("nodes", "density"), [(700, {"degree": 10}), (500, {"beta": 30.0})], ids=str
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


@pytest.mark.parametrize("kind", ["plain", "clusters", "duplicates", "outliers"])
@pytest.mark.parametrize("scale", [0.1, 2.0])
def test_given_distances_equal_the_dense_solver(kind, scale, device):
    z = (scale * squared(points(kind, 450))).to(device).requires_grad_()
    sparse, dense = (solve(z, solver=solver) for solver in ("sparse", "newton"))
    assert_same(sparse, dense)
    slopes = (torch.autograd.grad(g.edge_weight.square().sum(), z)[0] for g in (sparse, dense))
    assert_same(*slopes)


def test_a_vanishing_scale_joins_all_pairs_alike():
    found = solve(squared(points("plain", 8)), gamma=1e-320, solver="sparse")
    assert_same(found, (1 - torch.eye(8)) / 7**0.5)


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
        graph = GLOPSS(learnable=True, solver="sparse")(x)
        graph.edge_weight.square().sum().backward()
    assert largest.entries < len(x) ** 2 / 100
    assert graph.edge_index.shape[1] / len(x) == pytest.approx(6, rel=0.15)
    with pytest.raises(MemoryError, match="use edge_index"):
        graph.laplacian()


def test_auto_goes_dense_where_the_graph_is():
    x = 1e-3 * torch.randn(2000, 4).double()  # which first goes to the k-d tree
    assert GLOPSS(alpha=1.0)(x).edge_index.shape[1] == 2000 * 1999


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
