"""`solve` against CVXPY, closed forms and its own optimality conditions."""

from functools import cache

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from experiments.baselines.conic import ACCURATE, gsm
from glopss_torch import ADMMOptions, ADMMState, ConvergenceWarning, solve
from tests.support import assert_same, assert_valid, signals, squared

SOLVERS = ["compiled", "newton", "sparse", "admm", "grass"]
REGULARIZERS = ["low_rank", "column_sparse"]
Z = squared(signals(8)) / 8


@cache
def conic(regularizer, gamma):
    return gsm(Z.numpy(), regularizer, (1.3, 0.7, gamma), **ACCURATE)


@pytest.mark.parametrize("gamma", [0.6, 3.0])
@pytest.mark.parametrize("regularizer", REGULARIZERS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_agrees_with_cvxpy_on_the_full_problem(solver, regularizer, gamma, device):
    z = Z.to(device)
    expected = conic(regularizer, gamma)
    options = dict(alpha=1.3, beta=0.7, gamma=gamma, regularizer=regularizer, solver=solver)
    found = solve(z, **options)
    for each in (found, solve(z.expand(2, -1, -1), **options)):  # a batch goes another way
        assert abs(each.adjacency.cpu().numpy() - expected.adjacency).max() < 1e-6

    w = found.adjacency
    pairs = [(found.k, found.r)] + ([(found.state.k, found.state.v[0])] if found.state else [])
    for k, r in pairs:
        linear = (z * w).sum() / 4 + 2 * k.trace() + r
        size = (
            torch.linalg.matrix_norm(k, "nuc") if regularizer == "low_rank" else k.norm(dim=0).sum()
        )
        value = linear - 1.3 * w.sum(1).log().sum() + 0.7 * w.square().sum() / 2 + gamma * size
        assert r >= 0
        assert linear >= -1e-6
        assert float(value) == pytest.approx(expected.objective, abs=1e-6)
    assert float(found.objective) == pytest.approx(expected.objective, abs=1e-6)


@pytest.mark.parametrize("gamma", [0.6, 3.0])
@pytest.mark.parametrize("regularizer", REGULARIZERS)
@pytest.mark.parametrize("solver", ["admm", "grass"])
def test_iterations_reach_cvxpy_from_a_random_state(solver, regularizer, gamma):
    shapes = [(8, 8), (8,), (8, 8), (2,), (), (8,)]
    start = ADMMOptions(start=ADMMState(*(torch.rand(shape).double() for shape in shapes)))
    options = dict(regularizer=regularizer, solver=solver, admm=start)
    found = solve(Z, alpha=1.3, beta=0.7, gamma=gamma, **options)
    assert abs(found.adjacency.numpy() - conic(regularizer, gamma).adjacency).max() < 1e-6


@pytest.mark.parametrize("solver", ["compiled", "newton", "sparse"])
@pytest.mark.parametrize("z", [0.0, 1e-8, 1.0, 1e4, 1e9])
def test_two_nodes_have_a_closed_form(solver, z):
    weight = 4 / (z / 4 + (z**2 / 16 + 16) ** 0.5)  # the root of z/4 − 2/w + 2w
    found = solve(torch.tensor([[0, z], [z, 0]], dtype=torch.float64), solver=solver)
    assert float(found.adjacency[0, 1]) == pytest.approx(weight, rel=1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("solver", ["compiled", "newton", "sparse"])
@pytest.mark.parametrize("scale", [1e-8, 1e-3, 1, 1e3, 1e6, 1e9])
def test_raw_distances_of_any_size_converge(scale, solver, dtype):
    z = squared(signals(30))
    z = (z * scale / z.mean()).to(dtype)
    found = solve(z, solver=solver)
    assert found.converged
    assert found.adjacency.dtype == dtype
    # Summing the optimality conditions over all edges leaves aᵀw + 2‖w‖² = nodes.
    w = found.adjacency.double()
    assert float((z * w / 4 + 2 * w**2).sum() / 2) == pytest.approx(30, rel=1e-4)


@given(st.integers(2, 14), st.integers(1, 6), st.floats(-3, 2), st.integers(0, 99), st.booleans())
def test_weights_meet_the_optimality_conditions(nodes, count, power, seed, ties):
    x = torch.randn(nodes, count, generator=torch.Generator().manual_seed(seed)).double()
    z = squared(x.round() if ties else x) * 10**power
    for solver in ("compiled", "newton", "sparse"):
        found = solve(z, gamma=2.0, solver=solver, tol=1e-11)
        assert_valid(found)
        dual = 1 / found.adjacency.sum(1)
        implied = ((dual[:, None] + dual - z / 2).relu() / 2).fill_diagonal_(0)
        assert_same(found, implied, 1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_any_batch_shape_with_penalties_for_each_graph(solver):
    z = squared(torch.randn(2, 3, 6, 4).double())
    beta = torch.tensor([0.5, 1.0, 2.0])
    found = solve(z, beta=beta, solver=solver)
    assert found.converged.shape == found.objective.shape == (2, 3)
    assert_same(found.adjacency[1, 2], solve(z[1, 2], beta=2.0))
    assert_same(found.unbind()[3], solve(z[1, 0], beta=0.5))


@pytest.mark.parametrize("solver", SOLVERS)
def test_running_out_warns_straight_after_a_good_solve(solver):
    assert solve(Z, solver=solver).converged
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        found = solve(Z, solver=solver, max_iter=1)
    assert not found.converged
    assert found.iterations == 1


def test_a_slow_graph_does_not_keep_the_others_iterating():
    found = solve(torch.stack([Z, Z * 1e8]))
    assert found.iterations[0] == solve(torch.stack([Z, Z])).iterations[0] < found.iterations[1]


def changed(value):
    z = Z.clone()
    z[1, 2] = value
    return z


@pytest.mark.parametrize(
    ("z", "options", "message"),
    [
        (changed(99), {}, r"z\[1, 2\] is 99; z must be symmetric"),
        (changed(-1), {}, r"z\[1, 2\] is -1; pass squared distances"),
        (changed(torch.nan), {}, r"z\[1, 2\] is nan"),
        (Z[:3], {}, r"z has shape \(3, 8\)"),
        (Z * 1e200, {}, "rescale z"),
        (Z, {"alpha": 0}, "alpha=0 is out of range; pass"),
        (Z, {"beta": -1.0}, "beta=-1.0 is out of range; pass"),
        (Z, {"gamma": torch.tensor(torch.nan)}, "gamma=.*nan"),
        (Z, {"alpha": torch.ones(3)}, r"alpha has shape \(3,\)"),
        (Z, {"solver": "cvx"}, "solver='cvx' is unknown; use one of 'auto'"),
        (Z, {"regularizer": "l1"}, "regularizer='l1' is unknown"),
        (Z, {"tol": 0}, "tol=0"),
        (Z, {"max_iter": 0.5}, "max_iter=0.5"),
        (Z, {"history": True}, "keeps no history"),
        (Z, {"admm": ADMMOptions()}, "solver='admm'"),
        (Z, {"mask": torch.ones(8)}, "pass booleans"),
    ],
)
def test_bad_input_names_the_argument_and_the_remedy(z, options, message):
    with pytest.raises(ValueError, match=message):
        solve(z, **options)


@pytest.mark.parametrize("place", [(0, 599), (599, 0), (256, 255), (300, 301), (598, 599)])
def test_asymmetry_is_found_anywhere_in_a_large_matrix(place):
    z = torch.ones(600, 600)
    z[place] = 2
    with pytest.raises(ValueError, match="z must be symmetric"):
        solve(z)
