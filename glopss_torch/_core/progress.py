"""A progress bar that short work never shows."""

from typing import Any

_QUIET_SECONDS = 3


def progress_bar(total: int, unit: str, shown: bool, delay: float = _QUIET_SECONDS) -> Any:
    """A `tqdm` bar to use in a `with` block."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # or tqdm would leave a thread running for good

    return Bar(total=total, unit=f" {unit}", delay=delay, disable=not shown)
