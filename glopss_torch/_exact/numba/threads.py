"""Share the kernel's work among as many threads as torch uses."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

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
    with ThreadPoolExecutor(len(calls) - 1) as pool:
        others = [pool.submit(call) for call in calls[1:]]
        return [calls[0](), *(other.result() for other in others)]
