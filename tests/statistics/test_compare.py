import io

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from glopss_torch import GLOPSS, TableGLOPSS, compare
from glopss_torch.plot import draw_comparison

NAMES = list("abcdefghij")


def subjects(count, length=200, link=0.0):
    """A chain of ten nodes, and perhaps a link from c to h."""
    x = torch.randn(count, 11, length)
    x = x[:, 1:] + x[:, :-1]
    x[:, 7] += link * x[:, 2]
    return x


def frames(x):
    return [pd.DataFrame(table.T, columns=NAMES) for table in x]


def test_a_new_link_is_found_with_its_sign():
    result = compare(frames(subjects(15)), frames(subjects(15, link=0.6)), permutations=499)
    clearest = result.to_pandas(0.05).iloc[0]
    assert (clearest.source, clearest.target) == ("c", "h")
    assert clearest.difference > 0
    assert clearest.effect_size > 2
    assert max(result.p_value, *result.node_p_values[[2, 7]]) <= 0.01
    draw_comparison(result).savefig(io.BytesIO())


@pytest.mark.parametrize("paired", [False, True])
def test_like_groups_are_rejected_at_about_the_level(paired):
    results = [
        compare(subjects(8, 60), subjects(8, 60), paired=paired, permutations=99) for _ in range(80)
    ]
    assert sum(result.p_value <= 0.05 for result in results) <= 9
    assert sum(bool((result.edge_p_values <= 0.05).any()) for result in results) <= 9
    assert sum(result.p_value <= 0.5 for result in results) >= 25


def test_noise_changes_correlations_and_hardly_the_structure():
    first = subjects(20)
    second = subjects(20) + torch.randn(20, 10, 200)
    correlations = lambda x: torch.stack([table.corrcoef() for table in x])  # noqa: E731
    by_correlation = compare(first, second, estimator=correlations, permutations=199)
    by_structure = compare(first, second, permutations=199)
    assert len(by_structure.to_pandas(0.05)) < len(by_correlation.to_pandas(0.05)) / 2


@settings(max_examples=8)
@given(st.permutations(NAMES))
def test_nodes_are_matched_by_name(order):
    torch.manual_seed(0)
    first = frames(subjects(5))
    second = frames(subjects(5))
    moved = compare(first, [frame[order] for frame in second])
    torch.testing.assert_close(moved.edge_p_values, compare(first, second).edge_p_values)


def test_tables_of_different_lengths_with_gaps():
    first = [subjects(1, length)[0] for length in range(150, 160)]
    second = [subjects(1, length, 0.8)[0] for length in range(200, 210)]
    first[3][4, ::9] = torch.nan
    assert compare(first, second, permutations=199).edge_p_values[2, 7] <= 0.05


def test_one_table_in_each_group():
    first = subjects(1, 900)[0]
    assert compare(first, subjects(1, 700, 0.7)[0], permutations=199).edge_p_values[2, 7] <= 0.05
    assert compare(first, subjects(1, 700)[0], permutations=199).p_value > 0.05


def test_it_is_seeded_and_leaves_the_global_generator_alone():
    first = subjects(12)
    second = subjects(12)
    state = torch.get_rng_state()
    p_values = [
        compare(first, second, permutations=99, seed=seed).node_p_values.tolist()
        for seed in (0, 0, 1)
    ]
    assert p_values[0] == p_values[1] != p_values[2]
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("make", [lambda: GLOPSS(3), TableGLOPSS.from_pretrained])
def test_any_estimator(make):
    result = compare(subjects(8), subjects(8, link=0.8), estimator=make(), permutations=199)
    assert result.edge_p_values[2, 7] <= 0.05


def test_groups_that_are_too_small_say_so():
    with pytest.warns(UserWarning, match="0.05"):
        assert compare(subjects(3), subjects(3)).smallest_p_value == pytest.approx(0.1)


def test_the_table_at_fault_is_named():
    good = dict(zip("pqrst", frames(subjects(5)), strict=True))
    with pytest.raises(ValueError, match=r"odd.*j"):
        compare(good, good | {"odd": good["p"].drop(columns="j")})
    with pytest.raises(ValueError, match=r"wild.*'c' has an infinite"):
        compare(good, good | {"wild": good["p"].assign(c=np.r_[np.inf, np.ones(199)])})


def test_the_command(glopss, tmp_path):
    for group, link in {"controls": 0.0, "patients": 0.7}.items():
        (tmp_path / group).mkdir()
        for place, frame in enumerate(frames(subjects(9, link=link))):
            frame.to_csv(tmp_path / group / f"{place}.csv", index=False)
    folders = tmp_path / "controls", tmp_path / "patients"
    status, output, _ = glopss("compare", *folders, "--plot", tmp_path / "groups.png")
    assert status == 0
    assert pd.read_csv(io.StringIO(output)).loc[0, ["source", "target"]].tolist() == ["c", "h"]
    assert (tmp_path / "groups.png").exists()


def with_memory(x):
    return torch.tensor(scipy.signal.lfilter([1], [1, -0.8], x))


@pytest.mark.parametrize(
    ("trait", "change"),
    [
        ("length", lambda x: x[..., :100]),
        ("gaps", lambda x: x.masked_fill(torch.rand(x.shape) < 0.3, torch.nan)),
        ("memory", with_memory),
        ("noise", lambda x: x + torch.randn_like(x)),
    ],
)
def test_groups_that_differ_apart_from_their_graphs_get_a_warning(trait, change):
    with pytest.warns(UserWarning, match=f"{trait}.*associate"):
        result = compare(subjects(10), change(subjects(10)), permutations=99)
    assert trait in result.warnings[0]


@pytest.mark.filterwarnings("error::UserWarning")
def test_like_groups_get_no_warning():
    assert compare(subjects(10), subjects(10, link=0.5), permutations=99).warnings == ()


def test_a_negative_link_gets_a_warning_or_keeps_its_sign():
    groups = subjects(10), subjects(10, link=-0.8)
    with pytest.warns(UserWarning, match="negative.*associate"):
        compare(*groups, permutations=99)
    result = compare(*groups, estimator=lambda x: torch.stack([t.corrcoef() for t in x]))
    edges = result.to_pandas().set_index(["source", "target"])
    assert edges.second[2, 7] < -0.5
    np.testing.assert_allclose(edges.second - edges["first"], edges.difference, atol=1e-12)


def test_two_single_tables_may_differ_in_memory():
    results = [
        compare(subjects(1, 400)[0], with_memory(subjects(1, 400)[0]), permutations=39)
        for _ in range(20)
    ]
    assert sum(result.p_value <= 0.05 for result in results) <= 3
    linked = with_memory(subjects(1, 400, link=0.8)[0])
    assert compare(subjects(1, 400)[0], linked, permutations=99).edge_p_values[2, 7] <= 0.05


def write_tables(folder, tables, names):
    folder.mkdir(exist_ok=True)
    for name, frame in zip(names, frames(tables), strict=True):
        frame.to_csv(folder / f"{name}.csv", index=False)


def test_the_command_takes_the_groups_from_a_column(glopss, tmp_path):
    names = [f"s{number}" for number in range(16)]
    write_tables(tmp_path / "all", torch.cat([subjects(8), subjects(8, link=0.8)]), names)
    people = pd.DataFrame({"name": names, "site": ["a", "b"] * 8, "dx": ["no"] * 8 + ["yes"] * 8})
    people.to_csv(tmp_path / "people.csv", index=False)
    command = ("compare", tmp_path / "all", "--groups", tmp_path / "people.csv")
    assert "were not found to differ" in glopss(*command)[2]
    assert "c and h: stronger in yes" in glopss(*command, "--group-column", "dx")[2]


def test_the_command_pairs_tables_by_their_names(glopss, tmp_path):
    before = subjects(8)
    after = before.clone()
    after[:, 7] += 0.3 * after[:, 2]
    write_tables(tmp_path / "before", before, "pqrstuvw")
    write_tables(tmp_path / "after", after, "pqrstuvw")
    command = ("compare", tmp_path / "before", tmp_path / "after", "--paired")
    assert "the graphs differ: p = 0.0078" in glopss(*command)[2]
    (tmp_path / "after/p.csv").rename(tmp_path / "after/z.csv")
    assert "p, z stand(s) in one group only" in glopss(*command)[2]


@pytest.mark.parametrize("keys", ["pqrx", "pqrss"], ids=["another", "repeated"])
def test_pairs_need_the_same_keys_each_once(keys):
    first = dict(zip("pqrs", subjects(4), strict=True))
    second = pd.Series(frames(subjects(len(keys))), index=list(keys))
    with pytest.raises(ValueError, match="keys do not pair off"):
        compare(first, second, paired=True)
