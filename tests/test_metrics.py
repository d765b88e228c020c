import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import squareform
from sklearn.metrics import average_precision_score, f1_score

from glopss_torch import Graph
from glopss_torch.metrics import average_precision, f_score, relative_error

PAIRS = st.lists(st.sampled_from([0.0, 0.0, 1.0, 2.0, 5.0]), min_size=10, max_size=10).filter(any)


@given(PAIRS, PAIRS)
def test_scores_agree_with_scikit_learn(estimate, truth):
    found, true = (torch.tensor(squareform(pairs)) for pairs in (estimate, truth))
    is_edge = [weight > 0 for weight in truth]
    assert f_score(found, true) == pytest.approx(f1_score(is_edge, [w > 0 for w in estimate]))
    strong = [w > 0.3 * max(estimate) for w in estimate]
    assert f_score(found, true, threshold=0.3) == pytest.approx(f1_score(is_edge, strong))
    assert relative_error(found, true) == pytest.approx((found - true).norm() / true.norm())

    expected = pytest.approx(average_precision_score(is_edge, estimate))
    assert average_precision(found, true) == expected
    padded, truth = (torch.nn.functional.pad(w, (0, 2, 0, 2)) for w in (found, true))
    assert average_precision(Graph(padded, mask=torch.arange(7) < 5), truth) == expected


def test_unequal_shapes_are_refused():
    with pytest.raises(ValueError, match="shapes"):
        f_score(torch.ones(3, 3), torch.ones(4, 4))
