"""The general weights, on simulated tables that no training, tuning or page of the manual saw."""

import pytest
import torch

from experiments.estimators.trust import clean_table, spike_effect
from experiments.harness import draw, generator
from glopss_torch import GLOPSS, NeuralGLOPSS
from glopss_torch._estimator.record import read_record
from glopss_torch.metrics import average_precision, f_score
from glopss_torch.synthetic import TABLE_MODELS, sample_table
from tests.support import ROOT, assert_same, assert_valid

X = sample_table("field", 20, distortions=["noise", "seasons"], seed=3).x


@pytest.fixture(scope="module")
def general():
    return NeuralGLOPSS.from_pretrained("general").requires_grad_(False)


@pytest.mark.parametrize("model", TABLE_MODELS[:4])
def test_it_beats_glopss_and_is_calibrated(model, general):
    rng = generator("tests of the general weights", model)
    drawn = [sample_table(model, 25, num_signals=300, seed=rng) for _ in range(40)]
    x, truth, _ = zip(
        *(d._replace(hidden_weights=0) for d in drawn if d.x.nan_to_num().std(1).all()), strict=True
    )
    x = torch.stack(x)
    truth = torch.stack(truth)
    ours = general(x)
    theirs = GLOPSS(standardize=True, nan_policy="omit")(x)
    assert average_precision(ours, truth).mean() > average_precision(theirs, truth).mean() + 0.1
    assert f_score(ours, truth).mean() > f_score(theirs, truth).mean() + 0.04
    assert (truth > 0)[ours.probability > 0.8].float().mean() > 0.8


@pytest.mark.parametrize("family", ["gaussian", "erdos_renyi"])
def test_it_finds_the_graph_of_the_papers_signals(family, general):
    x, truth, _ = draw("tests of the general weights", 20, family, 22, num_signals=1000)
    theirs = GLOPSS(standardize=True)(x)
    assert f_score(general(x), truth).mean() > f_score(theirs, truth).mean() - 0.05


@pytest.mark.parametrize("shape", [(12, 60), (20, 60), (60, 60), (40, 1000)])
@pytest.mark.parametrize("walks", [False, True])
def test_independent_nodes_get_hardly_an_edge(shape, walks, general):
    x = torch.randn(200 if shape[0] < 40 else 20, *shape)
    assert general(x.cumsum(-1) if walks else x).edge_index.shape[1] / 2 <= len(x)


def test_one_sure_edge_among_independent_nodes_stays(general):
    x = torch.randn(60, 100)
    x[1] += 2 * x[0]
    assert general(x).adjacency[0, 1] > 0.5


def test_a_spike_hardly_moves_a_probability(general):
    rng = generator("tests of spikes")
    assert spike_effect(general, [clean_table(rng) for _ in range(15)], rng) <= 0.1


def test_units_distortions_and_order_do_not_matter(general):
    order = torch.randperm(20)
    expected = general(X).probability
    changed = (X * torch.rand(20, 1)).exp() * 1e6 * torch.rand(20, 1) + 3
    assert_same(general(changed[order]).probability, expected[order][:, order], 1e-5)


def test_shuffled_rows_still_work(general):
    """Shuffling loses what the order knew, but `GLOPSS` never used that."""
    drawn = [sample_table("markov", 20, distortions=(), seed=seed)[:2] for seed in range(40)]
    x, truth = map(torch.stack, zip(*drawn, strict=True))
    ours = general(x[..., torch.randperm(200)])
    theirs = GLOPSS(standardize=True)(x)
    assert average_precision(ours, truth).mean() > average_precision(theirs, truth).mean() + 0.05


def test_gaps_constants_and_padding(general):
    x = X.masked_fill(torch.rand(X.shape) < 0.1, torch.nan)
    padded = torch.cat([x, torch.ones_like(x[:1]), torch.randn_like(x[:2])])
    graph = general(padded, torch.arange(23) < 21)
    assert_valid(graph)
    assert_same(graph.probability[:20, :20], general(x).probability, 1e-5)
    assert not graph.probability[20:].any()


@pytest.mark.parametrize("size", [(1, 5), (0, 5), (2, 1), (3, 2), (0, 4, 5), (2, 3, 4, 9)])
def test_tiny_tables(size, general):
    graph = general(torch.randn(size))
    assert graph.probability.shape == (*size[:-1], size[-2])
    assert graph.probability.isfinite().all()


def test_the_limit_is_stated(general):
    with pytest.raises(ValueError, match="up to 1,000 nodes, not 1,001"):
        general(torch.randn(1001, 5))


def test_a_file_of_that_name_comes_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    NeuralGLOPSS(1, channels=4).save("general")
    assert NeuralGLOPSS.from_pretrained("general").num_layers == 1


def test_the_file_is_small_and_says_what_made_it():
    assert (path := ROOT / "glopss_torch/weights/general.pt").stat().st_size < 2_000_000
    assert read_record(path)["made_by"]["config"]["data"]["table_models"]
