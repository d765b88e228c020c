"""Share the kernel's work among as many threads as torch uses."""

import _thread
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np
import torch

from .openmp import pause_idle_threads
from .records import Array

Result = TypeVar("Result")

_NODES_PER_THREAD = 1000  # about a millisecond of work, which pays for starting a thread
_PAIRS_PER_NODE = 300.0  # that cost as much as one node does


def threads_for(nodes: int) -> int:
    """How many threads are worth starting for a batch of that many nodes."""
    return max(1, min(torch.get_num_threads(), nodes // _NODES_PER_THREAD))


def even_parts(sizes: Array) -> list[slice]:
    """Runs of graphs of those sizes that take about equally long, one for each thread."""
    threads = min(len(sizes), threads_for(int(sizes.sum())))
    if threads == 1:
        return [slice(None)]
    work = np.cumsum(sizes * (sizes + _PAIRS_PER_NODE))
    cuts = work.searchsorted(work[-1] * np.arange(1, threads) / threads, "right")
    return [slice(first, last) for first, last in pairwise(sorted({0, *cuts, len(sizes)}))]


def in_threads(calls: Sequence[Callable[[], Result]]) -> list[Result]:
    """Their results. The threads end with the call, so a fork finds none."""
    if len(calls) == 1:
        return [calls[0]()]
    pause_idle_threads()
    workers = []
    try:
        for call in calls[1:]:
            workers.append(_Worker(call))
        return [calls[0](), *(worker.result() for worker in workers)]
    finally:
        for worker in workers:
            worker.wait()


class _Worker(Generic[Result]):
    """One call in a thread of its own.

    `threading` and `concurrent.futures` wait in Python code, where a Ctrl-C can break their locks
    and come out as a `RuntimeError`. A plain lock is taken in one step.
    """

    def __init__(self, call: Callable[[], Result]) -> None:
        self._error: BaseException | None = None
        self._is_done = False
        self._running = _thread.allocate_lock()
        self._running.acquire()
        _thread.start_new_thread(self._run, (call,))

    def wait(self) -> None:
        if not self._is_done:
            self._running.acquire()

    def result(self) -> Result:
        self.wait()
        if self._error is not None:
            raise self._error
        return self._result

    def _run(self, call: Callable[[], Result]) -> None:
        try:
            self._result = call()
        except BaseException as error:
            self._error = error
        finally:
            self._is_done = True
            self._running.release()
