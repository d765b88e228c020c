"""Write files whole or not at all, and load tensors without running code."""

import hashlib
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

PARTIAL = ".partial-"  # begins the name of a file that is still being written
MANIFEST = "glopss-batch.json"  # says what made the graphs of a folder


def digest(module: torch.nn.Module) -> str:
    """A short hash of the weights."""
    total = hashlib.sha256()
    for value in module.state_dict().values():
        total.update(value.cpu().double().numpy().tobytes())
    return total.hexdigest()[:16]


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
        raise ValueError(
            f"{path} is damaged, or holds more than tensors and plain values; "
            "use another copy, or save only tensors"
        ) from error
