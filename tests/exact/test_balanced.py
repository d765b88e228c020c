"""The graph in which each node has its own α."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components
from torch.autograd import gradcheck

from experiments.baselines.conic import ACCURATE
from glopss_torch import GLOPSS
from glopss_torch._exact.search import GRID
from glopss_torch.pyg import GraphLayer
from tests.support import assert_same, points, squared

solvers = pytest.mark.parametrize("solver", ["compiled", "newton", "sparse"])
pytestmark = pytest.mark.filterwarnings("ignore:a graph has mean degree")


def balanced(degree=4, **options):
    return GLOPSS(degree, balanced=True, **options)


def by_cvxpy(z, k, factor):
    """The stated problem and the stated α, with that factor on the distances."""
    nearest = np.sort(z, 1)[:, 1 : k + 2]
    reach = nearest[:, -2:].mean(1, keepdims=True)
    alpha = reach[:, 0] / 2 * (reach - nearest[:, :k]).sum(1) / 2
    i, j = np.triu_indices(len(z), 1)
    ends = np.eye(len(z))[i] + np.eye(len(z))[j]
    w = cp.Variable(len(i), nonneg=True)
    objective = factor * z[i, j] @ w - alpha @ cp.log(ends.T @ w) + cp.sum_squares(w)
    cp.Problem(cp.Minimize(objective)).solve(**ACCURATE)
    weights = np.zeros_like(z)
    weights[i, j] = weights[j, i] = w.value
    return weights / np.sqrt(np.outer(weights.sum(1), weights.sum(1)))


@pytest.mark.parametrize("features", [3, 300])
def test_it_agrees_with_cvxpy_at_one_factor_for_all_nodes(features):
    x = torch.randn(30, features, dtype=torch.float64) / features**0.5
    x[:10] *= 0.5
    optima = [by_cvxpy(squared(x).numpy(), 4, GRID**power) for power in range(-3, 12)]
    for solver in ("compiled", "newton", "sparse"):
        found = balanced(solver=solver)(x).adjacency.numpy()
        assert sum(abs(found - optimum).max() < 1e-4 for optimum in optima) == 1


@solvers
@pytest.mark.parametrize(
    "case", ["plain", "cosine", "gaps", "prior", "allowed", "mask", "complete"]
)
def test_gradcheck(solver, case):
    x = torch.randn(2, 9, 4, dtype=torch.float64)
    pairs = torch.combinations(torch.arange(9)).T[:, torch.randperm(36)[:22]]
    options = {"cosine": {"metric": "cosine"}, "gaps": {"nan_policy": "omit"}}.get(case, {})
    known = {
        "prior": {"prior": torch.cat([pairs, pairs + 9], 1)},
        "allowed": {"allowed": torch.cat([pairs, pairs + 9], 1)},
        "mask": {"mask": torch.arange(9) < torch.tensor([[9], [6]])},
    }.get(case, {})
    gaps = torch.zeros_like(x)
    gaps[0, 2, 1] = torch.nan if case == "gaps" else 0
    estimator = balanced(20 if case == "complete" else 3, solver=solver, tol=1e-12, **options)
    assert gradcheck(
        lambda x: estimator(x + gaps, **known).adjacency, x.requires_grad_(), fast_mode=True
    )


@solvers
def test_the_gradient_counts_the_alpha_that_duplicates_borrow(solver):
    copies = torch.tensor([0] * 4 + [*range(12)])
    estimator = balanced(3, solver=solver, tol=1e-12)
    x = torch.randn(12, 3, dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda x: estimator(x[copies]).adjacency, x, fast_mode=True)


@solvers
@pytest.mark.parametrize("tighter", [1e2, 1e4, 1e7])
def test_a_tight_cluster_gets_the_graph_and_the_gradient_that_it_has_alone(solver, tighter):
    loose = torch.randn(40, 3, dtype=torch.float64) + 30
    tight = torch.randn(40, 3, dtype=torch.float64)
    direction = torch.randn(80, 80, dtype=torch.float64)

    def found(factor):
        leaves = [loose.clone().requires_grad_(), tight.clone().requires_grad_()]
        weights = balanced(6, solver=solver)(torch.cat([leaves[0], leaves[1] / factor])).adjacency
        return weights, *torch.autograd.grad((weights * direction).sum(), leaves)

    for part, expected in zip(found(tighter), found(1.0), strict=True):
        assert_same(part, expected, 1e-5)


@pytest.mark.parametrize("kind", ["plain", "clusters", "duplicates", "outliers"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_solvers_agree(kind, dtype, device):
    x = points(kind, 400).to(dtype)
    expected = balanced(10)(x.double())
    for solver in ("auto", "newton", "sparse"):
        assert_same(balanced(10, solver=solver)(x.to(device)), expected, 1e-3)


def test_dense_and_sparse_regions_get_the_degree_alike_and_stay_joined():
    x = torch.randn(600, 2)
    x[:200] *= 0.05
    counts = (balanced(10)(x).adjacency > 0).sum(1).float()
    assert counts[:200].mean() == pytest.approx(10, rel=0.15)
    assert counts[200:].mean() == pytest.approx(10, rel=0.15)
    assert connected_components(balanced(10)(x).to_scipy())[0] == 1
    assert connected_components(GLOPSS(10)(x).to_scipy())[0] > 10


@given(st.integers(2, 40), st.integers(1, 6), st.floats(1, 12), st.booleans(), st.integers(0, 99))
def test_every_node_has_an_edge_and_the_largest_eigenvalue_is_one(
    nodes, features, degree, tied, seed
):
    x = torch.randn(nodes, features, generator=torch.Generator().manual_seed(seed)).double()
    weights = balanced(degree)(x.round() if tied else x).adjacency
    assert (weights.sum(1) > 0).all()
    assert torch.linalg.eigvalsh(weights)[-1] == pytest.approx(1)


@solvers
def test_each_graph_of_a_ragged_batch_is_as_if_alone(solver):
    batch = torch.tensor([1] * 12 + [0] * 20 + [2])[torch.randperm(33)]
    x = torch.randn(33, 4, dtype=torch.float64)
    index, weight = GraphLayer(balanced(solver=solver))(x, batch)
    found = torch.zeros(33, 33, dtype=x.dtype).index_put((*index,), weight)
    for graph in (0, 1):
        assert_same(found[batch == graph][:, batch == graph], balanced()(x[batch == graph]))


def test_it_is_exported():
    layer = GraphLayer(balanced())
    program = torch.export.export(layer, (torch.randn(20, 3),)).module()
    x = torch.randn(20, 3)
    torch.testing.assert_close(program(x), layer(x))


@pytest.mark.parametrize(
    ("options", "message"), [({"solver": "admm"}, "use 'auto'"), ({"beta": 2.0}, "pass degree")]
)
def test_what_cannot_be_balanced_says_so(options, message):
    with pytest.raises(ValueError, match=message):
        GLOPSS(balanced=True, **options)


def test_the_command(glopss, tmp_path):
    x = torch.randn(12, 30, dtype=torch.float64)
    np.save(tmp_path / "x.npy", x.T.numpy())
    glopss("learn", tmp_path / "x.npy", "--balanced", "--degree=4", "-o", tmp_path / "graph.npz")
    expected = balanced(standardize=True)(x).edge_weight
    assert_same(np.load(tmp_path / "graph.npz")["edge_weight"], expected)
