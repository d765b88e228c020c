"""Ctrl-C, or any signal whose handler raises, gives that exception and leaves the process whole."""

import signal
import sys
import time

import pytest

from glopss_torch._exact.numba.threads import in_threads
from tests.support import finish, launch

INTERRUPTED = """
import os, random, signal, subprocess, sys, torch
from glopss_torch import GLOPSS

torch.set_num_threads(int(sys.argv[2]))
x = torch.randn(*map(int, sys.argv[1].split("x")), requires_grad=True)
is_armed = False

def step():
    weight = GLOPSS()(x).edge_weight
    return weight, torch.autograd.grad(weight.square().sum(), x)

def handler(number, frame):
    global is_armed
    if is_armed:
        is_armed = False
        raise KeyboardInterrupt if number == signal.SIGINT else TimeoutError

expected = step()
signal.signal(signal.SIGINT, handler)
signal.signal(signal.SIGALRM, handler)
sender = subprocess.Popen(
    ["sh", "-c", f"while kill -INT {os.getpid()} && sleep 0.013 && kill -ALRM {os.getpid()}; "
     "do sleep 0.007; done"],
    stderr=subprocess.DEVNULL,
)
caught = []
while len(caught) < 120:
    try:
        is_armed = True
        for _ in range(1000):
            step()
    except (KeyboardInterrupt, TimeoutError) as error:
        caught.append(type(error))
sender.kill()
sender.wait()
assert set(caught) == {KeyboardInterrupt, TimeoutError}
torch.testing.assert_close(step(), expected)
"""

AT_EVERY_LINE = """
import itertools, sys, time
from glopss_torch._exact.numba.threads import in_threads

def interrupt_at(moment):
    steps = itertools.count()
    def trace(frame, event, argument):
        if event in ("line", "return") and next(steps) == moment:
            raise KeyboardInterrupt
        return trace
    return trace

calls = [lambda: 1, lambda: time.sleep(0.002) or 2]
in_threads(calls)
for moment in itertools.count():
    try:
        sys.settrace(interrupt_at(moment))
        results = in_threads(calls)
        sys.settrace(None)
        break
    except KeyboardInterrupt:
        pass
assert results == [1, 2] and moment > 5
"""

WHILE_COMPILING = """
import signal, sys, torch
from glopss_torch import GLOPSS

signal.signal(signal.SIGINT, signal.default_int_handler)  # which a background job lacks
x = torch.randn(30, 4)
try:
    GLOPSS()(x)
except KeyboardInterrupt:
    print("interrupted", file=sys.stderr)
torch.testing.assert_close(GLOPSS()(x).adjacency, GLOPSS(solver="newton")(x).adjacency)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
@pytest.mark.parametrize(
    ("shape", "threads"),
    [("300x16", 1), ("64x50x16", 2), ("5000x2", 1)],
    ids=["one graph", "a batch in threads", "a list of pairs"],
)
def test_signals_during_a_training_loop(shape, threads, tmp_path):
    (tmp_path / "program.py").write_text(INTERRUPTED)
    finish(launch(tmp_path / "program.py", shape, threads, command=[sys.executable]))


def test_ctrl_c_at_each_step_of_waiting_for_threads():
    finish(launch(AT_EVERY_LINE, command=[sys.executable, "-c"]))


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        in_threads([lambda: 1, lambda: 1 / 0])


@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
def test_ctrl_c_while_the_kernel_compiles(tmp_path):
    (tmp_path / "program.py").write_text(WHILE_COMPILING)
    program = tmp_path / "program.py"
    process = launch(program, command=[sys.executable], NUMBA_CACHE_DIR=str(tmp_path))
    assert "compiling" in process.stderr.readline()
    time.sleep(1)
    process.send_signal(signal.SIGINT)
    assert "interrupted" in finish(process)
