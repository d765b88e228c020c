"""End a distributed run cleanly."""

import atexit
from functools import cache

from torch import distributed


def close_group_at_exit(processes: int) -> None:
    """Lightning leaves a CPU group open, and its threads can abort a Python that is exiting."""
    if processes > 1:
        _register()


@cache
def _register() -> None:
    atexit.register(_close_group)


def _close_group() -> None:
    if distributed.is_available() and distributed.is_initialized():
        distributed.destroy_process_group()
