"""After an operation, torch's idle threads spin on the cores that the kernel's threads need."""

import ctypes
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path

import torch

_SOFT_PAUSE = 1  # omp_pause_soft
_FORKED = 0x40  # Linux's PF_FORKNOEXEC, which tells of a fork before the import
_IMPORTED_IN = os.getpid()


def pause_idle_threads() -> None:
    """Where torch has OpenMP 5. They come back with the next parallel operation."""
    pause = _find_pause(os.getpid())
    if pause:
        pause(_SOFT_PAUSE)


@cache
def _find_pause(process: int) -> Callable[[int], int] | None:
    """None unless this is known to be no fork, which would wait for its parent's threads."""
    stat = Path(f"/proc/{process}/stat")
    if process != _IMPORTED_IN or not stat.exists():
        return None
    if int(stat.read_bytes().rpartition(b")")[2].split()[6]) & _FORKED:
        return None
    return getattr(ctypes.CDLL(torch._C.__file__), "omp_pause_resource_all", None)
