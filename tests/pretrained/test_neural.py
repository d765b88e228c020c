import pandas as pd
import torch

from experiments.estimators import neural
from glopss_torch import NeuralGLOPSS
from glopss_torch.metrics import f_score
from glopss_torch.synthetic import FAMILIES, sample
from tests.support import ROOT, signals


def test_it_beats_tuned_glopss_and_is_calibrated():
    results = pd.DataFrame(neural.measure("not in the manual", 16, FAMILIES[:3]))
    assert results["gain"].mean() >= 0.06
    assert results["gain"].min() >= -0.03
    assert results["calibration error"].max() < 0.04


def test_a_tree_far_larger_than_any_in_training():
    x, truth, _ = sample("preferential_attachment", 150, num_signals=300, seed=0)
    with torch.no_grad():
        assert f_score(NeuralGLOPSS.from_pretrained()(x.float()), truth) > 0.95


def test_probabilities_follow_their_graph():
    mask = torch.arange(12) >= torch.tensor([[0], [3]])
    graph = NeuralGLOPSS.from_pretrained()(signals().repeat(2, 1, 1), mask)
    assert 0 <= graph.probability.min() < graph.probability.max() <= 1
    assert not graph.probability[1, :3].any()
    assert torch.equal(graph.unbind()[1].probability, graph.probability[1, 3:, 3:])


def test_the_shipped_weights_are_small():
    assert (ROOT / "glopss_torch/weights/neural.pt").stat().st_size < 500_000
