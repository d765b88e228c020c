"""Compile the kernel on first use, and keep the result for later processes."""

import getpass
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# No reassociation: Newton's carried slack depends on the order of its sums.
_njit: Any = partial(
    numba.njit, nogil=True, error_model="numpy", fastmath={"contract"}, no_cfunc_wrapper=True
)
_SOLVERS = Path(__file__).parent.parent


def inner(function: Function) -> Function:
    """Compile a function that only the kernel calls."""
    return _njit(no_cpython_wrapper=True)(function)


def inlined(function: Function) -> Function:
    """Compile a function into its one caller, so that all that it calls is optimised once less."""
    return _njit(inline="always")(function)


def entry(function: Function) -> Function:
    """Compile and cache a function that Python calls. It releases the GIL."""
    folder, users = _cache_folder(), numba.config.CACHE_DIR  # type: ignore[attr-defined]
    vars(numba.config)["CACHE_DIR"] = folder
    try:
        return _njit(cache=bool(folder))(function)
    finally:
        vars(numba.config)["CACHE_DIR"] = users


@cache
def _cache_folder() -> str:
    """The first folder that is ours and can be written, or "" if there is none.

    It is named for all the solvers' source, as Numba itself watches only a function's own file.
    """
    digest = hashlib.sha256(os.environ.get("NUMBA_BOUNDSCHECK", "").encode())
    for path in sorted(_SOLVERS.rglob("*.py")):
        digest.update(path.read_bytes())
    homes: list[Callable[[], Any]] = [
        lambda: os.environ["NUMBA_CACHE_DIR"],
        lambda: _SOLVERS / "compiled/__pycache__",
        lambda: Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "glopss-torch"),
        lambda: Path(tempfile.gettempdir(), f"glopss-torch-{getpass.getuser()}"),
    ]
    for home in homes:
        with suppress(KeyError, OSError, RuntimeError):
            (parent := Path(home())).mkdir(0o755, parents=True, exist_ok=True)
            # A cache holds code, so one that another user could have written is not used.
            if hasattr(os, "getuid") and parent.stat().st_uid not in (0, os.getuid()):
                continue
            (folder := parent / f"kernel-{digest.hexdigest()[:12]}").mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return str(folder)
    return ""


class _Notice(event.Listener):
    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].__module__.startswith(__package__):
            self.said = True
            print("glopss-torch: compiling the CPU kernel, once; wait a moment", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
