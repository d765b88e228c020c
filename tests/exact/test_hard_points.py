"""Points with hubs, and clusters of very different spread."""

import pytest
import torch

from experiments.benchmarks.real_points import with_tight_cluster
from glopss_torch import GLOPSS
from glopss_torch._exact.numba import products
from glopss_torch._exact.sparse import solve as sparse
from tests.support import assert_same, squared

pytestmark = pytest.mark.filterwarnings("ignore:a graph has mean degree")


@pytest.mark.parametrize("solver", ["compiled", "newton", "sparse"])
@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize(("features", "tighter"), [(2, 100), (8, 1000), (64, 1000), (50, 10_000)])
def test_every_solver_converges_on_a_tight_cluster(solver, balanced, features, tighter):
    x = with_tight_cluster(100, features, tighter, share=0.5)
    found = GLOPSS(6, balanced=balanced, solver=solver)(x)
    assert found.converged
    assert_same(found, GLOPSS(6, balanced=balanced, solver="newton")(x.double()), 1e-3)


@pytest.mark.parametrize("features", [2, 64])
def test_the_powers_that_the_kernel_skips_leave_the_scale_as_it_is(features):
    x = with_tight_cluster(450, features, 300, share=0.5).double()
    found = GLOPSS(6)(x)
    assert_same(found, GLOPSS(6, solver="newton")(x))
    assert found.iterations < 20


def with_hubs(nodes):
    """Rows of uneven noise, whose quietest are the nearest of all the others."""
    return torch.randn(nodes, 120) * (0.3 + torch.rand(nodes, 1))


@pytest.fixture
def on_a_list(monkeypatch):
    """Small graphs go the way of large ones, with many tiles of which few are kept."""
    monkeypatch.setattr("glopss_torch._exact.solve._SPARSE_FROM", {"compiled": 0, "sparse": 0})
    monkeypatch.setattr("glopss_torch._exact.solve._DENSE_FALLBACK", 0)
    monkeypatch.setattr(products, "_ROWS", 48)
    monkeypatch.setattr(products, "_COLUMNS", 100)
    monkeypatch.setattr(products, "_KEPT_BYTES", 100_000)


@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize("solver", ["compiled", "sparse"])
def test_hubs_leave_the_list_short_and_the_graph_exact(solver, balanced, request, monkeypatch):
    x = with_hubs(1200)
    expected = GLOPSS(5, balanced=balanced)(x)
    request.getfixturevalue("on_a_list")
    sizes = []
    newton = sparse._newton

    def measured(listed, *arguments):
        sizes.append(len(listed.z))
        return newton(listed, *arguments)

    monkeypatch.setattr(sparse, "_newton", measured)
    assert_same(GLOPSS(5, balanced=balanced, solver=solver)(x), expected, 1e-3)
    assert max(sizes) < 60 * len(x)


@pytest.mark.parametrize("kind", ["offset", "tiny", "huge", "tight", "tighter", "outlier", "twins"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_float32_products_lose_no_edge(kind, dtype, request):
    x = torch.randn(600, 20, dtype=dtype)
    x = {
        "offset": x + 1e4,
        "tiny": x * 1e-25,
        "huge": x * 1e25,
        "tight": torch.cat([x[:300], 1 + x[300:] * 1e-4]),
        "tighter": torch.cat([x[:300] + 9, x[300:] * 1e-7]),
        "outlier": torch.cat([1e5 * x[:1], x[1:]]),
        "twins": x[torch.arange(600) % 500],
    }[kind]
    expected = GLOPSS(5, balanced=True)(x)
    request.getfixturevalue("on_a_list")
    assert_same(GLOPSS(5, balanced=True)(x), expected, 1e-3)


@pytest.mark.usefixtures("on_a_list")
def test_the_search_finds_each_nodes_nearest():
    x = with_hubs(300)
    index, bound = products.ProductMetric(x).nearest(7)
    expected = squared(x.double()).fill_diagonal_(torch.inf).topk(8, largest=False)
    assert torch.equal(index.sort().values, expected.indices[:, :7].sort().values)
    assert (bound <= expected.values[:, 7]).all()
