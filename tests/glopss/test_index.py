"""New points against a stored set."""

import copy
import io

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array
from torch.autograd import gradcheck

from glopss_torch import GLOPSS, NeighborIndex, TableGLOPSS
from tests.exact.test_sparse import Largest
from tests.support import assert_same

RANDOM = torch.Generator().manual_seed(0)
X = torch.randn(80, 6, dtype=torch.float64, generator=RANDOM)
Y = torch.randn(15, 6, dtype=torch.float64, generator=RANDOM)


def matrix(index, y):
    """`[new points, stored points]`."""
    edges, weight = index(y)
    zeros = weight.new_zeros(y.shape[0], index.graph.num_nodes)
    return zeros.index_put((edges[1], edges[0]), weight)


def index_of(x=X, **options):
    return NeighborIndex(GLOPSS(5, balanced=True, **options), x)


def test_the_weights_follow_the_formula():
    estimator = GLOPSS(alpha=3.0, beta=2.0, gamma=2.0)
    index = NeighborIndex(estimator, X)
    dual = 2 * 3.0 / estimator(X).adjacency.sum(1)  # the cost is z / 2, and λ · degree = α
    reduced = torch.cdist(Y, X).square() - dual
    gaps = (reduced.kthvalue(index.degree + 1).values[:, None] - reduced).relu()
    assert_same(matrix(index, Y), gaps / gaps.sum(1, keepdim=True))


def test_the_duals_of_a_balanced_graph_tell_its_edges():
    index = index_of()
    slack = index.dual + index.dual[:, None] - torch.cdist(X, X).square()
    assert torch.equal(slack.fill_diagonal_(0) > 0, index.graph.adjacency > 0)
    assert_same(index.graph, GLOPSS(5, balanced=True)(X))


@pytest.mark.filterwarnings("ignore:a graph has mean degree")
@given(
    st.integers(2, 90), st.sampled_from(["plain", "tied", "offset", "tight"]), st.integers(0, 99)
)
def test_a_point_gets_the_same_edges_alone_and_they_sum_to_one(stored, kind, seed):
    x = torch.randn(stored + 9, 3, generator=torch.Generator().manual_seed(seed))
    x = {"plain": x, "tied": x.sign(), "offset": x + 1e4, "tight": x.sign() + x / 1e4}[kind]
    index = index_of(x[9:])
    together = matrix(index, x[:9])
    assert torch.equal(together, torch.cat([matrix(index, row[None]) for row in x[:9]]))
    torch.testing.assert_close(together.sum(1), torch.ones(9))
    assert (together > 0).sum(1).max() <= 5


def test_a_tight_cluster_is_searched_exactly():
    x = torch.cat([X, 5 + X / 1e4]).float()
    y = (5 + Y / 1e4).float()
    z = torch.cdist(*[torch.cat([x, y]).double()] * 2, compute_mode="donot_use_mm_for_euclid_dist")
    given_distances = index_of(z[:160, :160].square(), metric="precomputed")
    assert_same(matrix(index_of(x), y), matrix(given_distances, z[160:, :160].square()), 1e-2)


@pytest.mark.parametrize(
    "options", [{}, {"metric": "cosine"}, {"standardize": True}, {"nan_policy": "omit"}], ids=str
)
def test_the_gradient_reaches_new_points_and_no_stored_one(options, device):
    gaps = torch.zeros_like(Y, device=device)
    gaps[1, 2] = torch.nan if "nan_policy" in options else 0
    x = X.to(device).clone().requires_grad_()
    index = index_of(x, **options)
    y = Y.to(device).clone().requires_grad_()
    assert gradcheck(lambda y: matrix(index, y + gaps), y, fast_mode=True, nondet_tol=1e-9)
    assert not index(y.detach())[1].requires_grad


@pytest.mark.parametrize("convert", [torch.Tensor.to_sparse, csr_array])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_sparse_features_with_columns_that_only_new_points_use(convert, metric):
    x = torch.cat([X.where(X > -0.5, 0), torch.zeros(80, 3)], 1)
    y = torch.cat([Y, Y[:, :3].relu()], 1)
    expected = matrix(index_of(x, metric=metric), y)
    for stored, new in ((convert(x), convert(y)), (convert(x), y), (x, convert(y))):
        assert_same(matrix(index_of(stored, metric=metric), new), expected)


def test_distances_dense_or_sparse():
    index = index_of(torch.cdist(X, X).square(), metric="precomputed")
    z = torch.cdist(Y, X).square()
    expected = matrix(index_of(), Y)
    assert_same(matrix(index, z), expected, 1e-5)
    assert_same(matrix(index, csr_array(z * (z - index.dual < 8))), expected, 1e-5)
    only_one = torch.zeros_like(z).index_fill(1, torch.tensor(7), 99.0)
    assert (matrix(index, only_one.to_sparse())[:, 7] == 1).all()
    with pytest.raises(ValueError, match="row 0 of y has no distance"):
        index(torch.zeros_like(z).to_sparse())


def test_it_survives_its_state_dict_a_copy_and_a_move(device):
    index = index_of()
    stored = io.BytesIO()
    torch.save(index.state_dict(), stored)
    other = NeighborIndex(GLOPSS(2, balanced=True), X[:10])
    other.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    assert torch.equal(matrix(other, Y), matrix(index, Y))
    moved = copy.deepcopy(index).to(device).float()
    assert_same(matrix(moved, Y.float().to(device)), matrix(index, Y), 1e-4)


def test_later_changes_of_the_points_and_the_estimator_leave_it_alone():
    x = X.clone()
    estimator = GLOPSS(5, balanced=True)
    index = NeighborIndex(estimator, x)
    x.zero_()
    estimator.metric = "cosine"
    assert torch.equal(matrix(index, Y), matrix(index_of(), Y))


def test_many_new_points_never_hold_all_their_pairs():
    index = index_of(torch.randn(2000, 3))
    y = torch.randn(30_000, 3, requires_grad=True)
    with Largest() as largest:
        index(y)[1].square().sum().backward()
    assert largest.entries < 2000 * len(y) / 20


def test_no_new_point_gives_no_edge():
    assert index_of()(Y[:0])[0].shape == (2, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: index_of()(Y[:, :5]), r"pass \[new points, 6\]"),
        (lambda: index_of()(Y.index_fill(0, torch.tensor(3), torch.nan)), "new points, node 3"),
        (lambda: index_of(X[None]), "one set"),
        (lambda: NeighborIndex(TableGLOPSS(), X), "pass a GLOPSS"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
