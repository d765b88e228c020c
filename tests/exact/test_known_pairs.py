"""`prior`, `allowed` and `metric`, against CVXPY and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.func import functional_call
from torch.nn.functional import normalize

from experiments.baselines.conic import ACCURATE
from glopss_torch import GLOPSS, Graph, NeuralGLOPSS
from glopss_torch.pyg import GraphLayer
from tests.exact.test_sparse import Largest
from tests.support import assert_same, signals, squared

X = signals(9, 5)
PRIOR = torch.tensor([[0, 5, 2, 3, 3, 7], [4, 0, 8, 3, 1, 2]])  # with a loop
ALLOWED = torch.tensor([[0, 0, 1, 2, 3, 3, 4, 5, 7, 1, 4], [4, 5, 3, 7, 5, 4, 2, 7, 0, 2, 0]])
solvers = pytest.mark.parametrize("solver", ["compiled", "newton", "sparse"])


def matrix(index, nodes=9):
    one_way = torch.zeros(nodes, nodes).double().index_put(tuple(index), torch.ones(()).double())
    return one_way.maximum(one_way.T).fill_diagonal_(0)


def by_cvxpy(z, allowed):
    i, j = allowed.triu().nonzero().T.numpy()
    w = cp.Variable(len(i), nonneg=True)
    incidence = (np.eye(9)[i] + np.eye(9)[j]).T
    degrees = incidence[incidence.any(1)] @ w
    objective = z.numpy()[i, j] / 4 @ w - cp.sum(cp.log(degrees)) + cp.sum_squares(w)
    cp.Problem(cp.Minimize(objective)).solve(**ACCURATE)
    upper = np.zeros((9, 9))
    upper[i, j] = w.value
    return torch.tensor(upper + upper.T)


@solvers
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "precomputed"])
@pytest.mark.parametrize("prior", [None, PRIOR], ids=["", "prior"])
@pytest.mark.parametrize("allowed", [None, ALLOWED], ids=["", "allowed"])
def test_the_graph_and_its_gradient(solver, metric, prior, allowed):
    z = squared(normalize(X) if metric == "cosine" else X)
    if prior is not None:
        z = z * (1 - 0.6 * matrix(prior))
    expected = by_cvxpy(z, 1 - torch.eye(9) if allowed is None else matrix(allowed))

    def weights(x, **density):
        estimator = GLOPSS(**density, metric=metric, prior_strength=0.6, solver=solver, tol=1e-12)
        if metric == "precomputed":
            x = squared(x)
        return estimator(x, prior=prior, allowed=allowed).adjacency

    assert (weights(X, alpha=1.0) - expected).abs().max() < 1e-6
    assert gradcheck(lambda x: weights(x, degree=2), X.clone().requires_grad_(), fast_mode=True)


@solvers
def test_a_weighted_prior_with_a_degree_is_as_its_distances(solver):
    weights = torch.rand(2, 9, 9).double() * matrix(PRIOR) * torch.tensor([1, 50]).view(2, 1, 1)
    weights = (weights + weights.mT).requires_grad_()
    x = torch.stack([X, X.flip(0)])
    estimator = GLOPSS(3, prior_strength=0.5, learnable=True, solver=solver, tol=1e-12).double()
    z = squared(x) * (1 - 0.5 * weights / weights.amax((1, 2), keepdim=True))
    assert_same(estimator(x, prior=Graph(weights)), GLOPSS(3, metric="precomputed")(z))

    def learned(odds, weights):
        prior = {"prior": Graph((weights + weights.mT) * matrix(PRIOR))}
        return functional_call(estimator, {"prior_log_odds": odds}, x, prior).adjacency

    assert gradcheck(learned, (estimator.prior_log_odds, weights), fast_mode=True)


@solvers
def test_allowed_pairs_with_a_degree(solver):
    x = torch.randn(60, 4).double()
    every = torch.triu_indices(60, 60, 1)
    assert_same(GLOPSS(5, solver=solver)(x, allowed=every), GLOPSS(5)(x))
    some = every[:, (torch.rand(every.shape[1]) < 0.4) & (every[0] >= 10)]
    w = GLOPSS(5, solver=solver)(x, allowed=some).adjacency
    assert not (w * (1 - matrix(some, 60))).any()
    assert (w > 0).sum() / 50 == pytest.approx(5, rel=0.12)
    assert torch.equal(
        GLOPSS(50, solver=solver)(x, allowed=some).adjacency.sign(), matrix(some, 60)
    )
    assert not GLOPSS(solver=solver)(x, allowed=every[:, :0]).adjacency.any()


@solvers
def test_pairs_are_numbered_as_the_result_is(solver):
    x = torch.stack([X.flip(0), X])
    mask = torch.ones(2, 9, dtype=torch.bool)
    mask[0, :6] = False
    estimator = GLOPSS(2, solver=solver)
    found = estimator(x, mask, prior=PRIOR + 3, allowed=ALLOWED + 3).adjacency
    assert_same(found[1], estimator(X, prior=PRIOR, allowed=ALLOWED))
    assert not found[0].any()


@pytest.mark.parametrize("name", ["prior", "allowed"])
def test_a_large_graph_holds_no_matrix(name):
    x = torch.randn(6000, 3, requires_grad=True)
    pairs = torch.randint(6000, (2, 40_000))
    with Largest() as largest:
        GLOPSS(4)(x, **{name: pairs}).edge_weight.square().sum().backward()
    assert largest.entries < len(x) ** 2 / 50
    assert x.grad.any()


@pytest.mark.parametrize("solver", ["compiled", "newton", "sparse", "admm"])
def test_a_row_of_zeros_has_no_direction_and_no_edge(solver):
    x = torch.cat([0 * X[:1], X]).requires_grad_()
    graph = GLOPSS(3, metric="cosine", solver=solver)(x)
    assert graph.num_nodes == 10
    assert not graph.adjacency[0].any()
    assert_same(graph.adjacency[1:, 1:], GLOPSS(3)(normalize(X)))
    assert torch.autograd.grad(graph.edge_weight.square().sum(), x)[0].isfinite().all()


def test_a_state_dict_with_no_strength_loads():
    estimator = GLOPSS(learnable=True, prior_strength=0.4)
    estimator.load_state_dict({"log_density": torch.tensor(0.5)})
    assert (estimator.log_density, estimator.prior_log_odds) == (0.5, 0)
    assert list(GLOPSS(learnable=True).state_dict()) == ["log_density"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GLOPSS()(X, prior=PRIOR + 1), "prior names node 9, and there are 9"),
        (lambda: GLOPSS()(X, allowed=-PRIOR), "allowed names node -5"),
        (lambda: GLOPSS()(X.view(3, 3, 5), prior=PRIOR), "0 and 4, which are in different graphs"),
        (lambda: GraphLayer(GLOPSS())(X, torch.arange(9) % 2, prior=PRIOR), "different graphs"),
        (lambda: GLOPSS()(X, prior=matrix(PRIOR)), r"pass an edge_index .* or Graph\(adjacency\)"),
        (lambda: GLOPSS()(X, prior=Graph(matrix(PRIOR, 10))), "graph of 10 nodes, and x has 9"),
        (lambda: GLOPSS()(X, prior=Graph(-matrix(PRIOR))), "negative"),
        (lambda: GLOPSS(solver="admm")(X, prior=PRIOR), "any solver but 'admm'"),
        (lambda: NeuralGLOPSS(1)(X, allowed=PRIOR), "use GLOPSS"),
        (lambda: GLOPSS(prior_strength=1.5), "pass 0 to 1"),
        (lambda: GLOPSS(metric="precomputed")(X), r"pass \[..., nodes, nodes\]"),
        (lambda: GLOPSS(metric="manhattan"), "metric='manhattan' is unknown"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
