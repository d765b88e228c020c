"""Living in a user's process: nothing of theirs breaks, and nothing of ours is passed over."""

import copy
import errno
import gc
import sys

import numba
import pytest
import torch
from numba.experimental import jitclass

from glopss_torch import (
    GLOPSS,
    Bootstrap,
    LatentLaplacian,
    NeuralGLOPSS,
    TableGLOPSS,
    UnrolledGLOPSS,
)
from glopss_torch._exact.numba import caching, jit
from glopss_torch.pyg import GraphLayer
from tests.support import assert_same, finish, launch, signals

X = signals()

CACHED = """
import glob, os, sys
from glopss_torch._exact.numba import jit
def double(value):
    return 2 * value
assert jit.entry(double)(4) == 8
for name in glob.glob(os.environ["NUMBA_CACHE_DIR"] + "/**/*" + sys.argv[1], recursive=True):
    os.truncate(name, 40)
    print("cut", file=sys.stderr)
assert jit.entry(double)(4) == 8
"""

UNCOMPILED = """
import sys, torch
from glopss_torch import GLOPSS
x = torch.load(sys.argv[1] + "/x.pt").requires_grad_()
index, weight = GLOPSS(3)(x).edges()
(gradient,) = torch.autograd.grad(weight.square().sum(), x)
torch.save((index, weight.detach(), gradient), sys.argv[1] + "/found.pt")
"""


def test_the_users_own_numba_code_compiles_after_a_solve():
    GLOPSS()(X)
    made = {}
    exec("def twice(value): return 2 * value", made)
    assert numba.njit(made["twice"])(4) == 8

    @jitclass([("value", numba.int64)])
    class Box:
        def __init__(self, value):
            self.value = value

    assert Box(3).value == 3


def test_the_kernel_runs_as_plain_python_when_numba_is_switched_off(tmp_path):
    (tmp_path / "program.py").write_text(UNCOMPILED)
    torch.save(X, tmp_path / "x.pt")
    finish(
        launch(tmp_path / "program.py", tmp_path, command=[sys.executable], NUMBA_DISABLE_JIT="1")
    )
    x = X.clone().requires_grad_()
    index, weight = GLOPSS(3)(x).edges()
    (gradient,) = torch.autograd.grad(weight.square().sum(), x)
    torch.testing.assert_close(torch.load(tmp_path / "found.pt"), (index, weight, gradient))


def test_an_inner_function_is_built_only_into_its_caller():
    """`test_numba.py` shows the way round a Numba that keeps its code elsewhere."""

    @jit.inner
    def double(value):
        return 2 * value

    assert numba.njit(lambda value: double(value) + 1)(4) == 9
    (compiled,) = double.overloads.values()
    assert not list(compiled.library.get_defined_functions())


@pytest.mark.parametrize("part", [".nbi", ".nbc"])
def test_a_cache_that_is_cut_short_is_compiled_again(part, tmp_path):
    (tmp_path / "program.py").write_text(CACHED)
    process = launch(
        tmp_path / "program.py", part, command=[sys.executable], NUMBA_CACHE_DIR=str(tmp_path)
    )
    messages = finish(process)
    assert "cut" in messages
    assert messages.count("compiling") == 1


@pytest.mark.parametrize("fault", [errno.ENOSPC, errno.EROFS])
@pytest.mark.parametrize(
    "failing", ["numba.core.caching.IndexDataCacheFile.save", "tempfile.TemporaryFile"]
)
def test_a_cache_that_is_full_or_read_only_costs_one_notice(
    fault, failing, monkeypatch, capsys, tmp_path
):
    """Permissions do not bind the root user, so the faults are raised by hand."""

    def refuse(*arguments, **options):
        raise OSError(fault, "cannot write")

    def double(value):
        return 2 * value

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(failing, refuse)
    monkeypatch.setattr(caching, "_cache_folder", caching._cache_folder.__wrapped__)
    caching._say_compiling.cache_clear()
    assert jit.entry(double)(4) == jit.entry(double)(4) == 8
    assert capsys.readouterr().err.count("compiling") == 1
    assert not list(tmp_path.rglob("*.nbc"))


@pytest.mark.parametrize("is_collecting", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(is_collecting):
    try:
        gc.enable() if is_collecting else gc.disable()
        assert jit._quickened(lambda signature: gc.isenabled())(()) is False
        assert gc.isenabled() == is_collecting
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("make", "option", "value"),
    [
        (GLOPSS, "degree", 3),
        (GLOPSS, "metric", "cosine"),
        (GLOPSS, "standardize", True),
        (GLOPSS, "solver", "newton"),
        (lambda **options: GLOPSS(learnable=True, **options), "degree", 3),
        (UnrolledGLOPSS.from_pretrained, "degree", 3),
        (NeuralGLOPSS.from_pretrained, "standardize", True),
        (TableGLOPSS.from_pretrained, "degree", 3),
        (LatentLaplacian, "num_hidden", 1),
        (lambda **options: Bootstrap(GLOPSS(), **options), "seed", 3),
    ],
)
def test_an_assigned_option_is_checked_used_and_shown(make, option, value):
    estimator = make()
    built = make(**{option: value})
    setattr(estimator, option, value)
    with pytest.raises((ValueError, TypeError), match=option):
        setattr(estimator, option, "nonsense")
    assert repr(copy.deepcopy(estimator)) == repr(built) != repr(make())
    assert_same(estimator(X), built(X))


def test_a_subclass_and_a_hook_are_called_with_a_batch_and_a_prior():
    calls = []

    class Logged(GLOPSS):
        def forward(self, *arguments, **known):
            calls.append("forward")
            return super().forward(*arguments, **known)

    hooked = GLOPSS(2)
    hooked.register_forward_hook(lambda *_: calls.append("hook"))
    known = dict(batch=torch.arange(12) // 6, prior=torch.tensor([[0, 6], [5, 9]]))
    for estimator in (Logged(2), hooked):
        assert_same(GraphLayer(estimator)(X, **known)[1], GraphLayer(GLOPSS(2))(X, **known)[1])
    assert calls == ["forward", "hook"]


def test_pairs_in_one_graphs_numbering_are_warned_of():
    with pytest.warns(UserWarning, match="first graph"):
        GLOPSS(2)(torch.stack([X, X]), prior=torch.tensor([[0, 1], [5, 9]]))


def test_operators_that_wait_are_tagged_for_cuda_graphs():
    GLOPSS()
    assert torch.Tag.cudagraph_unsafe in torch.ops.glopss.exact_graph.default.tags
