"""On other simulated tables than the manual reports on."""

import pytest
import torch

from experiments.estimators.trust import CASES, clean_table, rate
from experiments.harness import generator
from glopss_torch import diagnose
from glopss_torch.io import read_table
from tests.support import signals

X = signals(12, 200)


@pytest.fixture(scope="module")
def tables():
    rng = generator("tests of diagnose")
    return [clean_table(rng) for _ in range(50)]


@pytest.mark.parametrize("case", CASES)
def test_each_fault_is_found_and_clean_tables_pass(case, tables):
    found = rate(case, tables, generator(case))
    assert found >= 0.9 if CASES[case][1] else found <= 0.1


def test_findings_name_the_place_and_the_remedy():
    x = torch.cat([X, -2 * X[3:4]])
    x[[1, 5], 77] = 100
    x[0, 9] = torch.nan
    outlier, duplicate = diagnose(x, names=list("abcdefghijklm"))
    assert (outlier.kind, outlier.nodes, outlier.observations) == ("outlier", (1, 5), (77,))
    assert "observation(s) 77" in str(outlier)
    assert "normal_scores" in str(outlier)
    assert str(duplicate).startswith("nodes 'd', 'm' are the same")


def test_a_graph_of_a_batch_is_judged_as_if_alone():
    x = torch.cat([X[None], torch.randn(9, *X.shape)])
    found = diagnose(x, torch.arange(12) < torch.tensor([12] + [9] * 9)[:, None])
    alone = [(f.kind, (g,), f.nodes) for g in range(1, 10) for f in diagnose(x[g, :9])]
    assert [(f.kind, f.graph, f.nodes) for f in found] == alone
    assert len(alone) >= 7


def test_duplicates_among_very_many_nodes():
    x = torch.randn(3000, 12).double()
    x[2500] = 3 * x[7] + 1
    assert [f.nodes for f in diagnose(x) if f.kind == "duplicate"] == [(7, 2500)]


@pytest.mark.parametrize("x", [X[:1], X[:, :3], 0 * X, X[:0], torch.nan * X])
def test_too_little_to_judge(x):
    assert diagnose(x) == []


def test_findings_on_real_tables(data):
    paths = sorted(data.glob("signals/*/signals.csv"))
    kinds = {p.parent.name: {f.kind for f in diagnose(read_table(p).x)} for p in paths}
    independent = [name for name, found in kinds.items() if "independent" in found]
    assert independent == ["measles_weser_ems"]  # two outbreaks, and zeros in between
    assert "outlier" in kinds["sp500"]
    assert "duplicate" in kinds["sweden_temperature"]
