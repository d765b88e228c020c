import networkx as nx
import pytest
import torch

from glopss_torch.synthetic import (
    DISTORTIONS,
    FAMILIES,
    SIGNAL_MODELS,
    TABLE_MODELS,
    distort,
    random_graph,
    sample,
    sample_table,
    smooth_signals,
)
from tests.support import assert_same, squared


@pytest.mark.parametrize("family", FAMILIES)
def test_graphs_are_connected_and_seeded(family):
    weights = random_graph(family, 25, seed=1)
    assert torch.equal(weights, weights.T)
    assert nx.is_connected(nx.from_numpy_array(weights.numpy()))
    assert torch.equal(weights, random_graph(family, 25, seed=1))
    assert not torch.equal(weights, random_graph(family, 25, seed=2))


def test_the_papers_families():
    gaussian, random, tree = (random_graph(family, 200, seed=0) for family in FAMILIES[:3])
    assert 0.75 <= gaussian[gaussian > 0].min() < 0.76
    assert float(random.mean()) == pytest.approx(0.2, abs=0.01)
    assert nx.is_tree(nx.from_numpy_array(tree.numpy()))


@pytest.mark.parametrize("model", ["laplacian", "temporal"])
def test_the_covariance_is_the_pseudoinverse_plus_noise(model):
    weights = random_graph("gaussian", 8, seed=0)
    x = smooth_signals(weights, 200_000, noise=0.5, model=model, seed=0)
    assert_same(
        x.cov(), torch.linalg.pinv(weights.sum(1).diag() - weights) + 0.25 * torch.eye(8), 0.03
    )


@pytest.mark.parametrize("model", SIGNAL_MODELS)
def test_neighbours_are_nearer_than_others(model):
    x, truth, _ = sample(model=model, noise=0.1, seed=0)
    assert squared(x)[truth > 0].mean() < 0.9 * squared(x)[truth == 0].mean()


def test_hidden_nodes_and_hubs():
    x, truth, ties = sample("erdos_renyi", 20, num_hidden=3, num_hubs=2, num_signals=7, seed=0)
    assert (x.shape, truth.shape, ties.shape) == ((20, 7), (20, 20), (20, 5))
    assert ties[:, 3:].sum(0).tolist() == [40, 40]


def test_a_family_that_is_never_connected():
    with pytest.raises(ValueError, match="denser"):
        random_graph("erdos_renyi", 10, p=0.001, seed=0)


@pytest.mark.parametrize("model", TABLE_MODELS)
@pytest.mark.parametrize("nodes", [4, 30])
def test_tables_are_seeded_and_have_a_graph(model, nodes):
    for seed in range(15):
        x, truth, _ = sample_table(model, nodes, num_signals=20, seed=seed)
        assert x.shape == (nodes, 20)
        assert x.isfinite().any(1).all()
        assert not x.isinf().any()
        assert torch.equal(truth, truth.T.clone().fill_diagonal_(0))
        assert bool(truth.any()) == (model != "independent") or nodes == 4
    again = sample_table(model, nodes, num_signals=20, seed=seed).x
    assert torch.equal(x.nan_to_num(), again.nan_to_num())


@pytest.mark.parametrize("name", DISTORTIONS)
def test_each_distortion_changes_the_table_and_not_its_input(name):
    x = torch.randn(8, 300).double()
    before = x.clone()
    assert not torch.allclose(distort(x, [name], seed=1), distort(x, (), seed=1))
    assert torch.equal(x, before)
