"""An estimator of the user's own, from public names alone."""

import pytest
import torch

from glopss_torch import Estimator
from glopss_torch.batch import learn_all
from glopss_torch.pyg import GraphLayer
from tests.support import assert_same, signals


class Covariance(Estimator):
    def __init__(self, least=0.0, **options):
        super().__init__(**options)
        self.least = least

    def estimate(self, x, mask):
        return (x @ x.mT / x.shape[-1] - self.least).relu()


def test_it_gets_checked_standardized_input_and_any_batch_shape():
    x = torch.stack([signals(), signals(seed=1)])[None].float()
    graph = Covariance(standardize=True)(x)
    assert graph.adjacency.dtype == torch.float32
    assert_same(graph.adjacency[0, 1], x[0, 1].corrcoef().relu().fill_diagonal_(0), 1e-5)
    with pytest.raises(ValueError, match="node 0 has a NaN"):
        Covariance()(x * torch.nan)


def test_it_works_in_the_layer():
    x = signals().requires_grad_()
    batch = (torch.arange(12) < 5).long()
    index, weight = GraphLayer(Covariance())(x, batch)
    expected = torch.block_diag(Covariance()(x[:5]).adjacency, Covariance()(x[5:]).adjacency)
    assert torch.equal(index, expected.nonzero().T)
    assert_same(*(torch.autograd.grad(w.sum(), x)[0] for w in (weight, expected)))


def test_its_options_guard_a_batch_folder(tmp_path):
    assert learn_all(Covariance(), [signals(), signals(9)], tmp_path, progress=False).written == 2
    with pytest.raises(FileExistsError, match=r"least=0\.0, not 0\.1"):
        learn_all(Covariance(0.1), [signals(), signals(9)], tmp_path)


@pytest.mark.parametrize(
    "spoil", [torch.triu, torch.neg, lambda w: w / 0, lambda w: w[0], lambda w: None]
)
def test_faulty_weights_are_refused(spoil):
    class Faulty(Covariance):
        def estimate(self, x, mask):
            return spoil(super().estimate(x, mask))

    with pytest.raises(ValueError, match=r"Faulty\.estimate must return"):
        Faulty()(signals())
