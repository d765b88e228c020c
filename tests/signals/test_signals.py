"""Signals that break graph learners, for every estimator and solver."""

import copy
import pickle

import numpy as np
import pytest
import torch

from glopss_torch import GLOPSS, ConvergenceWarning, UnrolledGLOPSS, solve
from glopss_torch.metrics import f_score
from tests.support import (
    BALANCED,
    DIFFERENTIABLE,
    ESTIMATORS,
    EXACT,
    FOR_TABLES,
    assert_same,
    assert_valid,
    each,
    signals,
)

X = signals()
NEWTON = {name: EXACT[name] for name in ("compiled", "newton", "sparse")} | BALANCED
pytestmark = pytest.mark.filterwarnings("ignore:a graph has mean degree")


def shape(graph):
    return graph.adjacency / graph.adjacency.sum()


@each(ESTIMATORS)
@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_scale_does_not_matter(make, scale, dtype, device):
    x = X.to(device, dtype)
    estimator = make().to(device)
    found = estimator(x * scale)
    assert (found.adjacency.dtype, found.adjacency.device) == (dtype, x.device)
    assert_same(shape(found), shape(estimator(x)), 1e-3 if dtype == torch.float32 else 1e-6)


@each(ESTIMATORS | FOR_TABLES)
def test_a_large_offset_in_float32(make):
    x = (X + 1e4).float()
    assert_same(make()(x), make()(x.double() - 1e4), 1e-3)


def awkward():
    x = signals(15)
    far = x.clone()
    far[0] *= 1000
    return {
        "two identical": x[[0, *range(14)]],
        "a third identical": x[[0] * 5 + [*range(5, 15)]],
        "all identical": x[[0] * 15],
        "all zero": 0 * x,
        "binary": (x[:, :4] > 0).double(),
        "outlier": far,
        "five signals": signals(30, 5),
        "one signal": x[:, :1],
        "two nodes": x[:2],
    }


@each(ESTIMATORS)
@pytest.mark.parametrize("name", awkward())
def test_awkward_signals_give_a_graph_and_finite_gradients(make, name):
    x = awkward()[name].requires_grad_()
    if name == "outlier" and make in (EXACT["admm"], EXACT["grass"]):
        with pytest.warns(ConvergenceWarning):  # beyond the paper's iterations, and they say so
            assert not make(max_iter=200)(x).converged
        return
    graph = make()(x)
    assert_valid(graph)
    assert graph.converged
    assert graph.adjacency.any()
    if graph.adjacency.requires_grad:
        (graph.adjacency * torch.randn_like(graph.adjacency)).sum().backward()
        assert x.grad.isfinite().all()


@each({name: make for name, make in ESTIMATORS.items() if name not in ("admm", "grass")})
def test_a_far_node_has_an_edge(make):
    assert make()(awkward()["outlier"]).adjacency[0].any()


def test_a_far_node_does_not_disturb_the_shipped_layers():
    x = awkward()["outlier"]
    unrolled = UnrolledGLOPSS.from_pretrained()
    found = unrolled(x).adjacency
    exact = unrolled.optimum(x).adjacency
    assert_same(found, exact, 0.01)
    assert_same(found[0], exact[0], 1e-3)


@each(ESTIMATORS | FOR_TABLES)
def test_a_graph_is_the_same_alone_beside_a_hard_one_and_padded(make):
    x = torch.full((4, 15, 40), torch.nan, dtype=torch.float64)
    mask = torch.zeros(4, 15, dtype=torch.bool)
    mask[0, 1:13] = mask[1] = mask[2, 7] = True
    x[0, 1:13] = X
    x[1] = awkward()["binary"].repeat(1, 10)
    x[2, 7] = X[0]
    graph = make()(x, mask)
    assert_same(graph.adjacency[0, 1:13, 1:13], make()(X), 1e-5)
    assert not graph.adjacency[2:].any()
    assert not graph.adjacency[0, ~mask[0]].any()
    assert graph.converged.all()
    assert [part.num_nodes for part in graph.unbind()] == [12, 15, 1, 0]


@each(ESTIMATORS | FOR_TABLES)
@pytest.mark.parametrize("size", [(1, 5), (0, 5), (3, 1, 5), (0, 4, 5)])
def test_nothing_to_join(make, size):
    graph = make()(torch.randn(size))
    assert graph.adjacency.shape == (*size[:-1], size[-2])
    assert graph.edge_index.shape == (2, 0)
    assert graph.converged.all()


@each(ESTIMATORS | FOR_TABLES)
def test_permuted_nodes_give_the_permuted_graph(make):
    order = torch.randperm(12)
    assert_same(make()(X[order]), make()(X).adjacency[order][:, order], 1e-5)


@each(ESTIMATORS | {name: FOR_TABLES[name] for name in ("general", "table")})
def test_standardize(make):
    scaled = (X - X.mean(1, keepdim=True)) / X.std(1, keepdim=True, correction=0)
    assert_same(
        make(standardize=True)(X * torch.rand(12, 1) + torch.randn(12, 1)), make()(scaled), 1e-5
    )
    with pytest.raises(ValueError, match="node 3 is constant"):
        make(standardize=True)(X.index_fill(0, torch.tensor(3), 0.1))


@each(ESTIMATORS | FOR_TABLES)
@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf, 1e200])
def test_a_value_that_is_not_finite_is_located(make, value):
    x = X.repeat(3, 1, 1)
    x[2, 5, 7] = value
    with pytest.raises(ValueError, match="graph 2: node 5 has"):
        make(nan_policy="raise")(x)


@each(ESTIMATORS)
def test_gaps(make):
    empty_observation = torch.cat([X, X[:, :1] * torch.nan], 1)
    found = make(nan_policy="omit")(empty_observation)
    whole = make()(X)
    assert_same(shape(found), shape(whole), 1e-5)
    x = X.clone()
    x[1, :20] = x[4, 20:] = torch.nan
    with pytest.raises(ValueError, match="nodes 1 and 4 have no observation in common"):
        make(nan_policy="omit")(x)


@each(EXACT)
def test_a_pair_uses_the_observations_that_it_has_in_common(make):
    x = (X / 4).masked_fill(torch.rand(X.shape) < 0.2, torch.nan)
    z = torch.tensor([[40 * np.nanmean((a - b).numpy() ** 2) for a in x] for b in x])
    assert_same(make(alpha=1.0, nan_policy="omit")(x), solve(z))


@each(EXACT)
def test_too_high_a_degree_gives_that_member_the_complete_graph(make):
    mask = torch.arange(12) < torch.tensor([[12], [4]])
    counts = (make(5)(X.repeat(2, 1, 1), mask).adjacency > 0).sum((1, 2))
    assert counts[1] == 4 * 3
    assert counts[0] == pytest.approx(12 * 5, rel=0.15)


@each(ESTIMATORS | FOR_TABLES)
def test_integers_arrays_and_views(make):
    whole = (10 * X).round().float()
    expected = make()(whole)
    backwards = np.ascontiguousarray(whole.numpy()[::-1])[::-1]
    for x in (whole.long(), whole.numpy(), whole.T.contiguous().T, backwards, whole.int().numpy()):
        assert_same(make()(x), expected, 1e-4)


@each(ESTIMATORS | FOR_TABLES)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_solved_in_float32_at_least(make, dtype):
    x = X.to(dtype)
    found = make()(x)
    expected = make()(x.float())
    assert found.adjacency.dtype == dtype
    assert_same(found, expected, torch.finfo(dtype).eps)
    with torch.autocast("cpu", dtype):
        assert torch.equal(make()(x.float()).adjacency, expected.adjacency)


@each(DIFFERENTIABLE | {"learnable": lambda: GLOPSS(4, learnable=True)})
def test_modules_round_trip(make, tmp_path):
    estimator = make()
    fresh = make()
    with torch.no_grad():
        for parameter in estimator.parameters():
            parameter += 0.01 * torch.randn_like(parameter)
    before = dict(vars(estimator))
    expected = estimator(X)
    assert vars(estimator) == before
    torch.save(estimator.state_dict(), tmp_path / "state.pt")
    fresh.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    copies = [copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator))]
    for other in (fresh, *copies, copy.deepcopy(estimator).to(torch.float64)):
        assert_same(other(X), expected, 1e-12)


@each(EXACT | BALANCED)
def test_running_out_warns(make):
    with pytest.warns(ConvergenceWarning):
        assert not make(max_iter=1)(X).converged


@each(ESTIMATORS | FOR_TABLES)
def test_bad_arguments(make):
    with pytest.raises(ValueError, match="nan_policy='skip' is unknown"):
        make(nan_policy="skip")
    with pytest.raises(ValueError, match=r"x has shape \(12,\)"):
        make()(X[:, 0])
    with pytest.raises(TypeError, match="complex"):
        make()(X * 1j)


@each(DIFFERENTIABLE)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("by_caller", [False, True])
def test_proportional_nodes_are_duplicates(make, dtype, by_caller):
    a, b = X[:2].to(dtype)
    x = torch.stack([a, 2 * a + 1, 3.7 * a, b])
    if by_caller:
        x = (x - x.mean(1, keepdim=True)) / x.std(1, keepdim=True)
    degree = {} if make is DIFFERENTIABLE["neural"] else {"degree": 1}
    graph = make(**degree, standardize=not by_caller)(x)
    assert graph.converged
    assert 0.3 < graph.adjacency.max() < 3
    assert_same(graph, make(**degree, standardize=True)(torch.stack([a, a, a, b])), 1e-3)


@each(NEWTON)
@pytest.mark.parametrize("noise", [1e-11, 1e-9, 1e-7, 1e-5, 1e-3])
@pytest.mark.parametrize("seed", [0, 1])
def test_nearly_proportional_nodes_converge(make, noise, seed):
    torch.manual_seed(seed)
    x = X[[0, 0, 0, 1]] + noise * torch.randn(4, 40).double()
    w = make(1)(x).adjacency
    assert 0.1 < w.max() < 1.5
    assert w[3].any()


@each(NEWTON)
@pytest.mark.parametrize("copies", [30, 90])
def test_identical_nodes_leave_the_others_their_edges(make, copies):
    x = torch.randn(151, 8).double()[[*range(150), *[150] * copies]]
    assert (make(6)(x).adjacency[:150, :150] > 0).sum() / 150 == pytest.approx(6, rel=0.2)


@each(EXACT | BALANCED)
def test_ties_that_put_the_degree_out_of_reach_are_said(make):
    with pytest.warns(UserWarning, match="mean degree 39.0 where 3 was asked for"):
        make(3)(torch.eye(40).double())


@each(NEWTON)
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_float32_at_the_ends_of_its_range(make, scale):
    x = X.float().requires_grad_()
    found = make()(x * scale)
    expected = make()(x)
    assert_same(found, expected, 1e-3)
    slopes = (torch.autograd.grad(g.edge_weight.square().sum(), x)[0] for g in (found, expected))
    assert_same(*slopes, 1e-2)


def test_weights_beyond_the_dtype_are_refused():
    with pytest.raises(ValueError, match="rescale the signals"):
        ESTIMATORS["latent"]()(X.float() * 1e-25)


@each(FOR_TABLES)
@pytest.mark.parametrize("name", awkward())
def test_awkward_tables_give_a_graph_which_may_be_empty(make, name):
    graph = make()(awkward()[name])
    assert_valid(graph)
    assert graph.converged


@each(FOR_TABLES)
@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_scale_of_a_table_does_not_matter(make, scale, dtype, device):
    x = signals(12, 600).to(device, dtype)
    found = make().to(device)(x * scale)
    assert (found.adjacency.dtype, found.adjacency.device) == (dtype, x.device)
    assert_same(shape(found), shape(make()(x.cpu())), 1e-3)


@each(FOR_TABLES)
def test_a_few_gaps_hardly_change_the_graph_of_a_table(make):
    x = signals(12, 600)
    found = make(nan_policy="omit")(x.where(torch.rand_like(x) > 0.02, torch.nan))
    assert f_score(found, make()(x)) > 0.8
