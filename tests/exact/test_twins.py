"""The kernel solves identical nodes as one. The tensor solver does not, so it is the reference."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from glopss_torch import GLOPSS, solve
from tests.support import assert_same

pytestmark = pytest.mark.filterwarnings("ignore:a graph has mean degree")


def with_twins(distinct, nodes, seed):
    generator = torch.Generator().manual_seed(seed)
    points = torch.randn(distinct, 3, generator=generator, dtype=torch.float64)
    return points[torch.randint(distinct, (nodes,), generator=generator)]


def weights_and_gradient(estimator, x):
    x = x.clone().requires_grad_()
    graph = estimator(x)
    assert graph.converged.all()
    graph.adjacency.square().sum().backward()
    return graph.adjacency.detach(), x.grad


@given(st.integers(1, 30), st.integers(2, 60), st.integers(0, 1000))
def test_twins_get_the_weights_and_gradients_of_the_tensor_solver(distinct, nodes, seed):
    x = with_twins(distinct, nodes, seed)
    found = weights_and_gradient(GLOPSS(alpha=1, solver="compiled"), x)
    expected = weights_and_gradient(GLOPSS(alpha=1, solver="newton"), x)
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("degree", [3, 6, 20])
def test_dead_features_get_the_same_scale_as_in_the_tensor_solver(degree):
    generator = torch.Generator().manual_seed(degree)
    x = torch.randn(3, 200, 2, generator=generator, dtype=torch.float64).relu()
    found = GLOPSS(degree, solver="compiled")(x)
    expected = GLOPSS(degree, solver="newton")(x)
    assert torch.equal(found.edge_index, expected.edge_index)
    assert_same(found, expected, 1e-6)


def test_nodes_at_distance_zero_stay_apart_if_the_others_tell_them_apart():
    z = torch.tensor([[0.0, 0, 1, 9], [0, 0, 9, 2], [1, 9, 0, 5], [9, 2, 5, 0]]).double()
    assert_same(solve(z, solver="compiled"), solve(z, solver="newton"), 1e-6)


def test_a_prior_on_one_twin_parts_it_from_the_others():
    x = with_twins(6, 20, seed=0)
    prior = torch.tensor([[0, 1, 2], [5, 7, 9]])
    found = GLOPSS(alpha=1, solver="compiled")(x, prior=prior)
    assert_same(found, GLOPSS(alpha=1, solver="newton")(x, prior=prior), 1e-6)
