import pytest
import torch

from glopss_torch._admm.prox import SHRINK

RANDOM = torch.randn(4, 4, generator=torch.Generator().manual_seed(0)).double()
MATRICES = {
    "zero": 0 * RANDOM,
    "identity, kept": -2 * torch.eye(4).double(),
    "identity, cut": 0.1 * torch.eye(4).double(),
    "rank one": RANDOM[0].outer(RANDOM[1]),
    "random": RANDOM,
}


@pytest.mark.parametrize("regularizer", SHRINK)
@pytest.mark.parametrize("name", MATRICES)
def test_the_gradient_is_right_at_repeated_singular_values(name, regularizer, device):
    k = MATRICES[name][None]
    threshold = torch.full((1, 1, 1), 0.7).double()
    inputs = [value.to(device).clone().requires_grad_() for value in (k, threshold)]
    assert torch.autograd.gradcheck(SHRINK[regularizer], inputs)
