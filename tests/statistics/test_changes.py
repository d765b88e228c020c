import io

import pandas as pd
import pytest
import scipy.signal
import torch
from scipy.signal import lfilter

from glopss_torch import find_changes
from glopss_torch.plot import draw_changes
from glopss_torch.synthetic import sample


def chain(length=1800, memory=0.0):
    x = torch.from_numpy(lfilter([1], [1, -memory], torch.randn(13, length)))
    return x[1:] + x[:-1]


def swapped(x, nodes, start):
    x[nodes, start:] = x[nodes[::-1], start:]
    return x


@pytest.mark.parametrize("memory", [0.0, 0.95, 1.0])
def test_signals_with_memory_raise_few_false_alarms(memory):
    assert sum(bool(find_changes(chain(600, memory), permutations=99)) for _ in range(30)) <= 4


def test_two_changes_are_found_at_their_times_and_nodes():
    x = swapped(swapped(chain(memory=0.6), [1, 8], 600), [4, 10], 1300)
    x[3, ::11] = torch.nan
    first, second = find_changes(x)
    assert abs(first.position - 600) < 20
    assert abs(second.position - 1300) < 20
    assert {1, 8} == set(first.nodes[:2])
    assert {4, 10} == set(second.nodes[:2])
    assert first.before.adjacency[1, 2] > first.after.adjacency[1, 2]


def test_a_change_of_units_is_no_change():
    x = chain()
    x[:, 900:] *= 3
    assert not find_changes(x)


def test_dates_names_and_the_command(glopss, tmp_path):
    days = pd.date_range("2020-01-01", periods=1800, name="day")
    frame = pd.DataFrame(swapped(chain(), [1, 8], 1000).T, days, list("abcdefghijkl"))
    (change,) = changes = find_changes(frame)
    assert abs(change.date - days[1000]).days < 20
    assert {"b", "i"} <= set(change.nodes)
    draw_changes(changes).savefig(io.BytesIO())

    frame.to_csv(tmp_path / "plant.csv")
    status, output, _ = glopss("changes", tmp_path / "plant.csv", "--plot", tmp_path / "when.png")
    assert status == 0
    assert pd.read_csv(io.StringIO(output)).date.tolist() == [str(change.date.date())]


def test_bad_input():
    with pytest.raises(ValueError, match="at least 24 observations"):
        find_changes(chain(20))
    with pytest.raises(ValueError, match="pass a chance under 1"):
        find_changes(chain(), level=5)


def test_a_change_of_level_and_a_long_gap_are_no_change():
    x = chain()
    x[::3, 700:] += 2
    x[5, 1000:1600] = torch.nan
    assert not find_changes(x)


def test_swaps_are_found_in_short_tables():
    tables = [swapped(chain(120), [1, 8], 60) for _ in range(20)]
    found = [find_changes(x, permutations=99) for x in tables]
    assert sum(bool(changes) and changes[0].nodes[0] in (1, 8) for changes in found) >= 12


def outbreaks(nodes=16, length=120):
    """Counts that are zero but for an outbreak or two, in weeks that are shuffled in threes."""
    weeks = torch.arange(length)
    peaks = length * torch.rand(2, 1, 1) + 4 * torch.randn(2, nodes, 1)
    sizes = (1.5 * torch.randn(2, nodes, 1)).exp()
    x = torch.poisson((sizes * (-(((weeks - peaks) / 5) ** 2)).exp()).sum(0)).double()
    return x.view(nodes, -1, 3)[:, torch.randperm(length // 3)].flatten(1)


def test_rare_counts_raise_few_false_alarms():
    assert sum(bool(find_changes(outbreaks(), permutations=99)) for _ in range(40)) <= 5


def test_gaps_in_one_half_raise_no_false_alarm_and_hide_no_change():
    def gappy(seed):
        x = sample("gaussian", 12, num_signals=1200, seed=seed).x
        x = torch.tensor(scipy.signal.lfilter([1], [1, -0.9], x))
        x[:, 600:] = x[:, 600:].masked_fill(torch.rand(12, 600) < 0.6, torch.nan)
        return x

    assert sum(bool(find_changes(gappy(seed), permutations=99)) for seed in range(20)) <= 3
    x = torch.randn(9, 3000)
    x = x[:8] + x[1:]
    x[[1, 6], 900:] = x[[6, 1], 900:]
    x[:, 1500:] = x[:, 1500:].masked_fill(torch.rand(8, 1500) < 0.6, torch.nan)
    assert abs(find_changes(x, permutations=99)[0].position - 900) < 60
