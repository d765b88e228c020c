"""Newton's method in tensor operations."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from glopss_torch import GLOPSS, solve
from tests.support import assert_same, assert_valid, points, squared


@given(st.integers(2, 40), st.integers(1, 8), st.floats(-4, 4), st.integers(0, 99), st.booleans())
def test_a_graph_alone_equals_itself_in_a_batch(nodes, count, power, seed, ties):
    x = torch.randn(nodes, count, generator=torch.Generator().manual_seed(seed)).double()
    z = squared(x.round() if ties else x) * 10**power
    alone = solve(z, tol=1e-11, solver="newton")
    assert_valid(alone)
    assert_same(alone, solve(z.expand(2, -1, -1), tol=1e-11).adjacency[0])


@pytest.mark.parametrize("solver", ["compiled", "newton", "sparse"])
@pytest.mark.parametrize("seed", [0, 2, 6, 7])
def test_outliers_do_not_hold_up_the_other_nodes(solver, seed):
    torch.manual_seed(seed)
    assert GLOPSS(10, solver=solver)(points("outliers", 300)).iterations <= 10


def test_an_outlier_has_a_bounded_say_in_the_scale():
    x = torch.randn(40, 5).double()
    far = torch.cat([x, torch.full((1, 5), 1e4)])
    farther = torch.cat([x, torch.full((1, 5), 1e6)])
    estimator = GLOPSS(6, solver="newton")
    assert_same(estimator(far).adjacency[:40, :40], estimator(farther).adjacency[:40, :40], 1e-4)
