"""A user's own learner and iteration, data with no edges, and scores among processes."""

import sys

import numpy as np
import pytest
import torch
from lightning import Trainer
from torch.utils.data import DataLoader

from glopss_torch import GLOPSS, NeuralGLOPSS, UnrolledGLOPSS
from glopss_torch.metrics import f_score
from glopss_torch.training import GraphLearner, KnownGraphs, collate
from tests.support import finish, launch
from tests.training.test_fine_tuning import trees

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|self.log|val_dataloader)")

MODULE = """
import torch
from glopss_torch.training import GraphLearner
from glopss_torch.unrolling import Iteration

class Learner(GraphLearner):
    def loss(self, graph, target):
        open("used", "w").close()
        return (graph.adjacency - target).abs().sum((-2, -1))

class Growing(Iteration):
    def __init__(self, rate: float = 0.1):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(rate))

    def start(self, problem):
        return problem.rough_dual()

    def step(self, problem, dual, layer):
        return dual * self.rate.exp()

    def weights(self, problem, dual):
        return (dual + dual.mT - problem.cost).relu() * problem.pairs
"""
CONFIG = """
model:
  class_path: own_learner.Learner
  init_args:
    target: optimum
    estimator:
      class_path: glopss_torch.unrolling.Unrolled
      init_args:
        num_layers: 2
        iteration: {class_path: own_learner.Growing, init_args: {rate: 0.2}}
data: {batch_size: 2, train_batches: 2, val_batches: 1}
trainer: {max_epochs: 1, accelerator: cpu}
"""


def test_a_config_names_a_learner_and_an_iteration(glopss, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own_learner.py").write_text(MODULE)
    (tmp_path / "mine.yaml").write_text(CONFIG)
    assert glopss("train", "--config", "mine.yaml", "--output", "run")[0] == 0
    assert (tmp_path / "used").exists()
    resumed = ("--config", "run/logs/version_0/config.yaml", "--resume", "--trainer.max_epochs=2")
    assert glopss("train", *resumed)[0] == 0


def fit(learner, data, steps=2):
    trainer = Trainer(max_steps=steps, barebones=True, accelerator="cpu", limit_val_batches=0)
    trainer.fit(learner, data)
    return learner.estimator


@pytest.mark.parametrize("source", ["tensor", "ragged", "file"])
def test_the_optimum_needs_no_adjacency(source, tmp_path):
    x = torch.randn(8, 9, 20)
    np.savez(tmp_path / "x.npz", x=x.numpy())
    data = {
        "tensor": DataLoader(x, 4),
        "ragged": DataLoader([x[0], x[1, :7]], 2, collate_fn=collate),
        "file": KnownGraphs(tmp_path / "x.npz"),
    }[source]
    trained = fit(GraphLearner(UnrolledGLOPSS(3), target="optimum"), data)
    assert not torch.equal(trained(x).adjacency, UnrolledGLOPSS(3)(x).adjacency)
    with pytest.raises(ValueError, match="no adjacency"):
        fit(GraphLearner(UnrolledGLOPSS(3)), data)


@pytest.mark.filterwarnings("error:.*never trained")
def test_a_learner_trains_a_new_network_with_no_warning():
    network = NeuralGLOPSS(1, channels=4)
    before = [parameter.clone() for parameter in network.parameters()]
    fit(GraphLearner(network), DataLoader(trees([8] * 4), 2))
    assert not all(map(torch.equal, before, network.parameters()))


class AbsoluteError(GraphLearner):
    def loss(self, graph, target):
        shares = graph.adjacency / graph.adjacency.sum((-2, -1), keepdim=True)
        return (shares - target / target.sum((-2, -1), keepdim=True)).abs().sum((-2, -1))


def test_the_squared_error_prefers_a_denser_graph_than_the_f_score_does():
    graphs = trees([20] * 64)
    x, truth, _ = collate(graphs)
    learners = [
        kind(GLOPSS(6, learnable=True), learning_rate=0.03)
        for kind in (GraphLearner, AbsoluteError)
    ]
    squared, absolute = (fit(learner, DataLoader(graphs, 32), 60)(x) for learner in learners)
    loss = learners[0].loss
    assert loss(squared, truth).mean() < loss(GLOPSS(2)(x), truth).mean()
    assert f_score(squared, truth).mean() + 0.03 < f_score(absolute, truth).mean()


SCORES = """
import torch
from lightning import Trainer
from torch.utils.data import DataLoader
from glopss_torch import GLOPSS
from glopss_torch.metrics import f_score
from glopss_torch.synthetic import sample
from glopss_torch.training import GraphLearner

graphs = [sample("erdos_renyi", 12, seed=seed)[:2] for seed in range(3)]
estimator = GLOPSS(3, learnable=True, solver="newton")
expected = torch.stack([f_score(estimator(x), truth) for x, truth in graphs]).mean()
trainer = Trainer(accelerator="cpu", devices=2, strategy="ddp", logger=False)
for batch_size in (1, 2, None):
    for stage, run in (("val", trainer.validate), ("test", trainer.test)):
        (scores,) = run(GraphLearner(estimator), DataLoader(graphs, batch_size), verbose=False)
        assert abs(scores[f"{stage}_f_score"] - expected) < 1e-6, (batch_size, scores, expected)
"""


def test_two_processes_count_each_of_three_graphs_once(tmp_path):
    (tmp_path / "program.py").write_text(SCORES)
    finish(launch(tmp_path / "program.py", command=[sys.executable]))
