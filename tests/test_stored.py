"""Files that a release wrote still load. They are never rewritten."""

import shutil

import numpy as np
import pytest
import torch

from glopss_torch import NeuralGLOPSS, UnrolledGLOPSS
from tests.support import ROOT, assert_same

STORED = ROOT / "tests/stored/1"


@pytest.mark.parametrize(
    ("kind", "name"), [(UnrolledGLOPSS, "last.ckpt"), (NeuralGLOPSS, "neural.pt")]
)
def test_weights_give_the_graph_that_they_gave(kind, name):
    expected = np.load(STORED / "expected.npz")
    estimator = kind.from_pretrained(STORED / name).train()
    assert_same(estimator(torch.from_numpy(expected["x"])), expected[name])


def test_a_run_resumes_with_its_config(glopss, tmp_path):
    shutil.copy(STORED / "last.ckpt", tmp_path)
    options = ("--output", tmp_path, "--resume", "--trainer.max_epochs=2")
    assert glopss("train", "--config", STORED / "config.yaml", *options)[0] == 0
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 4


def test_a_batch_folder_resumes(glopss, tmp_path):
    np.save(tmp_path / "stack.npy", np.load(STORED / "expected.npz")["x"].T[None])
    shutil.copytree(STORED / "batch", tmp_path / "out", copy_function=shutil.copy)
    message = glopss("batch", tmp_path / "stack.npy", "-o", tmp_path / "out")[2]
    assert "1 were there already" in message
