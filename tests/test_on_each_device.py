"""The commands and the tools for data sets, on each device that this machine has."""

import sys

import lightning
import numpy as np
import pandas as pd
import pytest
import torch

from glopss_torch import GLOPSS, associate, compare, find_changes
from glopss_torch._estimator.base import table_on
from glopss_torch._exact import matrices
from glopss_torch.batch import learn_all
from glopss_torch.training import GraphLearner
from glopss_torch.unrolling import DualGradient, Unrolled
from tests.support import assert_same, finish, launch, signals

X = signals(8, 150)


def two_groups():
    x = torch.randn(2, 10, 8, 150)
    x[1, :, 5] += x[1, :, 2]
    return x


def test_compare(device):
    first, second = two_groups()
    options = {"permutations": 200, "progress": False}
    found = compare(first.to(device), second.to(device), **options)
    assert found.edge_p_values[2, 5] < 0.05
    assert_same(found.difference, compare(first, second, **options).difference, 1e-3)


def test_associate(device):
    x = two_groups().flatten(0, 1).to(device)
    assert associate(x, ["a"] * 10 + ["b"] * 10, permutations=200).edge_p_values[2, 5] < 0.05


def test_find_changes(device):
    x = torch.cat([signals(8, 400), signals(8, 400, seed=1)], 1)
    options = {"permutations": 200, "progress": False}
    expected = find_changes(x, **options).to_pandas()
    assert len(expected)
    assert find_changes(x.to(device), **options).to_pandas().iloc[0, 0] == expected.iloc[0, 0]


def test_learn_all(device, tmp_path):
    assert learn_all(GLOPSS(3), [X, X[:6]], tmp_path, format="npz", device=device).written == 2
    assert_same(np.load(min(tmp_path.glob("*.npz")))["edge_weight"], GLOPSS(3)(X).edge_weight)


@pytest.mark.filterwarnings("ignore")
def test_training(device):
    learner = GraphLearner(Unrolled(DualGradient(3)))
    before = torch.nn.utils.parameters_to_vector(learner.parameters()).detach()
    batches = torch.utils.data.DataLoader([(X, GLOPSS(3)(X).adjacency)] * 2)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    lightning.Trainer(accelerator=device.type, devices=1, max_epochs=1, **quiet).fit(
        learner, batches
    )
    assert not torch.equal(torch.nn.utils.parameters_to_vector(learner.parameters()).cpu(), before)


@pytest.mark.parametrize("method", ["glopss", "table"])
def test_the_commands(method, device, glopss, tmp_path):
    (tmp_path / "in").mkdir()
    pd.DataFrame(X.T.numpy()).add_prefix("n").to_csv(tmp_path / "in/x.csv", index=False)
    flags = ["--method", method, "--device", device.type]
    assert (
        glopss("learn", tmp_path / "in/x.csv", "--method", method, "-o", tmp_path / "a.csv")[0] == 0
    )
    assert glopss("learn", tmp_path / "in/x.csv", *flags, "-o", tmp_path / "b.csv")[0] == 0
    assert glopss("batch", tmp_path / "in", *flags, "-o", tmp_path / "out")[0] == 0
    for name in ("b.csv", "out/x.csv"):
        found = pd.read_csv(tmp_path / name)
        pd.testing.assert_frame_equal(found, pd.read_csv(tmp_path / "a.csv"), atol=1e-3)


@pytest.mark.parametrize(
    ("x", "tol", "is_narrowed"), [(X, None, True), (X, 1e-8, False), (X + 1e6, None, False)]
)
def test_a_files_table_goes_to_a_gpu_in_float32_where_that_will_do(x, tol, is_narrowed, device):
    moved = table_on(device, x, GLOPSS(tol=tol))
    assert (moved.dtype == torch.float32) == (is_narrowed and device.type == "cuda")


@pytest.mark.parametrize("shape", [(7, 20, 3), (2, 40, 3)])
def test_no_call_of_cdist_has_too_many_outputs(shape, monkeypatch):
    x = torch.randn(shape)
    expected = GLOPSS(solver="newton")(x)
    cdist = torch.cdist

    def limited(*arguments, **options):
        result = cdist(*arguments, **options)
        assert result.numel() <= 1000
        return result

    monkeypatch.setattr(matrices, "_MOST_OUTPUTS", 1000)
    monkeypatch.setattr(torch, "cdist", limited)
    assert_same(GLOPSS(solver="newton")(x), expected, 0)


@pytest.mark.parametrize("command", ["demo", "learn x.npy", "learn x.npy --method table"])
def test_a_first_run_compiles_nothing(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X.T.numpy())
    program = "import sys, glopss_torch._cli as c; sys.exit(c.main() or 'numba' in sys.modules)"
    finish(launch("-c", program, *command.split(), command=[sys.executable]))
