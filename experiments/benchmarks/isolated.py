"""Run a function in a process of its own, to see how much memory it takes."""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits


def isolated(
    function: Callable[..., Any], *arguments: Any, first: Callable[[], Any] | None = None
) -> tuple[float, float]:
    """The seconds of the call, and the peak gigabytes of the process. `first` is not timed."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), first) as pool:
        return pool.submit(_measure, function, *arguments).result()


def _measure(function: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    torch.set_num_threads(1)
    with threadpool_limits(1):
        start = time.perf_counter()
        function(*arguments)
        seconds = time.perf_counter() - start
    if sys.platform != "linux":
        return seconds, float("nan")
    # Not `getrusage`, whose peak is inherited from the parent.
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return seconds, int(peak) * 1024 / 1e9
