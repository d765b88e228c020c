"""The record that keeps one job's graphs from passing for another's.

It has the job's options, and a receipt for each graph: the checksums of its input and of its file.
A graph is done if both still match. Times cannot tell that, since `mv` and `unzip` keep old ones.
While a job runs, each process appends its receipts to a journal, which ends up in the record.
"""

import json
import os
import platform
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._core.files import MANIFEST, PARTIAL, replacing

VERSION = 3  # version 2 had no receipts, and version 1 had only the input's last name
_NO_OPTIONS = ("version", "path", "checksum", "receipts")
_JOURNAL = ".receipts-"

Record = dict[str, Any]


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


def receipt(name: str, of_input: str, graph: Path) -> str:
    """The line which says that this file was made from an input with that checksum."""
    return f"{of_input} {checksum([graph])} {json.dumps(name)}"


def claim(folder: Path, job: Record, contents: Callable[[], str | None]) -> Record:
    """Make sure that whatever the folder holds came from this `job`, and return its record.

    An input is the same if it has the same `path`, or if it has moved and has the same `contents`.
    """
    manifest = folder / MANIFEST
    ours = json.loads(json.dumps(job, default=repr))
    folder.mkdir(parents=True, exist_ok=True)
    has_files = any(not file.name.startswith(".") for file in folder.iterdir())
    if not manifest.exists():
        if has_files:
            raise FileExistsError(f"{folder} holds other files; name a new or empty folder")
        _create(manifest, {"version": VERSION, **ours, "checksum": contents(), "receipts": []})
    theirs = _read(manifest)  # which another job may have created in the meantime
    _compare(folder, ours, theirs, contents)
    for leftover in folder.glob(f"{PARTIAL}*.{job['format']}"):
        leftover.unlink(missing_ok=True)
    return theirs


def upgrade(folder: Path, job: Record, contents: str | None, receipts: Iterable[str]) -> None:
    """Replace a record of an earlier version."""
    record = {"version": VERSION, **job, "checksum": contents, "receipts": sorted(receipts)}
    _write(folder / MANIFEST, record)


def add_receipt(folder: Path, line: str) -> None:
    """Append it to this process's journal."""
    path = folder / f"{_JOURNAL}{platform.node()}-{os.getpid()}"
    with path.open("a", encoding="ascii") as journal:
        journal.write(f"\n{line}")  # an earlier line may have been cut short


def read_receipts(folder: Path) -> set[str]:
    """Those of the journals and of the record. They move from the first to the second."""
    lines = set()
    for journal in folder.glob(f"{_JOURNAL}*"):
        with suppress(FileNotFoundError):
            lines.update(journal.read_text("ascii", "replace").splitlines())
    lines.update(_read(folder / MANIFEST).get("receipts", ()))
    return lines - {""}


def close_journals(folder: Path) -> None:
    """Move their receipts into the record."""
    journals = list(folder.glob(f"{_JOURNAL}*"))
    if journals:
        manifest = folder / MANIFEST
        _write(manifest, _read(manifest) | {"receipts": sorted(read_receipts(folder))})
    for journal in journals:
        journal.unlink(missing_ok=True)


def _create(manifest: Path, record: Record) -> None:
    """Write the record, unless there is one. Of jobs that try at once, exactly one does."""
    draft = manifest.with_name(f".{platform.node()}-{os.getpid()}-{manifest.name}")
    _write(draft, record)
    try:
        os.link(draft, manifest)
    except FileExistsError:
        pass
    except OSError:  # a file system with no hard links
        with suppress(FileExistsError), manifest.open("xb") as file:
            file.write(draft.read_bytes())
    finally:
        draft.unlink()


def _write(manifest: Path, record: Record) -> None:
    with replacing(manifest) as temporary, temporary.open("w") as file:
        json.dump(record, file, indent=2, default=repr)
        file.flush()
        os.fsync(file.fileno())  # a power cut may cost a graph, and must not cost the record


def _read(manifest: Path) -> Record:
    try:
        record = dict(json.loads(manifest.read_text()))
        newer = record["version"] > VERSION
    except (ValueError, TypeError, KeyError):
        raise ValueError(f"{manifest} is damaged; name another folder") from None
    if newer:
        raise ValueError(f"{manifest} has format version {record['version']}; upgrade glopss-torch")
    return record


def _compare(
    folder: Path, ours: Record, theirs: Record, contents: Callable[[], str | None]
) -> None:
    def refuse(name: str) -> None:
        raise FileExistsError(
            f"{folder} holds graphs made with {name}={theirs.get(name)!r}, not "
            f"{ours.get(name)!r}; name another folder"
        )

    for name in ours | theirs:
        unrecorded = theirs["version"] == 1 and name not in theirs and ours[name] is False
        if name not in _NO_OPTIONS and not unrecorded and ours.get(name) != theirs.get(name):
            refuse(name)
    moved = "path" not in ours or ours["path"] != theirs.get("path")
    if moved and theirs.get("checksum") and theirs["checksum"] != contents():
        if "path" in ours:
            refuse("path")
        raise FileExistsError(f"{folder} holds the graphs of another dataset; name another folder")
