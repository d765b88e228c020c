"""`associate`, against least squares, nilearn, and designs whose answers are known."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

from experiments.data_sets.studies import CASES, false_alarm, simulated
from glopss_torch import GLOPSS, associate
from glopss_torch._statistics.linear import Model
from glopss_torch.plot import draw_association

NAMES = [f"r{node}" for node in range(20)]
HALVES = np.repeat(["control", "patient"], 20)


def cohort(strengths, seed=0):
    """A table for each strength of a signal that nodes 3 and 12 share."""
    tables = torch.stack(simulated(np.random.default_rng(seed), len(strengths)))
    strengths = torch.as_tensor(np.asarray(strengths, float))[:, None]
    signal = torch.randn(len(tables), 200)
    tables[:, 3] += strengths.abs() * signal
    tables[:, 12] += strengths * signal
    return tables


def found_pairs(result):
    return (result.edge_p_values <= 0.05).triu(1).nonzero().tolist()


def correlations(x):
    return torch.stack([table.corrcoef() for table in x])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_link_of_either_sign_is_found_alone(sign):
    result = associate(cohort([0] * 20 + [0.6 * sign] * 20), HALVES, permutations=499)
    assert found_pairs(result) == [[3, 12]]
    assert sign * result.effect[3, 12] > 0.1
    assert max(result.p_value, result.edge_q_values[3, 12], *result.node_p_values[[3, 12]]) < 0.05
    assert result.to_pandas().loc[0, ["source", "target"]].tolist() == [3, 12]
    draw_association(result).savefig(io.BytesIO())


@pytest.mark.parametrize("strength", [0.5, 3.0])
def test_a_link_between_nodes_that_have_no_other_is_no_noise(strength):
    x = torch.randn(40, 8, 200)
    x[20:, 5] += strength * x[20:, 2]
    assert found_pairs(associate(x, HALVES, permutations=499)) == [[2, 5]]


@pytest.mark.parametrize("case", CASES)
def test_groups_that_differ_in_no_link_are_seldom_rejected(case):
    rng = np.random.default_rng(1)
    assert sum(false_alarm(case, simulated(rng), 10, rng) for _ in range(30)) <= 5


def test_a_score_and_several_groups():
    scores = np.linspace(0, 0.8, 45)
    assert found_pairs(associate(cohort(scores), scores, permutations=499)) == [[3, 12]]
    groups = pd.Categorical(np.repeat([1, 2, 3], 15))
    result = associate(cohort(np.repeat([0, 0.7, 0], 15)), groups, permutations=499)
    assert found_pairs(result) == [[3, 12]]
    assert result.groups == [1, 2, 3]


def test_a_covariate_explains_an_effect_away():
    age = np.random.default_rng(0).uniform(0, 1, 60)
    is_older = age + np.random.default_rng(1).normal(0, 0.2, 60) > 0.5
    tables = cohort(age**0.5)
    assert associate(tables, is_older, permutations=499).edge_p_values[3, 12] <= 0.05
    assert associate(tables, is_older, age, permutations=499).edge_p_values[3, 12] > 0.05


def test_an_outcome_within_subjects_is_not_drowned_by_their_differences():
    strengths = np.linspace(0, 1.5, 20).repeat(2) + np.tile([0, 0.25], 20)
    visits = ["before", "later"] * 20
    tables = cohort(strengths)
    assert not found_pairs(associate(tables, visits, permutations=499))
    paired = associate(tables, visits, subjects=np.arange(20).repeat(2), permutations=499)
    assert paired.edge_p_values[3, 12] <= 0.05


def test_copies_of_a_subjects_table_add_no_evidence():
    tables = cohort([0] * 20 + [0.3] * 20)
    once = associate(tables, HALVES, estimator=correlations, permutations=199)
    thrice = associate(
        tables.repeat_interleave(3, 0),
        HALVES.repeat(3),
        subjects=np.arange(40).repeat(3),
        estimator=correlations,
        permutations=199,
    )
    torch.testing.assert_close(thrice.edge_p_values, once.edge_p_values)


def test_the_effect_is_that_of_least_squares_on_the_tables_that_have_the_pair():
    tables = cohort([0] * 20 + [0.5] * 20)
    values = correlations(tables)[:, 3, 12].numpy()
    tables[:5, 3] = 1.0
    age = np.random.default_rng(0).normal(size=40)
    with pytest.warns(UserWarning, match="3 in table 0"):
        result = associate(tables, HALVES, age, estimator=correlations, permutations=99)
    columns = np.c_[HALVES == "patient", age, np.ones(40)]
    expected = np.linalg.lstsq(columns[5:], values[5:])[0][0]
    assert result.effect[3, 12] == pytest.approx(expected)


def test_the_false_discovery_rates_are_those_of_welchs_test():
    tables = cohort([0] * 40)
    tables[20:, :8] += 0.25 * torch.randn(20, 1, 200)
    i, j = np.triu_indices(20, 1)
    values = correlations(tables)[:, i, j].numpy()
    p_values = scipy.stats.ttest_ind(values[:20], values[20:], equal_var=False).pvalue
    found = associate(tables, HALVES, estimator=correlations).edge_q_values[i, j]
    np.testing.assert_allclose(found, scipy.stats.false_discovery_control(p_values), atol=0.02)


def test_the_statistic_is_welchs_in_small_groups_of_unequal_spread(monkeypatch):
    statistics = []
    t_squared = Model.t_squared

    def recorded(model, orders):
        statistics.append(t_squared(model, torch.arange(12)[None])[0])
        return t_squared(model, orders)

    monkeypatch.setattr(Model, "t_squared", recorded)
    tables = torch.cat([torch.randn(4, 5, 200), torch.randn(8, 5, 200).cumsum(-1)])
    associate(tables, ["few"] * 4 + ["many"] * 8, estimator=correlations, permutations=99)
    i, j = np.triu_indices(5, 1)
    values = correlations(tables)[:, i, j].numpy()
    welch = scipy.stats.ttest_ind(values[:4], values[4:], equal_var=False).statistic
    np.testing.assert_allclose(statistics[0], welch**2, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("has_covariate", [False, True])
def test_it_agrees_with_nilearn(has_covariate):
    permuted_ols = pytest.importorskip("nilearn.mass_univariate").permuted_ols
    tables = cohort([0] * 20 + [0.33] * 20)
    age = np.random.default_rng(0).normal(size=(40, 1)) if has_covariate else None
    i, j = np.triu_indices(20, 1)
    values = correlations(tables)[:, i, j].numpy()
    outcome = (HALVES == "patient")[:, None] * 1.0
    theirs = permuted_ols(outcome, values, age, n_perm=5000, random_state=0, output_type="dict")
    ours = associate(tables, HALVES, age, estimator=correlations).edge_p_values[i, j]
    assert ours.min() < 0.1
    np.testing.assert_allclose(
        ours, 10 ** -theirs["logp_max_t"][0], atol=0.1 if has_covariate else 0.03
    )


def frames(tables):
    return {f"s{n:02}": pd.DataFrame(x.T, columns=NAMES) for n, x in enumerate(tables)}


def test_keys_are_matched_and_an_absent_node_costs_only_its_pairs():
    tables = frames(cohort([0] * 20 + [0.6] * 20))
    outcome = pd.Series(HALVES, list(tables)).sample(frac=1, random_state=0)
    tables["s00"] = tables["s00"].drop(columns="r3")
    with pytest.warns(UserWarning, match="'r3' in table 's00'"):
        result = associate(tables, outcome, permutations=499)
    assert result.to_pandas(0.05)[["source", "target"]].values.tolist() == [["r12", "r3"]]


def test_any_estimator_and_a_seed():
    tables = cohort([0] * 20 + [1.0] * 20)
    state = torch.get_rng_state()
    result = associate(tables, HALVES, estimator=GLOPSS(3, standardize=True), permutations=199)
    assert result.edge_p_values[3, 12] <= 0.05
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((["a"] * 8,), "same for every table"),
        (([0, 1] * 3,), "6 rows"),
        (([0, 1, np.nan, 1] * 2,), r"no value for the table\(s\) 2, 6"),
        ((["a", "b"] * 4, ["x", "y"] * 4), "covariates determine"),
        ((list("abcdefgh"),), "too few"),
    ],
)
def test_a_faulty_design_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        associate(torch.randn(8, 5, 30), *arguments)


def test_groups_that_are_too_small_say_so():
    with pytest.warns(UserWarning, match="too small"):
        assert associate(cohort([0, 0, 0, 2, 2, 2]), list("aaabbb")).p_value > 0.08


def test_the_command(glopss, tmp_path):
    tables = frames(cohort([0] * 20 + [-0.6] * 20))
    for name, table in tables.items():
        (tmp_path / "scans" / name).mkdir(parents=True)
        for run, part in enumerate([table[:100], table[100:]]):
            np.savetxt(tmp_path / f"scans/{name}/run{run}.txt", part)
    people = pd.DataFrame({"id": list(tables), "age": np.arange(40) % 7, "dx": HALVES})
    people.loc[0, "id"] = "nobody"
    people.to_csv(tmp_path / "scans/participants.tsv", sep="\t", index=False)
    places = pd.DataFrame({"name": NAMES, "x": np.cos(np.arange(20)), "y": np.sin(np.arange(20))})
    places.to_csv(tmp_path / "nodes.csv", index=False)
    status, output, message = glopss(
        *("associate", tmp_path / "scans", "--participants", tmp_path / "scans/participants.tsv"),
        *("--test", "dx", "--adjust", "age", "--permutations", 499),
        *("--nodes", tmp_path / "nodes.csv", "--plot", tmp_path / "found.png"),
    )
    assert status == 0
    assert "2 table(s) with no participant: s00/run0, s00/run1" in message
    assert "1 participant(s) with no table: nobody" in message
    clearest = pd.read_csv(io.StringIO(output)).iloc[0]
    assert clearest[["source", "target"]].tolist() == ["r3", "r12"]
    assert clearest.effect < 0
    assert (tmp_path / "found.png").exists()


@pytest.mark.parametrize("strength", [0.25, -0.5, 1.0])
@pytest.mark.parametrize("nodes", [8, 30])
def test_a_lone_link_among_unrelated_nodes_is_found(nodes, strength):
    x = torch.randn(40, nodes, 200)
    x[20:, 5] += strength * x[20:, 2]
    found = associate(x, ["a"] * 20 + ["b"] * 20, permutations=500).to_pandas(0.01)
    assert found[["source", "target"]].values.tolist() == [[2, 5]]
