"""Write files whole or not at all, and load tensors without running code."""

import errno
import hashlib
import os
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

PARTIAL = ".partial-"  # begins the name of a file that is still being written
MANIFEST = "glopss-batch.json"  # says what made the graphs of a folder
_NO_SPACE = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
_NO_MEMORY = re.compile(r"allocat\w+ (memory|failed)|bad_alloc|start new thread|spawn thread", re.I)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether that is the cause of the error. Each library has its own way to say so."""
    for cause in _causes(error):
        if isinstance(cause, MemoryError) or getattr(cause, "errno", None) == errno.ENOMEM:
            return True
        if isinstance(cause, RuntimeError | OSError) and _NO_MEMORY.search(str(cause)):
            return True
    return False


def lack_of_space(error: BaseException) -> OSError | None:
    """The cause of the error, if that is a full disk, a quota or a limit on a file's size."""
    for cause in _causes(error):
        if isinstance(cause, OSError) and cause.errno in _NO_SPACE:
            return cause
    return None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def out_of_memory(name: object) -> MemoryError:
    """The error for a file that could not be read for lack of memory."""
    return MemoryError(f"{name}: ran out of memory while reading it; split it, or free some memory")


def digest(module: torch.nn.Module) -> str:
    """A short hash of the weights."""
    total = hashlib.sha256()
    for value in module.state_dict().values():
        total.update(value.cpu().double().numpy().tobytes())
    return total.hexdigest()[:16]


def check_distinct(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Raise if an output would overwrite an input, or another output."""
    for place, target in enumerate(outputs):
        if any(_is_same_file(target, source) for source in inputs):
            raise ValueError(f"{target} is an input; write to another file")
        if any(_is_same_file(target, other) for other in outputs[:place]):
            raise ValueError(f"{target} is named for two outputs; give each its own name")


def _is_same_file(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return first.resolve() == second.resolve()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path, which takes the place of `path` if the block succeeds."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: create the folder {path.parent} first")
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder; name a file")
    if path.exists() and not path.is_file():  # a device or a pipe is written to, never replaced
        yield path
        return
    path = path.resolve()
    temporary = path.with_name(f"{PARTIAL}{os.getpid()}-{path.name}")
    try:
        yield temporary
        temporary.replace(path)
    except Exception as error:
        cause = lack_of_space(error)
        if cause is None or cause.filename not in (None, str(temporary)):
            raise
        assert cause.errno is not None
        reason = f"cannot write it ({os.strerror(cause.errno)}); make room, or write elsewhere"
        raise OSError(cause.errno, reason, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def load_tensors(path: Path) -> Any:
    """What `torch.save` wrote, if it is only tensors and plain values."""
    try:
        if zipfile.is_zipfile(path):  # torch itself does not verify the checksums
            with zipfile.ZipFile(path) as archive:
                if archive.testzip():
                    raise zipfile.BadZipFile
        with torch.sparse.check_sparse_tensor_invariants():  # a bad index would crash the process
            return torch.load(path, map_location="cpu", weights_only=True)
    except (FileNotFoundError, IsADirectoryError, PermissionError):
        raise
    except Exception as error:  # a damaged file can raise nearly anything
        if is_out_of_memory(error):
            raise out_of_memory(path) from None
        raise ValueError(
            f"{path} is damaged, or holds more than tensors and plain values; "
            "use another copy, or save only tensors"
        ) from error
