"""Compile the kernel on first use, and keep the result for later processes."""

import gc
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
from numba.core.caching import FunctionCache, NullCache

from .linking import CalleeCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# No reassociation: Newton's carried slack depends on the order of its sums.
_njit: Any = partial(
    numba.njit, nogil=True, error_model="numpy", fastmath={"contract"}, no_cfunc_wrapper=True
)
_callee: Any = partial(_njit, no_cpython_wrapper=True, pipeline_class=CalleeCompiler)
_LARGE_FRAME = 2**17  # slots, which take a megabyte
_SOLVERS = Path(__file__).parent.parent


def inner(function: Function) -> Function:
    """Compile a function that only the kernel calls."""
    return _callee(function)


def leaf(function: Function) -> Function:
    """As `inner`, for one that allocates nothing. It counts no references, so a call is free."""
    return _callee(_nrt=False)(function)


def unordered(function: Function) -> Function:
    """As `leaf`, for one whose sums may be taken in any order, and so in vectors."""
    return _callee(_nrt=False, fastmath={"contract", "reassoc"})(function)


def entry(function: Function) -> Function:
    """Compile and cache a function that Python calls. It releases the GIL.

    It must return only numbers, and so it fills arrays that its caller has made. To hand back an
    array or a record, Numba runs Python code and does not check for an error. A signal that came
    during the call, such as Ctrl-C, would raise there and crash the process.
    """
    dispatcher = _njit(function)
    if dispatcher is function:  # under NUMBA_DISABLE_JIT
        return function
    dispatcher._cache = _cache_for(function)  # Numba has no public way to give a function its cache
    dispatcher.compile = _quickened(dispatcher.compile)
    return dispatcher


def _quickened(compile_for: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Spare the compiler two costs of Python's own, which can be a third of its time.

    The garbage collector would walk through all of torch again and again, so it waits. And Python
    maps its stack in chunks of 16 KB, anew for each call that crosses the end of one. A large
    frame gets a large chunk, which the compiler then stays in.
    """

    def call(signature: Any) -> Any:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return compile_for(signature)
        finally:
            if was_collecting:
                gc.enable()

    call.__code__ = call.__code__.replace(co_stacksize=_LARGE_FRAME)
    return call


def _cache_for(function: Callable[..., Any]) -> Any:
    """Numba reads its folder from a global setting, which is put back at once."""
    settings = vars(numba.config)
    users_folder = settings["CACHE_DIR"]
    settings["CACHE_DIR"] = _cache_folder()
    try:
        return _Cache(function) if settings["CACHE_DIR"] else _NoCache()
    except (OSError, RuntimeError):  # such as a package inside an archive
        return _NoCache()
    finally:
        settings["CACHE_DIR"] = users_folder


class _Cache(FunctionCache):
    """A cache that is damaged, or cannot be written, only costs the time to compile."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            compiled = super().load_overload(*arguments)
        except Exception:  # a file that is cut short can raise nearly anything
            compiled = None
            with suppress(OSError):
                self.flush()
        if compiled is None:
            _say_compiling()
        return compiled

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):  # a full or read-only folder, or a damaged index that stays
            super().save_overload(*arguments)


class _NoCache(NullCache):
    def load_overload(self, *arguments: Any) -> None:
        _say_compiling()


@cache
def _say_compiling() -> None:
    print("glopss-torch: compiling the CPU kernel, once; wait a moment", file=sys.stderr)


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
        lambda: _SOLVERS / "numba/__pycache__",
        lambda: Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "glopss-torch"),
        lambda: Path(tempfile.gettempdir(), f"glopss-torch-{getpass.getuser()}"),
    ]
    for home in homes:
        with suppress(KeyError, OSError, RuntimeError):
            parent = Path(home())
            parent.mkdir(0o755, parents=True, exist_ok=True)
            # A cache holds code, so one that another user could have written is not used.
            if hasattr(os, "getuid") and parent.stat().st_uid not in (0, os.getuid()):
                continue
            folder = parent / f"kernel-{digest.hexdigest()[:12]}"
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return str(folder)
    return ""
