"""The operators that the tensor solver would launch on a GPU, where each costs about the same."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from glopss_torch import GLOPSS
from glopss_torch.pyg import GraphLayer


class Launches(TorchDispatchMode):
    """Counts every operator but the views."""

    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += not operation.is_view
        return operation(*args, **kwargs or {})


def launches(function):
    with Launches() as mode:
        function()
    return mode.count


def test_a_batch():
    x = torch.randn(256, 50, 16)
    assert 100 < launches(lambda: GLOPSS(6, solver="newton")(x).edges()) <= 900


def test_a_ragged_batch():
    batch = torch.arange(64).repeat_interleave(torch.randint(10, 121, (64,)))
    x = torch.randn(len(batch), 16)
    assert 100 < launches(lambda: GraphLayer(GLOPSS(6, solver="newton"))(x, batch)) <= 1500


def test_the_backward_pass():
    x = torch.randn(256, 50, 16, requires_grad=True)
    loss = GLOPSS(6, solver="newton")(x).edge_weight.square().sum()
    assert 20 < launches(loss.backward) <= 150
