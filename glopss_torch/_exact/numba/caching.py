"""Keep the compiled kernel for later processes. This uses private names of Numba's."""

import getpass
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache

_SOLVERS = Path(__file__).parent.parent


def cache_for(function: Callable[..., Any]) -> Any:
    """The function's cache. Numba reads its folder from a setting, which is put back at once."""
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
