"""Read long text quickly: its first rows settle the dialect, and Arrow parses the others.

Anything irregular there sends the whole text the slow way, which can say what is wrong.
"""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate, islice
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ._bytes import find_encoding
from ._cells import MISSING, SEPARATOR, decimal_mark, to_numbers
from ._grid import Grid, make_grid, split_cells
from ._limits import check_values
from ._options import Options
from ._rows import SAMPLE
from ._text import split_rows

_LONG = 2**20  # bytes from which it pays
_PIECE = 2**22  # bytes for one thread at a time
_BLOCK = 2**20  # bytes that Arrow converts at a time, and so the longest row
_MAX_THREADS = 8
_GAPS = {"NaN", *(case(gap) for gap in MISSING for case in (str.lower, str.upper, str.title))}


def text_grid(file: IO[bytes], options: Options) -> Grid:
    """The grid may read from `file` again, to show a cell as it was written."""
    if file.seek(0, os.SEEK_END) > _LONG and options.rows is None:
        threads = min(os.cpu_count() or 1, _MAX_THREADS)
        with suppress(_IrregularError), ThreadPoolExecutor(threads) as pool:
            return _in_bulk(_Pieces(file), options, pool)
    file.seek(0)
    rows, delimiter = split_rows(data := file.read(), find_encoding(data), options.delimiter)
    return make_grid(rows, options, delimiter)


class _IrregularError(Exception):
    """The text needs the slow way."""


def _require(condition: object) -> None:
    if not condition:
        raise _IrregularError


class _Pieces:
    """The first lines of a file, and the rest in runs of whole lines that are read when needed."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.lock = file, threading.Lock()
        end = file.seek(max(0, file.seek(0, os.SEEK_END) - _BLOCK))
        end += len(file.read().rstrip(b"\r\n"))
        file.seek(0)
        self.first = b"".join(islice(file, 2 * SAMPLE))
        self.cuts = [len(self.first)]
        while self.cuts[-1] < end:
            self.cuts.append(min(file.seek(self.cuts[-1] + _PIECE) + len(file.readline()), end))
        self.numbers = range(len(self.cuts) - 1)

    def read(self, piece: int) -> bytes:
        with self.lock:
            return self.file.read(self.cuts[piece + 1] - self.file.seek(self.cuts[piece]))


def _survey(text: bytes) -> tuple[int, str]:
    """The number of lines, and the encoding."""
    try:
        encoding = find_encoding(text)
    except ValueError as error:
        raise _IrregularError from error
    _require(encoding in ("utf-8-sig", "cp1252"))
    return int(np.count_nonzero(np.frombuffer(text, np.uint8)[:-1] == ord("\n"))) + 1, encoding


def _in_bulk(pieces: _Pieces, options: Options, pool: ThreadPoolExecutor) -> Grid:
    _require(pieces.numbers)
    counts, encodings = zip(
        *pool.map(lambda p: _survey(pieces.read(p)), pieces.numbers), strict=True
    )
    encoding = "cp1252" if "cp1252" in (_survey(pieces.first)[1], *encodings) else "utf-8-sig"
    head, span, delimiter, decimal = _head(pieces.first, encoding, options)
    known, width = head.values.shape
    wordy = head.kinds.any(0)

    places = list(accumulate(counts, initial=known))
    check_values((places[-1], width))
    values = np.empty((width, places[-1])).T  # column by column, as Arrow gives them
    kinds = np.zeros((width, places[-1]), np.uint8).T
    kinds[:known, wordy] = head.kinds[:, wordy]
    # The first write to each page costs a fifth of the whole reading, so the threads share them.
    parts = (np.array_split(each, _MAX_THREADS, 1) for each in (values[:known], head.values))
    list(pool.map(np.copyto, *parts))

    types = [pa.string() if words else pa.float64() for words in wordy]
    types += [pa.null()] * (span - width)  # after trailing separators
    names = [str(column) for column in range(len(types))]
    texts: dict[tuple[int, int], pa.Array] = {}  # by column and piece
    settings = (
        csv.ReadOptions(
            column_names=names,
            use_threads=False,
            block_size=_BLOCK,
            encoding="cp1252" if encoding == "cp1252" else "utf8",
        ),
        csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
        csv.ConvertOptions(
            column_types=dict(zip(names, types, strict=True)),
            null_values=sorted(_GAPS - {""} if delimiter == " " else _GAPS),
            decimal_point=decimal,
        ),
    )

    def parse(piece: int) -> None:
        rows = slice(places[piece], places[piece + 1])
        try:
            table = csv.read_csv(pa.BufferReader(pieces.read(piece)), *settings)
        except ValueError as error:
            raise _IrregularError from error
        _require(len(table) == counts[piece])
        for j, column in enumerate(table.columns[:width]):
            if wordy[j]:  # each distinct cell is looked at once
                texts[j, piece] = cells = pc.utf8_trim_whitespace(column.combine_chunks())
                coded = cells.dictionary_encode()
                numbers, kind = to_numbers(coded.dictionary, decimal)
                place = coded.indices.to_numpy()
                values[rows, j], kinds[rows, j] = numbers[place], kind[place]
                _require(
                    j or not pc.any(pc.match_substring_regex(coded.dictionary, "^[#%/!]")).as_py()
                )
            else:
                values[rows, j] = column.to_numpy()
        if all(
            words or column.null_count for words, column in zip(wordy, table.columns, strict=False)
        ):
            empty = np.isnan(values[rows]).all(1)  # which may be a blank line or a footnote
            _require(not (empty & ((kinds[rows] > 0).sum(1) < 2)).any())

    list(pool.map(parse, pieces.numbers))

    @lru_cache(4)
    def lines(piece: int) -> list[bytes]:
        return pieces.read(piece).split(b"\n")

    def cell(row: int, column: int) -> str:
        if row < known:
            return head.cell(row, column)
        piece = int(np.searchsorted(places, row, "right")) - 1
        (line,), _ = split_rows(lines(piece)[row - places[piece]], encoding, delimiter)
        return line.cells()[column]

    def words(column: int) -> pa.Array:
        return pa.concat_arrays([head.words(column), *(texts[column, p] for p in pieces.numbers)])

    numbers: Any = np.append(head.row_numbers, np.arange(sum(counts)) + 2 * SAMPLE + 1)
    return Grid(head.header, values, kinds, cell, words, numbers, head.notes)


def _head(data: bytes, encoding: str, options: Options) -> tuple[Grid, int, str, str]:
    """The first rows, the cells in each, the delimiter and the decimal mark."""
    try:
        rows, delimiter = split_rows(data, encoding, options.delimiter)
        late, decimal = [row.text for row in rows[-SAMPLE:]], options.decimal
        if delimiter == "," or not (delimiter == ";" or any("," in text for text in late)):
            decimal = decimal or decimal_mark(split_cells(late)) or "."
        if not (decimal := decimal or decimal_mark(split_cells(late))):
            raise _IrregularError
        grid = make_grid(rows, replace(options, decimal=decimal), delimiter, whole=False)
    except ValueError as error:
        raise _IrregularError from error
    _require(len(grid.values) >= SAMPLE and data.count(b"\r") == data.count(b"\r\n"))
    _require(delimiter.isascii() and not (delimiter == " " and grid.kinds.any()))
    return grid, rows[-1].text.count(SEPARATOR) + 1, delimiter, decimal
