"""Training on a user's own graphs."""

import subprocess
import sys
from itertools import chain

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Callback, Trainer
from torch.utils.data import DataLoader

from glopss_torch import GLOPSS, NeuralGLOPSS, TableGLOPSS, UnrolledGLOPSS
from glopss_torch.metrics import f_score
from glopss_torch.synthetic import sample
from glopss_torch.training import GraphLearner, KnownGraphs, collate
from glopss_torch.unrolling import DualGradient, Unrolled
from tests.support import ROOT, assert_same

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|self.log|val_dataloader)")


def trees(sizes, first_seed=0):
    drawn = [
        sample("preferential_attachment", nodes, num_signals=100, noise=0.5, seed=seed)
        for seed, nodes in enumerate(sizes, first_seed)
    ]
    return [(graph.x.float(), graph.adjacency.float()) for graph in drawn]


def fit(estimator, graphs, steps, **options):
    loader = DataLoader(graphs, batch_size=16, collate_fn=collate)
    trainer = Trainer(max_steps=steps, barebones=True, accelerator="cpu", limit_val_batches=0)
    trainer.fit(GraphLearner(estimator, **options), loader)
    return estimator.eval()


@pytest.mark.parametrize(
    "make", [UnrolledGLOPSS.from_pretrained, lambda: GLOPSS(6, learnable=True)]
)
def test_sixty_steps_raise_the_f_score_on_trees(make, tmp_path):
    x, truth, _ = collate(trees([20] * 32, 1000))
    tuned = fit(make(), trees([20] * 160), 60, learning_rate=0.05)
    assert f_score(tuned(x), truth).mean() > f_score(make()(x), truth).mean() + 0.1
    tuned.save(tmp_path / "tuned.pt")
    assert_same(type(tuned).from_pretrained(tmp_path / "tuned.pt")(x), tuned(x))


@pytest.mark.parametrize(
    ("make", "target"),
    [
        (lambda: UnrolledGLOPSS(4), "optimum"),
        (lambda: Unrolled(DualGradient(4)), "truth"),
        (lambda: GLOPSS(3, learnable=True), "truth"),
        (lambda: NeuralGLOPSS(1, channels=4), "truth"),
        (lambda: TableGLOPSS(num_layers=1, channels=4), "truth"),
    ],
)
def test_a_ragged_batch_has_the_loss_and_gradients_of_its_graphs(make, target):
    learner = GraphLearner(make().double(), target=target)
    graphs = [(x.double(), truth.double()) for x, truth in trees([12, 24, 17])]
    together = learner.training_step(collate(graphs), 0)
    in_turn = sum(learner.training_step((x[None], truth[None]), 0) for x, truth in graphs) / 3
    torch.testing.assert_close(together, in_turn)
    gradients = [
        torch.autograd.grad(loss, list(learner.parameters()), materialize_grads=True)
        for loss in (together, in_turn)
    ]
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-6)


def test_a_run_that_can_learn_nothing_says_why():
    with pytest.raises((ValueError, RuntimeError), match="requires_grad"):
        fit(NeuralGLOPSS.from_pretrained().requires_grad_(False), trees([12] * 4), 30)
    with pytest.raises((ValueError, TypeError), match="learnable"):
        fit(GLOPSS(), trees([12] * 4), 30)


def write_known(folder, sizes):
    for place, (x, truth) in enumerate(trees(sizes)):
        (folder / f"plant{place}").mkdir(parents=True)
        names = np.array([f"s{node}" for node in range(len(x))])
        pd.DataFrame(x.T, columns=names).to_csv(folder / f"plant{place}/signals.csv", index=False)
        source, target = truth.triu().nonzero().T
        edges = pd.DataFrame({"source": names[source], "target": names[target]})
        edges.to_csv(folder / f"plant{place}/edges.csv", index=False)


def test_the_split_is_seeded_and_has_each_graph_once(tmp_path):
    write_known(tmp_path, range(12, 20))
    modules = [KnownGraphs(tmp_path, seed=seed) for seed in (0, 0, 1)]
    for module in modules:
        module.setup("fit")
    assert modules[0].parts == modules[1].parts != modules[2].parts
    assert sorted(chain(*modules[0].parts.values())) == [f"plant{place}" for place in range(8)]


@pytest.mark.parametrize("processes", [1, 2])
def test_the_command_trains_on_a_folder_of_12_to_24_nodes(processes, tmp_path):
    write_known(tmp_path / "plants", range(12, 25))
    command = [
        *(sys.executable, "-m", "glopss_torch", "train", "--config", ROOT / "configs/quick.yaml"),
        *("--known.path=plants", "--output=run", "--model.target=truth", "--trainer.max_epochs=2"),
        *("--trainer.accelerator=cpu", f"--trainer.devices={processes}"),
    ]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "f_score" in run.stdout + run.stderr or "F-score" in run.stdout + run.stderr
    assert {"settings.png", "errors.png"} <= {file.name for file in (tmp_path / "run").iterdir()}
    assert UnrolledGLOPSS.from_pretrained(tmp_path / "run/weights.pt").schedule.log_steps.any()


def test_a_run_starts_from_stored_weights(glopss, tmp_path):
    first = UnrolledGLOPSS(num_layers=10)
    torch.nn.init.constant_(first.schedule.log_steps, 0.3)
    first.save(tmp_path / "first.pt")
    options = [
        *("train", "--config=quick", "--trainer.max_epochs=1", "--model.learning_rate=1e-9"),
        *("--data.train_batches=1", "--data.val_batches=1", "--start_from", tmp_path / "first.pt"),
    ]
    assert glopss(*options, "--output", tmp_path / "run")[0] == 0
    trained = UnrolledGLOPSS.from_pretrained(tmp_path / "run/weights.pt")
    assert_same(trained.schedule.log_steps, first.schedule.log_steps, 1e-5)

    UnrolledGLOPSS(num_layers=3).save(tmp_path / "first.pt")
    status, _, message = glopss(*options, "--output", tmp_path / "other")
    assert status != 0
    assert "do not fit" in message


def test_the_learning_rate_warms_up_and_then_falls_to_zero():
    learner = GraphLearner(GLOPSS(3, learnable=True), learning_rate=0.1)
    rates = []

    class Recorder(Callback):
        def on_before_optimizer_step(self, trainer, module, optimizer):
            rates.append(optimizer.param_groups[0]["lr"])

    trainer = Trainer(
        max_steps=100,
        accelerator="cpu",
        limit_val_batches=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        callbacks=[Recorder()],
    )
    trainer.fit(learner, DataLoader(trees([8]), collate_fn=collate))
    peak = int(np.argmax(rates))
    assert 0 < peak < 20
    assert rates[peak:] == sorted(rates[peak:], reverse=True)
    assert rates[-1] < rates[peak] / 100


@pytest.mark.parametrize("make", [lambda: GLOPSS(3, learnable=True), NeuralGLOPSS.from_pretrained])
def test_an_undirected_estimator_counts_an_effect_as_an_edge_of_both_ends(make):
    x, truth, _ = collate(trees([12]))
    learner = GraphLearner(make())
    graph = learner.estimator(x)
    assert_same(learner.loss(graph, -truth.triu()), learner.loss(graph, truth))
