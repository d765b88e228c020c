import pytest
import torch

from glopss_torch import GLOPSS, solve
from glopss_torch.io import read_table
from tests.support import assert_same, signals, squared

TABLES = ["chickenpox", "irish_wind", "netsim_sim2", "netsim_sim3", "sachs"]
TABLES += ["los_loop", "molene", "molene_with_gaps", "senate109", "sp500", "sweden_temperature"]


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("name", TABLES)
def test_real_tables_converge_and_have_the_degree(name, standardize, data):
    x = read_table(data / "signals" / name / "signals.csv").x
    options = {"standardize": standardize, "nan_policy": "omit"}
    assert GLOPSS(alpha=1, beta=1, gamma=1, **options)(x).converged
    for degree in (4, 6, 12):
        graph = GLOPSS(degree, **options)(x)
        assert graph.converged
        # Too high a degree gives the complete graph.
        expected = min(degree, len(x) - 1)
        assert graph.edge_index.shape[1] / len(x) == pytest.approx(expected, rel=0.15)


def test_penalties_are_those_of_solve():
    x = signals()
    assert_same(GLOPSS(alpha=2, gamma=0.3)(x), solve(squared(x), alpha=2, beta=1, gamma=0.3))


@pytest.mark.parametrize(("nodes", "degree"), [(7, 3), (60, 6)])
def test_the_default_degree(nodes, degree):
    assert GLOPSS()(signals(nodes)).edge_index.shape[1] / nodes == pytest.approx(degree, rel=0.15)


def test_the_density_can_be_learned_and_reset():
    x = signals(30)
    estimator = GLOPSS(4, learnable=True)
    target = GLOPSS(10)(x).adjacency
    optimizer = torch.optim.Rprop(estimator.parameters(), 0.1)
    for _ in range(40):
        optimizer.zero_grad()
        (estimator(x).adjacency - target).square().sum().backward()
        optimizer.step()
    assert_same(estimator(x), target, 1e-3)
    estimator.reset_parameters()
    assert_same(estimator(x), GLOPSS(4)(x))


def test_bad_options():
    with pytest.raises(ValueError, match="conflict; pass degree, or"):
        GLOPSS(4, beta=1)
    with pytest.raises(ValueError, match="degree=-1"):
        GLOPSS(-1)
    with pytest.raises(TypeError, match="learnable=True"):
        GLOPSS(alpha=torch.ones(()))
