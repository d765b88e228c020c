"""From a file to plain bytes: compression, archives and encodings, within the limits on size."""

import bz2
import codecs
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

from ._limits import check_bytes, check_expansion
from ._options import pick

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
    return head.startswith((*_OPENERS, _ZIP))


@contextmanager
def unpacked(file: IO[bytes], name: str, key: str | None) -> Iterator[tuple[Path, str | None]]:
    """A temporary file of what `file` holds, and the `key` if that did not pick a member.

    It goes to disk, so that a file that expands past the limit never fills the memory.
    """
    head, size = file.read(8), file.seek(0, os.SEEK_END)
    file.seek(0)
    with ExitStack() as stack:
        if head.startswith(_ZIP):
            archive = stack.enter_context(zipfile.ZipFile(file))
            members = [each for each in archive.namelist() if not each.endswith("/")]
            tables = [
                m for m in members if not any(p.lower().startswith(_NO_TABLE) for p in m.split("/"))
            ]
            if len(tables) == 1 and key not in members:
                name = tables[0]
            else:
                name, key = pick(members if key in members else tables, key, "files"), None
            check_bytes(archive.getinfo(name).file_size)
            stream = stack.enter_context(archive.open(name))
        else:
            opener = next(opener for magic, opener in _OPENERS.items() if head.startswith(magic))
            stream = stack.enter_context(opener(file))
            name = PurePosixPath(name).stem if name.lower().endswith(PACKED_SUFFIXES) else name
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        with (path := Path(folder, "table" + PurePosixPath(name).suffix[:12])).open("wb") as plain:
            while block := stream.read(_BLOCK):
                check_expansion(plain.tell() + len(block), file.tell(), size)
                plain.write(block)
        yield path, key


def seekable(stream: IO[bytes]) -> IO[bytes]:
    """A plain file as it is, and what is left of any other stream in memory."""
    if isinstance(getattr(stream, "raw", None), io.FileIO) and stream.seekable():
        check_bytes(size := os.fstat(stream.fileno()).st_size)
        if size and not stream.tell():
            return stream
    whole = io.BytesIO()
    while block := stream.read(_BLOCK):
        check_bytes(whole.tell() + len(block))
        whole.write(block)
    whole.seek(0)
    return whole


def find_encoding(data: bytes) -> str:
    head = data[:4096]
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for zeros, others, name in ((head[1::2], head[::2], "le"), (head[::2], head[1::2], "be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return f"utf-16-{name}"
    if 0 in head:
        raise ValueError("it is not text; give it the extension of its format, or save it as CSV")
    try:
        data.isascii() or data.decode()
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"
