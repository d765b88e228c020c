"""End a distributed run cleanly."""

import atexit
from functools import cache

from torch import distributed


@cache
def close_group_at_exit() -> None:
    """Lightning leaves a CPU group open, and its threads can abort a Python that is exiting."""
    atexit.register(_close_group)


def _close_group() -> None:
    if distributed.is_available() and distributed.is_initialized():
        distributed.destroy_process_group()
