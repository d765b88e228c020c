"""The short cut for one small graph gives what the general method gives, with less work."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from glopss_torch import GLOPSS, solve
from glopss_torch._solvers.small import whole_steps
from tests.support import assert_same, assert_valid, points, signals, squared

Z = squared(signals(20))
Z = Z * 20 / Z.mean()


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += 1
        return operation(*args, **kwargs or {})


def costs(z):
    return (z / 4).fill_diagonal_(torch.inf)[None]


@given(st.integers(2, 40), st.integers(1, 8), st.floats(-4, 4), st.integers(0, 99), st.booleans())
def test_a_graph_alone_equals_itself_in_a_batch(nodes, count, power, seed, ties):
    x = torch.randn(nodes, count, generator=torch.Generator().manual_seed(seed)).double()
    z = squared(x.round() if ties else x) * 10**power
    alone = solve(z, tol=1e-11)
    assert_valid(alone)
    assert_same(alone, solve(z.expand(2, -1, -1), tol=1e-11).adjacency[0])


def test_an_ordinary_graph_alone_takes_far_fewer_operations():
    with Operations() as alone:
        solve(Z)
    with Operations() as batch:
        solve(Z.expand(2, -1, -1))
    assert alone.count < 0.6 * batch.count


def test_the_residual_of_whole_steps_is_the_true_one():
    found = whole_steps(costs(Z), 1e-3, 1000)
    true = (found.dual[..., 0] * found.weights.sum(-1) - 1).abs().max()
    assert 1e-12 < float(found.residual) == pytest.approx(float(true), abs=1e-14)


@pytest.mark.parametrize(("scale", "max_iter"), [(1e6, 1000), (1.0, 3)])
def test_whole_steps_give_nothing_short_of_the_optimum(scale, max_iter):
    assert whole_steps(costs(Z * scale), 1e-8, max_iter) is None


def test_a_graph_on_which_whole_steps_fail_is_still_solved():
    graphs = squared(torch.randn(5, 100, 16).double())
    tried = [z * 90 / costs(z).amin(-1).max() for z in graphs]  # just short of being refused
    failed = [z for z in tried if whole_steps(costs(z), 1e-8, 1000) is None]
    assert failed
    for z in failed:
        assert_same(solve(z), solve(z, solver="sparse"))


@pytest.mark.parametrize("solver", ["newton", "sparse"])
def test_outliers_do_not_hold_up_the_other_nodes(solver):
    assert GLOPSS(10, solver=solver)(points("outliers", 300)).iterations <= 10
