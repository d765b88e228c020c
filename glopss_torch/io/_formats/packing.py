"""From a file to plain bytes: compression, archives and encodings, within the limits on size."""

import bz2
import gzip
import io
import lzma
import os
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from .._limits import check_bytes, check_expansion
from .._options import pick

_BLOCK = 2**22
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_ZIP = b"PK\x03\x04"
_NO_TABLE = ("readme", "licen", "__macosx", ".")  # how the other members of an archive begin
PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")


def is_packed(head: bytes) -> bool:
    """Whether a file that begins so is compressed, or an archive."""
    return head.startswith((*_OPENERS, _ZIP))


@contextmanager
def unpacked(file: IO[bytes], name: str, key: str | None) -> Iterator[tuple[Path, str | None]]:
    """A temporary file of what `file` holds, and the `key` if that did not pick a member.

    It goes to disk, so that a file that expands past the limit never fills the memory.
    """
    head = file.read(8)
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    with ExitStack() as stack:
        if head.startswith(_ZIP):
            archive = stack.enter_context(zipfile.ZipFile(file))
            name, key = _member(archive, key)
            check_bytes(archive.getinfo(name).file_size)
            stream = stack.enter_context(archive.open(name))
        else:
            opener = next(opener for magic, opener in _OPENERS.items() if head.startswith(magic))
            stream = stack.enter_context(opener(file))
            if name.lower().endswith(PACKED_SUFFIXES):
                name = PurePosixPath(name).stem
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        path = Path(folder, "table" + PurePosixPath(name).suffix[:12])
        with path.open("wb") as plain:
            for block in _blocks(stream):
                check_expansion(plain.tell() + len(block), file.tell(), size)
                plain.write(block)
        yield path, key


@contextmanager
def plain_file(path: Path) -> Iterator[Path]:
    """The file itself, or if it is compressed, a temporary file of its contents."""
    with path.open("rb") as file:
        is_plain = not is_packed(file.read(8))
        file.seek(0)
        if is_plain:
            check_bytes(path.stat().st_size)
            yield path
            return
        with unpacked(file, path.name, None) as (contents, _):
            yield contents


def _member(archive: zipfile.ZipFile, key: str | None) -> tuple[str, str | None]:
    """The table in an archive, and the `key` if that did not pick it."""
    members = [name for name in archive.namelist() if not name.endswith("/")]
    if key in members:
        return key, None
    tables = [
        name
        for name in members
        if not any(part.lower().startswith(_NO_TABLE) for part in name.split("/"))
    ]
    if len(tables) == 1:
        return (tables[0], key)
    return (pick(tables, key, "files"), None)


def _blocks(stream: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: stream.read(_BLOCK), b"")


def seekable(stream: IO[bytes]) -> IO[bytes]:
    """A plain file as it is, and what is left of any other stream in memory."""
    if isinstance(getattr(stream, "raw", None), io.FileIO) and stream.seekable():
        size = os.fstat(stream.fileno()).st_size
        check_bytes(size)
        if size and not stream.tell():
            return stream
    whole = io.BytesIO()
    for block in _blocks(stream):
        check_bytes(whole.tell() + len(block))
        whole.write(block)
    whole.seek(0)
    return whole
