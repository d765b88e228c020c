"""The Triton kernel: on a GPU where there is one, and otherwise in Triton's interpreter."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from glopss_torch import GLOPSS
from glopss_torch._exact.triton import launch
from glopss_torch.pyg import GraphLayer
from tests.support import assert_same

pytest.importorskip("triton")
pytestmark = pytest.mark.filterwarnings("ignore:a graph has mean degree")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def assert_agrees(x, gradients=True, **options):
    direction = torch.randn(*x.shape[:-1], x.shape[-2])
    found = []
    for solver, device in (("triton", DEVICE), ("compiled", "cpu")):
        leaf = x.to(device).clone().requires_grad_()
        w = GLOPSS(solver=solver, **options)(leaf).adjacency.cpu()
        found.append((w, *torch.autograd.grad((w * direction).sum(), leaf)))
    assert_same(found[0][0], found[1][0], 1e-3)
    if gradients:
        assert_same(found[0][1], found[1][1], 1e-3)


@pytest.fixture
def handed_on(monkeypatch):
    """The graphs that went to the tensor solver."""
    graphs = []
    for block in (16, 32, 64, 128):
        assert launch._works(torch.empty(0, device=DEVICE).device, block)
    solve_dense = launch.solve_dense

    def record(batch, members):
        graphs.extend(members)
        return solve_dense(batch, members)

    monkeypatch.setattr(launch, "solve_dense", record)
    return graphs


@settings(max_examples=10)
@given(st.integers(3, 30), st.integers(2, 20), st.sampled_from([None, 2, 3.5]), st.integers(0, 99))
def test_it_agrees_with_the_compiled_solver(nodes, features, degree, seed):
    torch.manual_seed(seed)
    assert_agrees(torch.randn(2, max(nodes, 8), features), degree=degree)


@pytest.mark.parametrize(
    "kind", ["offset", "twins", "all the same", "outlier", "tiny", "huge", "two"]
)
def test_hard_inputs(kind):
    x = torch.randn(14, 8)
    x = {
        "offset": x + 1e4,
        "twins": x[[0, 0, 0, *range(3, 14)]],
        "all the same": x[[0] * 14],
        "outlier": torch.cat([1000 * x[:1], x[1:]]),
        "tiny": 1e-12 * x,
        "huge": 1e12 * x,
        "two": x[:2],
    }[kind]
    assert_agrees(x, gradients=kind not in ("twins", "all the same"))  # a tie is a kink


def test_the_kernel_itself_solves_ordinary_graphs_and_hands_on_larger_ones(handed_on):
    batch = torch.arange(5).repeat_interleave(torch.tensor([10, 25, 50, 128, 129]))
    x = torch.randn(len(batch), 16)
    index, weight = GraphLayer(GLOPSS(4, solver="triton"))(x.to(DEVICE), batch.to(DEVICE))
    assert handed_on == [4]
    expected = GraphLayer(GLOPSS(4, solver="compiled"))(x, batch)
    assert torch.equal(index.cpu(), expected[0])
    assert_same(weight, expected[1], 1e-3)


def test_a_wrong_graph_of_the_kernel_is_solved_again(handed_on, monkeypatch):
    run = launch._launch

    def spoiled(*arguments):
        output = run(*arguments)
        output.weights[1] *= 1.01
        return output

    monkeypatch.setattr(launch, "_launch", spoiled)
    assert_agrees(torch.randn(3, 12, 5))
    assert handed_on == [1]


def test_a_device_on_which_it_fails_falls_back_with_a_warning(monkeypatch):
    monkeypatch.setattr(launch, "_works", launch._works.__wrapped__)
    monkeypatch.setattr(launch, "_launch", lambda *arguments: 1 / 0)
    with pytest.warns(UserWarning, match="failed its test.*ZeroDivisionError"):
        assert_agrees(torch.randn(12, 5))


def test_on_a_cpu_it_asks_for_the_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match="TRITON_INTERPRET=1"):
        GLOPSS(solver="triton")(torch.randn(12, 5))


@pytest.mark.parametrize(("capability", "kibibytes"), [(75, 64), (80, 163), (90, 227)])
def test_it_compiles_within_the_shared_memory(capability, kibibytes, tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    program = [sys.executable, Path(__file__).with_name("compile_triton.py"), str(capability)]
    printed = subprocess.check_output([*program, "16", "128"], env=environment, text=True)
    assert max(map(int, printed.split())) <= 1024 * kibibytes


@pytest.mark.parametrize(
    ("x", "options", "reason"),
    [
        (torch.ones(9, 2).cumsum(0).double() ** 2, {}, "float64"),
        (torch.ones(9, 2).cumsum(0) ** 2, {"balanced": True}, "balanced graphs"),
        (torch.ones(130, 2).cumsum(0) ** 2, {}, "over 128 nodes"),
    ],
)
def test_input_that_the_kernel_does_not_take_gets_one_notice(x, options, reason):
    with warnings.catch_warnings(record=True, action="default") as notices:
        for _ in range(3):
            GLOPSS(2, solver="triton", **options)(x.to(DEVICE))
    assert [reason in str(notice.message) for notice in notices] == [True]


def test_one_program_serves_every_width():
    from glopss_torch._exact.triton.kernel import solve_graphs

    options = getattr(solve_graphs, "kwargs", vars(solve_graphs))  # interpreted, or compiled
    assert "width" in options["do_not_specialize"]
