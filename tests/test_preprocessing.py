import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from glopss_torch.preprocessing import innovations, normal_scores

ROWS = st.lists(st.sampled_from([np.nan, -3.0, 0.0, 0.5, 2.0, 1e9]), min_size=1, max_size=20)


@given(ROWS)
def test_normal_scores_are_scipys(row):
    ranks = scipy.stats.rankdata(row, nan_policy="omit")
    expected = scipy.stats.norm.ppf(ranks / (np.isfinite(row).sum() + 1))
    found = normal_scores(torch.tensor([[row, row]], dtype=torch.float64))
    np.testing.assert_allclose(found[0, 1], expected, atol=1e-12)


@given(ROWS, st.sampled_from([torch.float32, torch.float64]))
def test_innovations_keep_gaps_and_make_none(row, dtype):
    x = torch.tensor([row], dtype=dtype)
    assert innovations(x).dtype == dtype
    assert torch.equal(innovations(x).isfinite(), ~x.isnan())


@pytest.mark.parametrize("memory", [0.0, 0.8, 1.0])
def test_innovations_recover_the_source(memory, device):
    source = torch.randn(3, 3000).double()
    x = (100 + torch.tensor(lfilter([1], [1, -memory], source))).to(device)
    x[0, 10:20] = torch.nan
    assert (innovations(x).cpu() - source).abs().nanmean() < 0.08


def test_a_constant_node_becomes_zero_and_infinity_is_refused():
    for prepare in (normal_scores, innovations):
        assert not prepare(torch.full((2, 7), 0.1)).any()
        with pytest.raises(ValueError, match=r"x\[1, 0\] is infinite"):
            prepare(torch.tensor([[0.0], [torch.inf]]))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_normal_scores_in_any_dtype_and_under_a_transform(dtype):
    x = torch.randint(9, (3, 200)).double()
    expected = normal_scores(x)
    torch.testing.assert_close(normal_scores(x.to(dtype)), expected.to(dtype))
    torch.testing.assert_close(torch.func.grad(lambda x: (x * normal_scores(x)).sum())(x), expected)


def test_innovations_have_a_gradient():
    assert torch.autograd.gradcheck(innovations, torch.randn(2, 9).double().requires_grad_())
