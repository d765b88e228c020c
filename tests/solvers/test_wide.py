"""Distances of wide signals come from a matrix product, which must cost no accuracy."""

import pytest
import torch

from glopss_torch import GLOPSS
from tests.support import assert_same, squared


def features(kind, nodes, width):
    x = torch.randn(nodes, width)
    if kind == "relu":
        return (torch.randn(nodes, 8) @ torch.randn(8, width)).relu()
    if kind == "twins":
        x[:20] = x[20:40]
    if kind == "outlier":
        x[0] *= 1e5
    if kind == "far clusters":
        x[::2] += 1e4
    return x + 1e4 * (kind == "offset")


@pytest.mark.parametrize("kind", ["relu", "offset", "twins", "outlier", "far clusters"])
@pytest.mark.parametrize(("nodes", "width"), [(200, 128), (400, 65), (60, 1200)])
@pytest.mark.parametrize("solver", ["compiled", "newton"])
def test_the_graph_is_that_of_exact_distances(kind, nodes, width, solver):
    x = features(kind, nodes, width)
    exact = GLOPSS(6, metric="precomputed")(squared(x.double()))
    assert_same(GLOPSS(6, solver=solver)(x), exact, 1e-3)
