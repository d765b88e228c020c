"""From bytes to rows of cells: compression, encoding, delimiter and quotes."""

import codecs
import csv
import gzip
import io
import os
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import BinaryIO

from ._cells import SEPARATOR, Row, is_value
from ._limits import check_bytes

_DELIMITERS = ("\t", ";", "|", ",", " ")  # the first wins a tie; a space is any whitespace
_SNIFF_LINES, _SNIFF_CELLS = 200, 40
_BLOCK = 2**24


def read_bytes(stream: BinaryIO) -> bytes:
    data = _read(stream)
    if data[:2] == b"\x1f\x8b":
        check_bytes(int.from_bytes(data[-4:], "little"))  # what the file itself declares
        data = _read(gzip.GzipFile(fileobj=io.BytesIO(data)))
    return data


def split_rows(data: bytes, encoding: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter."""
    if delimiter is None:
        delimiter = _sniff(list(islice(_lines(data, encoding), _SNIFF_LINES)))
    return list(_split(_lines(data, encoding), delimiter)), delimiter


def _read(stream: BinaryIO | gzip.GzipFile) -> bytes:
    if isinstance(getattr(stream, "raw", None), io.FileIO) and stream.seekable():
        check_bytes(size := os.fstat(stream.fileno()).st_size)
        if size:  # a plain file, read in one go
            return stream.read(size)
    whole = io.BytesIO()
    while block := stream.read(_BLOCK):
        check_bytes(whole.tell() + len(block))
        whole.write(block)
    return whole.getvalue()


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


def _lines(data: bytes, encoding: str) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), encoding)


def _sniff(lines: list[str]) -> str:
    """The delimiter that makes numbers of the most cells, late enough to be past any title."""

    def score(delimiter: str) -> tuple[float, bool]:
        rows = [row.cells() for row in _split(lines, delimiter, strict=False)]
        late = rows[len(rows) // 2 :][-20:]
        cells = [cell for row in late for cell in row[:_SNIFF_CELLS] if len(row) > 1]
        split = sum(len(row) > 1 for row in late) / max(len(late), 1)
        return split * sum(map(is_value, cells)) / max(len(cells), 1), split > 0

    return max(_DELIMITERS, key=score)


def _split(lines: Iterable[str], delimiter: str, strict: bool = True) -> Iterator[Row]:
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        line = line.removesuffix("\n")
        if '"' in line and not line.startswith("#"):
            line = line.replace("\t", " ").strip() if delimiter == " " else line
            # A quoted cell may run on into the next lines.
            rest = chain([line + "\n"], (more for _, more in numbered), ["\0"])
            try:
                cells = next(csv.reader(rest, delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                cells = ["\0"]
            if strict and cells[-1].endswith("\0"):
                raise ValueError(f"row {number} opens a quote that is never closed; close it")
            line = SEPARATOR.join(cells)
        elif delimiter == " ":
            line = SEPARATOR.join(line.split())
        else:
            line = line.replace(delimiter, SEPARATOR)
        if line.lstrip(SEPARATOR + " \t\x1a"):
            yield Row(number, line)
