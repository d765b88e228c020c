"""Newton's method as a CPU kernel, in Numba."""

from functools import cache
from types import ModuleType


@cache
def kernel() -> ModuleType:
    """The module `calls`. Numba is loaded only when this is first asked for."""
    from . import calls

    return calls
