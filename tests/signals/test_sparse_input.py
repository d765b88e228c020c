"""Sparse features and distances in, and sparse graphs out."""

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.autograd import gradcheck

from glopss_torch import GLOPSS, Graph, LatentLaplacian, TableGLOPSS, solve
from glopss_torch.pyg import GraphLayer
from tests.support import assert_same, signals, squared

X = signals(30, 8)
Z = squared(X)
IS_NEAR = Z.kthvalue(9).values[:, None] >= Z  # in one direction or in both
FORMS = {
    "coo": torch.Tensor.to_sparse,
    "csr": lambda x: x.to_sparse_csr(),
    "csr_array": sparse.csr_array,
    "lil_matrix": lambda x: sparse.lil_matrix(x.numpy()),
}
forms = pytest.mark.parametrize("convert", FORMS.values(), ids=FORMS)
pytestmark = pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")


def precomputed(**options):
    return GLOPSS(4, metric="precomputed", **options)


@forms
@pytest.mark.parametrize("options", [{}, {"metric": "cosine"}, {"standardize": True}], ids=str)
def test_sparse_features_give_the_graph_of_dense_ones(convert, options):
    x = torch.cat([X.where(X.abs() > 0.1, 0), torch.zeros(30, 4)], 1)
    assert_same(GLOPSS(4, **options)(convert(x)), GLOPSS(4, **options)(x))


def test_empty_columns_cost_no_memory_and_too_many_full_ones_are_refused():
    wide = sparse.hstack([sparse.csr_array(X), sparse.coo_array((30, 10**10))])
    assert_same(GLOPSS(4)(wide), GLOPSS(4)(X))
    with pytest.raises(MemoryError, match="TruncatedSVD"):
        GLOPSS(4)(sparse.eye_array(10**6))


@forms
@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize("solver", ["compiled", "newton", "sparse"])
def test_a_pair_that_is_not_stored_cannot_be_an_edge(convert, balanced, solver):
    expected = GLOPSS(4, balanced=balanced)(X, allowed=IS_NEAR.nonzero().T)
    assert_same(precomputed(balanced=balanced, solver=solver)(convert(Z * IS_NEAR)), expected)


def test_a_stored_zero_is_a_distance_and_a_node_with_no_pair_stays_alone(device):
    z = torch.sparse_coo_tensor([[0, 1], [1, 3]], [0.0, 1.0], (4, 4), check_invariants=True)
    assert precomputed()(z.to(device)).edge_index.tolist() == [[0, 1, 1, 3], [1, 0, 3, 1]]
    assert not precomputed()(sparse.csr_array((4, 4))).edge_index.numel()


def test_with_a_mask_a_batch_a_prior_and_allowed_pairs():
    z = (Z * IS_NEAR).expand(2, 30, 30)
    mask = torch.arange(30) < torch.tensor([[30], [22]])
    prior = torch.randint(22, (2, 60)) + 30 * (torch.arange(60) % 2)
    near = IS_NEAR | IS_NEAR.T
    stored = torch.block_diag(near, near[:22, :22]).nonzero().T
    for allowed in (None, stored[:, ::3]):
        found = precomputed()(z.to_sparse(), mask, prior=prior, allowed=allowed)
        pairs = stored if allowed is None else allowed
        assert_same(found, GLOPSS(4)(X.expand(2, -1, -1), mask, prior=prior, allowed=pairs))


def test_the_layer_ignores_pairs_between_graphs():
    batch = torch.arange(30) % 2
    allowed = (IS_NEAR & (batch == batch[:, None])).nonzero().T
    found = GraphLayer(precomputed())((Z * IS_NEAR).to_sparse(), batch)
    torch.testing.assert_close(found, GraphLayer(GLOPSS(4))(X, batch, allowed=allowed))
    torch.testing.assert_close(
        GraphLayer(GLOPSS(4))(X.to_sparse(), batch), GraphLayer(GLOPSS(4))(X, batch)
    )


@pytest.mark.parametrize("balanced", [False, True])
def test_the_gradient_reaches_the_stored_values(balanced):
    index = IS_NEAR.nonzero().T

    def weights(x):
        z = torch.sparse_coo_tensor(index, squared(x)[IS_NEAR], Z.shape, check_invariants=True)
        return precomputed(balanced=balanced, tol=1e-12)(z).to_sparse().to_dense()

    assert gradcheck(weights, X.clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    ("value", "message"), [(-1.0, "is negative"), (np.nan, "not finite"), (50.0, "mirror image")]
)
def test_a_faulty_distance_is_named(value, message):
    z = Z.clone()
    z[5, 2] = value
    with pytest.raises(ValueError, match=rf"x\[2, 5\] .*{message}"):
        precomputed()(z.to_sparse())


def test_what_takes_no_sparse_distances_does_not_advise_making_them_dense():
    with pytest.raises(TypeError, match="absent pairs are nearest"):
        solve(Z.to_sparse())
    with pytest.raises(ValueError, match="use 'auto'"):
        precomputed(solver="admm")(Z.to_sparse())


def test_sparse_forms_of_a_padded_batch_are_one_disjoint_union():
    graphs = GLOPSS(3)(X.view(2, 15, 8), torch.arange(15) < torch.tensor([[15], [9]]))
    expected = torch.block_diag(*(graph.adjacency for graph in graphs))
    assert isinstance(graphs.to_scipy(), sparse.csr_array)
    assert graphs.to_scipy().indices.dtype == np.int32
    assert_same(graphs.to_scipy().toarray(), expected, 0)
    assert_same(graphs.to_sparse().to_dense(), expected, 0)
    assert_same(Graph(graphs.to_scipy()), expected, 0)


@pytest.mark.parametrize(
    "make",
    [GLOPSS(), LatentLaplacian(), TableGLOPSS.from_pretrained(), lambda x: solve(squared(x))],
    ids=["glopss", "latent", "table", "solve"],
)
def test_to_and_detach_reach_every_value(make, device):
    graph = make(signals(12, 200).requires_grad_())
    moved = graph.to(device, torch.float32).detach()
    assert type(moved) is type(graph)
    assert graph.adjacency.dtype == torch.float64
    for value in (moved.adjacency, moved.edge_weight, *vars(moved).values()):
        if isinstance(value, torch.Tensor):
            assert value.device.type == device.type
            assert value.dtype != torch.float64
            assert not value.requires_grad
    assert_same(moved, graph)
    with pytest.raises(TypeError, match="floating"):
        graph.to(torch.long)
