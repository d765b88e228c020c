import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import version

import numpy as np
import pytest
import torch
import yaml
from lightning import Trainer
from torch.utils.data import DataLoader

from glopss_torch import GLOPSS, NeuralGLOPSS, UnrolledGLOPSS
from glopss_torch.synthetic import FAMILIES, SIGNAL_MODELS
from glopss_torch.training import GraphLearner, SyntheticGraphs
from tests.support import AT_EXIT, ROOT, kill_when, launch, signals

TINY = [
    *("train", "--config", ROOT / "configs/quick.yaml", "--model.estimator.init_args.num_layers=6"),
    *("--data.train_batches=4", "--data.val_batches=1", "--data.batch_size=2"),
    *("--trainer.max_epochs=6", "--trainer.log_every_n_steps=2", "--trainer.accelerator=cpu"),
]
pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec)")


@pytest.mark.parametrize(
    ("estimator", "target"),
    [
        (lambda: UnrolledGLOPSS(8), "optimum"),
        (lambda: UnrolledGLOPSS(16, warm_start=True), "optimum"),
        (lambda: UnrolledGLOPSS(5), "truth"),
        (lambda: NeuralGLOPSS(1, channels=8), "truth"),
    ],
)
def test_training_lowers_the_loss(estimator, target):
    model = GraphLearner(estimator(), target=target, learning_rate=0.03, layer_discount=0.2)
    graphs = SyntheticGraphs(num_nodes=(12, 14), batch_size=4, train_batches=40, val_batches=2)
    quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer = Trainer(max_epochs=1, accelerator="cpu", gradient_clip_val=1, **quiet)
    before = trainer.validate(model, graphs, verbose=False)[0]
    trainer.fit(model, graphs)
    assert (
        trainer.validate(model, graphs, verbose=False)[0]["val_error"] < 0.9 * before["val_error"]
    )


def test_every_kind_of_graph_can_be_drawn():
    shares = dict(varied=0.7, with_hubs=0.5, standardized=0.5)
    graphs = SyntheticGraphs(
        families=FAMILIES, signal_models=SIGNAL_MODELS, num_nodes=(9, 9), batch_size=60, **shares
    )
    x, adjacency = graphs.draw(np.random.default_rng(0))
    assert (x.shape, adjacency.shape) == ((60, 9, 100), (60, 9, 9))
    assert x.isfinite().all()


def test_bad_options():
    with pytest.raises(TypeError, match="GLOPSS cannot be trained"):
        GraphLearner(GLOPSS())
    with pytest.raises(ValueError, match="is no range"):
        SyntheticGraphs(num_nodes=(30, 20))


@pytest.mark.parametrize("config", sorted(ROOT.glob("configs/*.yaml")), ids=lambda path: path.stem)
def test_every_config_runs(config, glopss, tmp_path):
    limits = [
        "--trainer.max_epochs=1",
        "--data.train_batches=2",
        "--data.val_batches=1",
        "--data.batch_size=1",
    ]
    settings = yaml.safe_load(config.read_text())
    if "start_from" in settings:
        limits += ["--start_from", ROOT / "glopss_torch/weights/table.pt"]
    assert glopss("train", "--config", config, "--output", tmp_path, *limits)[0] == 0
    assert yaml.safe_load(next(tmp_path.rglob("config.yaml")).read_text())["version"] == 1
    made_by = torch.load(tmp_path / "weights.pt", weights_only=True)["glopss_torch"]["made_by"]
    assert made_by["seed"] == settings["seed_everything"]
    assert made_by["version"] == version("glopss-torch")
    assert made_by["config"]["data"]["train_batches"] == 2


def test_a_killed_run_resumes_to_the_same_weights(glopss, tmp_path):
    whole = tmp_path / "whole"
    killed = tmp_path / "killed"
    assert glopss(*TINY, "--output", whole)[0] == 0
    assert {"best.ckpt", "last.ckpt", "weights.pt", "training.png"} <= {
        f.name for f in whole.iterdir()
    }
    kill_when(launch(*TINY, "--output", killed), (killed / "last.ckpt").exists)
    assert torch.load(killed / "last.ckpt", weights_only=True)["global_step"] < 24

    assert "add --resume" in glopss(*TINY, "--output", killed)[2]
    assert glopss(*TINY, "--output", killed, "--resume")[0] == 0
    first, second = (UnrolledGLOPSS.from_pretrained(run / "last.ckpt") for run in (whole, killed))
    assert first.schedule.log_steps.any()
    assert torch.equal(first.schedule.log_steps, second.schedule.log_steps)

    np.save(table := tmp_path / "table.npy", signals().T)
    first.tol = 1e-3  # beyond six layers, so that the loaded ones show their evaluation mode
    with pytest.warns(match="did not converge"):
        first(signals())
    shutil.copy(whole / "last.ckpt", mine := tmp_path / "mine.ckpt")
    (whole / "last.ckpt").write_bytes(mine.read_bytes()[:-200])
    status, _, message = glopss(*TINY, "--output", whole, "--resume")
    assert status == 1
    assert "last.ckpt is damaged" in message
    assert (
        "is for UnrolledGLOPSS"
        in glopss("learn", table, "--method=neural", "--checkpoint", mine)[2]
    )


TWO_PROCESSES = """
import sys, torch
from lightning import Trainer
from glopss_torch import UnrolledGLOPSS
from glopss_torch.training import GraphLearner, SyntheticGraphs

class Recording(GraphLearner):
    seen = []

    def on_train_batch_start(self, batch, index):
        self.seen.append(float(batch[0].sum()))

    def on_train_end(self):
        record = (self.seen, self.estimator.state_dict(), torch.distributed.get_backend())
        torch.save(record[:2] + (str(record[2]),), f"{self.global_rank}.pt")

Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=2, logger=False).fit(
    Recording(UnrolledGLOPSS(6), target="optimum"),
    SyntheticGraphs(batch_size=2, train_batches=4, val_batches=2),
)
"""


def test_two_processes_draw_different_graphs_and_share_their_weights(tmp_path):
    (tmp_path / "script.py").write_text(AT_EXIT + TWO_PROCESSES)
    run = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stderr
    assert b"open: False" in run.stderr
    assert b"open: True" not in run.stderr
    (seen, weights, backend), (others, same, _) = (torch.load(tmp_path / f"{r}.pt") for r in (0, 1))
    assert backend == "gloo"
    assert len({*seen, *others}) == 8
    assert weights["schedule.log_steps"].any()
    torch.testing.assert_close(weights, same, rtol=0, atol=0)


def test_a_shipped_config_works_by_name_from_any_folder(glopss, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert glopss("train", "--config=quick", *TINY[3:], "--trainer.max_epochs=1")[0] == 0
    assert "pass a file, or general, neural, quick" in glopss("train", "--config", "fast")[2]

    model = GraphLearner.load_from_checkpoint("runs/quick/last.ckpt")
    assert (model.target, model.learning_rate, model.estimator.num_layers) == ("optimum", 0.05, 6)
    assert model.estimator.schedule.log_steps.any()

    more = ("--resume", "--trainer.max_epochs=2", "--model.learning_rate=1e-9")
    assert glopss("train", "--config=quick", *TINY[3:], *more)[0] == 0
    after = GraphLearner.load_from_checkpoint("runs/quick/last.ckpt")
    torch.testing.assert_close(after.state_dict(), model.state_dict(), rtol=0, atol=1e-7)


def test_a_released_checkpoint_loads_with_no_other_argument():
    model = GraphLearner.load_from_checkpoint(ROOT / "tests/stored/1/last.ckpt")
    assert (model.target, model.learning_rate, model.estimator.num_layers) == ("optimum", 0.05, 3)


def short_run(graphs=None, **options):
    quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    model = GraphLearner(NeuralGLOPSS(1, channels=4))
    trainer = Trainer(max_epochs=1, **quiet, **options)
    trainer.fit(model, graphs or SyntheticGraphs(batch_size=2, train_batches=2, val_batches=1))
    return trainer


@pytest.mark.parametrize("precision", ["16-true", "bf16-true"])
def test_half_precision_weights_are_refused_before_training(precision):
    with pytest.raises(ValueError, match="use '32-true'"):
        short_run(precision=precision)


def test_mixed_precision_needs_nothing_that_cudas_autocast_refuses(monkeypatch):
    monkeypatch.delattr(torch.nn.functional, "binary_cross_entropy")
    assert short_run(precision="bf16-mixed").callback_metrics["val_loss"].isfinite()


def test_spawned_workers_draw_the_same_batches():
    graphs = SyntheticGraphs(batch_size=2, train_batches=2, val_batches=1)
    short_run(graphs)  # which ties it to a trainer
    batches = graphs.train_dataloader().dataset
    spawned = DataLoader(batches, batch_size=None, num_workers=1, multiprocessing_context="spawn")
    assert torch.equal(next(iter(spawned))[0], batches[0][0])


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = (path.parent.relative_to(ROOT) for path in ROOT.glob("glopss_torch/**/__init__.py"))
    assert set(listed) == {".".join(path.parts) for path in found} | {"glopss_torch.configs"}
