"""`TableGLOPSS`, on signals that no training saw."""

import io

import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from glopss_torch import Bootstrap, NeuralGLOPSS, TableGLOPSS
from glopss_torch.metrics import average_precision, f_score
from glopss_torch.synthetic import SYSTEM_MODELS, sample_system
from tests.support import assert_same, assert_valid

X = sample_system("lagged", 12, num_signals=200, seed=5).x


@pytest.fixture(scope="module")
def model():
    return TableGLOPSS.from_pretrained()


def chain(nodes=12, length=900):
    x = torch.randn(nodes, length, dtype=torch.float64)
    signs = 2.0 * torch.randint(2, (nodes - 1,)) - 1
    for node, sign in enumerate(signs):
        delay = int(torch.randint(1, 5, ()))
        x[node + 1, delay:] += 0.5 * sign * x[node, :-delay]
    truth = torch.ones(nodes - 1).diag(1)
    return x, truth + truth.T, signs


@pytest.mark.parametrize("seed", range(6))
def test_a_chain_with_delays_gets_its_signs_and_directions(seed, model):
    torch.manual_seed(seed)
    x, truth, signs = chain()
    graph = model(x)
    assert f_score(graph, truth) >= 0.9
    assert graph.sign.diagonal(1).tolist() == signs.tolist()
    assert (graph.direction.diagonal(1) > 0.5).all()


@pytest.mark.parametrize("kind", ["noise", "walks", "season"])
def test_unrelated_nodes_get_at_most_one_edge(kind, model):
    noise = torch.randn(8, 30, 400)
    season = 2 * torch.sin(torch.arange(400) / 8)
    x = {"noise": noise, "walks": noise.cumsum(-1), "season": noise + season}[kind]
    assert len(model(x).edge_weight) / 2 <= len(x)


@settings(max_examples=8)
@given(st.integers(0, 999))
def test_order_units_and_signs_change_no_probability(model, seed):
    torch.manual_seed(seed)
    order = torch.randperm(12)
    flips = 2.0 * torch.randint(2, (12, 1)).double() - 1
    expected = model(X)
    found = model((X * flips * (3 * torch.randn(12, 1)).exp() + torch.randn(12, 1))[order])
    assert_same(found.probability, expected.probability[order][:, order], 1e-5)
    assert_same(found.direction, expected.direction[order][:, order], 1e-5)
    signs = (expected.sign * flips * flips.T)[order][:, order]
    assert torch.equal(found.sign[found.adjacency > 0], signs[found.adjacency > 0])


def test_delays_add_nothing_when_the_rows_are_shuffled(model):
    x, *_ = chain()
    assert len(model(x[:, torch.randperm(900)]).edge_weight) <= 2


def test_gaps_a_constant_node_allowed_pairs_and_a_degree(model):
    x, truth, _ = chain()
    x[3, ::7] = torch.nan
    graph = model(torch.cat([x, x.new_ones(1, 900)]))
    assert_valid(graph)
    assert not graph.adjacency[12].any()
    assert f_score(graph.adjacency[:12, :12], truth) >= 0.9
    assert model(x, allowed=torch.tensor([[0], [1]])).edge_index.tolist() == [[0, 1], [1, 0]]
    assert len(TableGLOPSS.from_pretrained(degree=3)(x).edge_weight) == 36
    assert not any(parameter.requires_grad for parameter in model.parameters())


@pytest.mark.parametrize("name", ["lagged", "cascade", "structural"])
def test_it_beats_the_general_weights_where_links_have_delays_or_signs(name, model):
    drawn = [sample_system(name, 15, num_signals=300, seed=10**7 + seed) for seed in range(10)]
    x = torch.stack([d.x for d in drawn])
    truth = torch.stack([d.adjacency for d in drawn])
    general = NeuralGLOPSS.from_pretrained("general")
    assert average_precision(model(x), truth).mean() > average_precision(general(x), truth).mean()


def test_a_chain_among_hundreds_of_unrelated_columns(model):
    x, truth, _ = chain(length=400)
    graph = model(torch.cat([x, torch.randn(400, 400)]))
    assert f_score(graph.adjacency[:12, :12], truth) >= 0.9
    assert (graph.edge_index.amax(0) >= 12).sum() / 2 <= 3
    with pytest.raises(ValueError, match="up to 5,000 nodes"):
        model(torch.randn(5001, 10))


def test_allowed_pairs_count_the_unmasked_nodes_of_the_whole_batch(model):
    x = torch.stack([chain(5)[0], chain(5)[0]])
    mask = torch.arange(5) >= torch.tensor([[1], [0]])
    graph = model(x, mask, allowed=torch.tensor([[0, 0, 8], [1, 3, 7]]))
    assert graph.adjacency.triu().nonzero().tolist() == [[0, 1, 2], [1, 3, 4]]


def test_it_works_in_the_bootstrap(model):
    x, truth, _ = chain(6)
    assert (Bootstrap(model, 8, shortest=None)(x).frequency[truth > 0] == 1).all()


def test_the_commands_write_signs_and_directions(glopss, tmp_path):
    x, _, signs = chain(6)
    (tmp_path / "in").mkdir()
    pd.DataFrame(x.T, columns=list("abcdef")).to_csv(tmp_path / "in/x.csv", index=False)
    _, output, summary = glopss(
        "learn", tmp_path / "in/x.csv", "--method=table", "--plot", tmp_path / "x.png"
    )
    edges = pd.read_csv(io.StringIO(output))
    assert edges.sign.tolist() == signs.tolist()
    assert (edges.direction > 0.8).all()
    assert "proof of cause" in summary
    assert glopss("batch", tmp_path / "in", "--method=table", "-o", tmp_path / "out")[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out/x.csv"), edges, atol=1e-4)


@pytest.mark.parametrize("name", SYSTEM_MODELS)
def test_each_simulator_is_seeded_and_its_links_show_in_its_signals(name, model):
    drawn = [sample_system(name, 12, num_signals=400, distortions=(), seed=s) for s in range(6)]
    again = sample_system(name, 12, num_signals=400, distortions=(), seed=0)
    assert torch.equal(again.x, drawn[0].x)
    x = torch.stack([d.x for d in drawn])
    truth = torch.stack([d.adjacency for d in drawn])
    assert x.isfinite().all()
    assert bool(truth.any()) == (name != "seasonal")
    if truth.any():
        assert average_precision(model(x), truth).nanmean() > (truth > 0).double().mean() + 0.1


def test_a_table_of_over_250_linked_nodes(model):
    x, truth, signs = chain(nodes=270, length=400)
    graph = model(x)
    assert f_score(graph, truth) >= 0.9
    assert (graph.sign.diagonal(1) == signs).double().mean() > 0.97


@pytest.mark.parametrize("name", ["lagged", "cascade"])
def test_a_simulated_source_comes_before_its_target(name):
    leads = []
    for seed in range(10):
        x, effects = sample_system(name, 12, num_signals=1000, distortions=(), seed=seed)
        x = torch.nn.functional.normalize(x - x.mean(1, keepdim=True))
        later = torch.stack([x[:, :-lag] @ x[:, lag:].T for lag in range(1, 6)]).abs().amax(0)
        leads.append((later > later.T)[(effects != 0) & (effects.T == 0)])
    assert torch.cat(leads).double().mean() > 0.7
