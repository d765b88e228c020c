"""The record that keeps one job's graphs from passing for another's."""

import json
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from .._core.files import MANIFEST, PARTIAL, replacing

_VERSION = 2  # version 1 had only the input's last name
_IDENTITY = ("version", "path", "checksum")


def checksum(files: Iterable[Path]) -> str:
    """Of the files' contents, one after another."""
    total = 0
    for path in files:
        try:
            with path.open("rb") as file:
                while block := file.read(2**22):
                    total = zlib.crc32(block, total)
        except OSError:  # that table will fail by itself
            continue
    return f"{total:08x}"


def claim(folder: Path, job: dict[str, Any], contents: Callable[[], str | None]) -> None:
    """Make sure that whatever the folder holds came from this `job`, and record that it does.

    An input is the same if it has the same `path`, or if it has moved and has the same `contents`.
    """
    manifest = folder / MANIFEST
    ours = json.loads(json.dumps(job, default=repr))
    folder.mkdir(parents=True, exist_ok=True)
    if manifest.exists():
        theirs = _read(manifest)
        _compare(folder, ours, theirs, contents)
    elif any(not file.name.startswith(".") and file != manifest for file in folder.iterdir()):
        raise FileExistsError(f"{folder} holds other files; name a new or empty folder")
    if not manifest.exists() or _read(manifest)["version"] < _VERSION:
        record = {"version": _VERSION, **ours, "checksum": contents()}
        with replacing(manifest) as temporary:
            temporary.write_text(json.dumps(record, indent=2))
    for leftover in folder.glob(f"{PARTIAL}*.{job['format']}"):
        leftover.unlink(missing_ok=True)


def _read(manifest: Path) -> dict[str, Any]:
    try:
        record = dict(json.loads(manifest.read_text()))
        newer = record["version"] > _VERSION
    except (ValueError, TypeError, KeyError):
        raise ValueError(f"{manifest} is damaged; name another folder") from None
    if newer:
        raise ValueError(f"{manifest} has format version {record['version']}; upgrade glopss-torch")
    return record


def _compare(
    folder: Path, ours: dict[str, Any], theirs: dict[str, Any], contents: Callable[[], str | None]
) -> None:
    def refuse(name: str) -> None:
        raise FileExistsError(
            f"{folder} holds graphs made with {name}={theirs.get(name)!r}, not "
            f"{ours.get(name)!r}; name another folder"
        )

    for name in ours | theirs:
        unrecorded = theirs["version"] == 1 and name not in theirs and ours[name] is False
        if name not in _IDENTITY and not unrecorded and ours.get(name) != theirs.get(name):
            refuse(name)
    moved = "path" not in ours or ours["path"] != theirs.get("path")
    if moved and theirs.get("checksum") and theirs["checksum"] != contents():
        if "path" in ours:
            refuse("path")
        raise FileExistsError(f"{folder} holds the graphs of another dataset; name another folder")
