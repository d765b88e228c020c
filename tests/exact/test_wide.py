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


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_batch_that_is_solved_in_parts_gives_each_graphs_own_edges(dtype):
    """Long signals go a few graphs at a time, and each part takes the memory of the one before."""
    sizes = [100, 116, 90, 116, 97, 110, 96]
    x = torch.randn(len(sizes), max(sizes), 2000, dtype=dtype)
    mask = torch.arange(max(sizes)) < torch.tensor(sizes)[:, None]
    before = x.clone()
    for graph, signals, size in zip(GLOPSS(6)(x, mask), x, sizes, strict=True):
        assert_same(graph, GLOPSS(6, metric="precomputed")(squared(signals[:size].double())), 1e-3)
    assert torch.equal(x, before)
