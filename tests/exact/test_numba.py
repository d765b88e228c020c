"""The kernel against the tensor solver and the optimality conditions, and how it is run."""

import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

from glopss_torch import GLOPSS
from glopss_torch.pyg import GraphLayer
from tests.support import assert_same, finish, launch, points

pytestmark = pytest.mark.filterwarnings("ignore:a graph has mean degree")


@settings(max_examples=60)
@given(
    sizes=st.lists(st.integers(1, 40), min_size=1, max_size=4),
    features=st.sampled_from([1, 3, 16, 70]),
    density=st.sampled_from([{}, {"degree": 2}, {"degree": 9.5}, {"beta": 0.01}, {"beta": 30.0}]),
    known=st.sampled_from([(), ("prior",), ("allowed",), ("prior", "allowed")]),
    ties=st.booleans(),
    seed=st.integers(0, 999),
)
def test_the_kernel_equals_the_tensor_solver(sizes, features, density, known, ties, seed):
    torch.manual_seed(seed)
    batch = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    batch, x = batch[torch.randperm(len(batch))], torch.randn(len(batch), features).double()
    x = ((2 * x).round() if ties else x).requires_grad_()
    same = batch == batch[:, None]
    pairs = {name: (same & (torch.rand(same.shape) < 0.3)).nonzero().T for name in known}
    direction = torch.randn(same.shape).double()
    found = []
    for solver in ("compiled", "newton"):
        index, weight = GraphLayer(GLOPSS(**density, solver=solver, tol=1e-11))(x, batch, **pairs)
        w = torch.zeros_like(direction).index_put(tuple(index), weight)
        found.append((w, torch.autograd.grad((w * direction).sum(), x)[0]))
    assert_same(found[0][0], found[1][0])
    if not ties:  # a tie between neighbours is a kink, where either slope is right
        torch.testing.assert_close(found[0][1], found[1][1], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("kind", ["plain", "clusters", "duplicates", "outliers"])
@pytest.mark.parametrize("features", [2, 16])
def test_a_large_graph_meets_the_optimality_conditions(kind, features):
    """In two dimensions that is the k-d tree. No pair is left unchecked."""
    x = points(kind, 4000)[:, :features]
    w = GLOPSS(8, tol=1e-10)(x).adjacency
    dual = 1 / w.sum(1)
    z = torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist").square()
    total = dual + dual[:, None]
    usual = (w > 0.1) & (z > 0)
    scale = ((total - 2 * w)[usual] / z[usual]).median()
    implied = ((total - scale * z).relu() / 2).fill_diagonal_(0)
    assert ((w - implied).abs() < 1e-6 + 1e-8 * total).all()


def test_a_thin_tail_takes_few_steps():
    x = torch.randn(40_000, 3).double()
    graph = GLOPSS()(x)
    assert graph.iterations <= 12
    nearest = torch.from_numpy(KDTree(x).query(x, 2)[1][:, 1])
    assert graph.edge_index[0].bincount().min() >= 1
    assert (graph.edge_index[1] == nearest[graph.edge_index[0]]).sum() > 0.95 * len(x)


def edges_and_gradient(x):
    index, weight = GLOPSS()(x := x.clone().requires_grad_()).edges()
    return index, weight.detach(), torch.autograd.grad(weight.square().sum(), x)[0]


def test_threads_change_nothing():
    x = torch.randn(120, 40, 5)
    expected = edges_and_gradient(x)
    torch.set_num_threads(3)
    torch.testing.assert_close(edges_and_gradient(x), expected)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(edges_and_gradient, [x] * 8):
            torch.testing.assert_close(found, expected)


def learn(x):
    return GLOPSS()(x[0]).edge_index


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forked_workers_after_threads():
    x = torch.randn(2, 120, 40, 5)
    torch.set_num_threads(2)
    expected = [learn([each]) for each in x]
    options = dict(num_workers=2, collate_fn=learn, multiprocessing_context="fork", timeout=120)
    assert all(map(torch.equal, torch.utils.data.DataLoader(x, **options), expected))


FORK = """
import os, signal, sys, torch
from glopss_torch import GLOPSS
if sys.argv[1] == "solved":
    GLOPSS(3)(torch.randn(9, 3))
torch.set_num_threads(2)
x, _ = torch.randn(110, 20, 3), torch.randn(10**6).sum()
if not (child := os.fork()):
    signal.alarm(120)
    os._exit(int(not GLOPSS(3)(x).converged.all()))
sys.exit(bool(os.waitpid(child, 0)[1]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a safe fork")
@pytest.mark.parametrize("before", ["solved", "imported"])
def test_a_fork_that_keeps_two_threads_does_not_wait_for_its_parents(before):
    finish(launch(FORK, before, command=[sys.executable, "-c"]))


def test_with_bounds_checks_and_a_cache_of_its_own(tmp_path):
    """The first process compiles, says so, and runs the tests above. The second finds the cache."""
    variables = dict(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(tmp_path))
    options = ["-s", "-p", "no:cacheprovider", "-k", "tensor_solver or (large_graph and 2-)"]
    tests = launch(__file__, *options, command=[sys.executable, "-m", "pytest"], **variables)
    assert finish(tests).count("compiling the CPU kernel") == 1
    program = "import torch, glopss_torch; glopss_torch.GLOPSS()(torch.randn(9, 2))"
    assert "compiling" not in finish(launch(program, command=[sys.executable, "-c"], **variables))


def test_the_cache_passes_over_a_folder_that_cannot_be_written(tmp_path, monkeypatch):
    from glopss_torch._exact.numba import caching

    (tmp_path / "numba").write_text("a file, so no folder can be made in it")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(caching, "_SOLVERS", tmp_path)
    assert caching._cache_folder.__wrapped__().startswith(str(tmp_path / "home" / "glopss-torch"))


BROKEN_NUMBA = {
    "at import": "import numba; numba.njit(lambda: 1)(); "  # so that Numba itself has its names
    "import numba.core.codegen as c; del c.JITCodeLibrary; "
    "import numba.core.caching as c; del c.FunctionCache",
    "in a compile": "from glopss_torch._exact.numba import jit, linking; "
    "linking._CalleeLibrary._optimize_final_module = None; jit._quickened = None",
}
SMALL_KERNEL = """
from glopss_torch._exact.numba import jit

double = jit.leaf(lambda x: 2 * x)
assert jit.entry(lambda x: double(x) + 1)(3) == 7
assert jit._callee_compiler().__name__ == "Compiler"
"""


@pytest.mark.parametrize("fault", BROKEN_NUMBA)
def test_a_change_of_numbas_private_names_costs_only_time(fault):
    finish(launch("-c", BROKEN_NUMBA[fault] + SMALL_KERNEL, command=[sys.executable]))
