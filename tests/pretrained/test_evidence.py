"""An edge of `TableGLOPSS` needs evidence, and a doubtful table gets a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from experiments.estimators.unrelated import KNOWN, SHARED, with_one_pair
from glopss_torch import Bootstrap, LatentLaplacian, NeuralGLOPSS, TableGLOPSS, diagnose
from glopss_torch.plot import draw_graph
from tests.pretrained.test_table import chain
from tests.support import assert_same


@pytest.fixture(scope="module")
def model():
    return TableGLOPSS.from_pretrained()


def draws(kind, nodes, count):
    rng = np.random.default_rng(0)
    return torch.tensor(np.stack([kind(rng, nodes) for _ in range(count)]))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", KNOWN)
def test_unrelated_nodes_get_at_most_one_edge_on_average(kind, model):
    graphs = model(draws(KNOWN[kind], nodes=12, count=8))
    assert len(graphs.edge_weight) / 2 <= 8
    assert (graphs.probability > 0.5).sum() / 2 <= 8


def test_one_true_pair_brings_at_most_one_other_edge(model):
    graphs = model(draws(with_one_pair, nodes=12, count=8))
    assert graphs.adjacency[:, 0, 1].all()
    assert len(graphs.edge_weight) / 2 <= 2 * 8


def test_a_column_of_few_values_gets_no_edge_beside_real_links(model):
    x, *_ = chain()
    sparse = torch.randn(6, 900).double().masked_fill(torch.arange(900) >= 20, torch.nan)
    assert model(torch.cat([x, sparse])).adjacency[12:].count_nonzero() <= 1


def test_the_three_judges_of_independence_agree(model):
    x = draws(KNOWN["noise, 60 rows"], nodes=8, count=20)
    independent = [finding.graph[0] for finding in diagnose(x) if finding.kind == "independent"]
    assert len(independent) >= 17
    assert not model(x).adjacency[independent].any()
    assert not NeuralGLOPSS.from_pretrained("general")(x).adjacency[independent].any()


def test_the_general_weights_keep_no_graph_of_the_noise_that_passes_by_chance():
    x = torch.randn(400, 12, 60)
    graphs = NeuralGLOPSS.from_pretrained("general")(x)
    assert graphs.adjacency.any((1, 2)).sum() <= 3


@pytest.mark.parametrize("name", SHARED)
def test_what_nodes_share_is_named_and_drawn(name, model):
    kind, finding = SHARED[name]
    x = draws(kind, nodes=12, count=1)[0]
    (message,) = [found.message for found in diagnose(x) if found.kind == finding]
    with pytest.warns(UserWarning, match=message[:40]):
        graph = model(x)
    assert message in graph.warnings
    assert message[:40] in draw_graph(graph).get_supxlabel()


@pytest.mark.parametrize("period", [7, 24])
def test_a_shared_cycle_is_named_with_its_period(period):
    cycle = torch.sin(2 * torch.pi * torch.arange(840) / period)
    findings = diagnose(torch.randn(8, 840) + cycle)
    (message,) = [found.message for found in findings if found.kind == "cycle"]
    assert f"about {period} observations" in message


def test_a_graph_of_a_batch_has_its_own_warnings(model):
    x = torch.cat([draws(SHARED["repeated rows"][0], 6, 1), torch.randn(1, 6, 400)])
    with pytest.warns(UserWarning, match="1 of 2 tables"):
        graphs = model(x)
    assert [len(graph.warnings) for graph in graphs] == [1, 0]
    assert not graphs[1].warnings


def test_resamples_are_no_repeated_rows(model):
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert not Bootstrap(model, 2)(chain(5)[0]).warnings


def test_the_picture_shows_a_misfit():
    with pytest.warns(UserWarning, match="does not fit"):
        graph = LatentLaplacian()(torch.randn(8, 3) @ torch.randn(3, 500) + torch.randn(8, 500) / 9)
    assert "does not fit" in draw_graph(graph, view="matrix").get_supxlabel()


def test_the_strength_is_the_partial_correlation_at_the_best_lag(model):
    x = torch.randn(4, 5000).double()
    x[1, 3:] -= 0.5 * x[0, :-3]
    x[2] += x[1]
    strength = model(x).strength
    aligned = torch.stack([x[0, :-3], x[1, 3:], x[2, 3:]])
    precision = aligned.cov().inverse()
    given_third = -precision[0, 1] / (precision[0, 0] * precision[1, 1]).sqrt()
    assert abs(strength[0, 1] - (given_third + aligned.corrcoef()[0, 1]) / 2) < 0.02
    assert not strength[3].any()
    assert_same(model(-3 * x.flip(0)).strength, strength.flip(0, 1), 1e-4)


def test_the_strength_is_a_column_only_where_it_is_asked_for(glopss, tmp_path):
    pd.DataFrame(chain(5)[0].T).add_prefix("n").to_csv(tmp_path / "x.csv", index=False)
    command = ("learn", tmp_path / "x.csv", "--method=table")
    assert glopss(*command)[1].startswith("source,target,weight,probability,sign,direction\n")
    assert ",direction,strength\n" in glopss(*command, "--list-strength")[1]
