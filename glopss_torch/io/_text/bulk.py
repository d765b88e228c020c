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
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from .._limits import check_values
from .._options import Options
from .cells import MISSING, decimal_mark, to_numbers
from .encodings import UTF8, WESTERN, chosen_encoding, encoding_notes, find_encoding
from .grid import Grid, make_grid, split_cells
from .rows import SAMPLE
from .split import split_rows

_LONG = 2**20  # bytes from which it pays
_PIECE = 2**22  # bytes for one thread at a time
_BLOCK = 2**20  # bytes that Arrow converts at a time, and so the longest row
_MAX_THREADS = 8
_GAPS = {"NaN", *(case(gap) for gap in MISSING for case in (str.lower, str.upper, str.title))}


def text_grid(file: IO[bytes], options: Options) -> Grid:
    """The grid may read from `file` again, to show a cell as it was written."""
    if file.seek(0, os.SEEK_END) > _LONG and options.rows is None and options.encoding is None:
        threads = min(os.cpu_count() or 1, _MAX_THREADS)
        with suppress(_IrregularError), ThreadPoolExecutor(threads) as pool:
            return _in_bulk(_Pieces(file), options, pool)
    file.seek(0)
    data = file.read()
    encoding, notes = chosen_encoding(data, options.encoding)
    rows, delimiter = split_rows(data, encoding, options.delimiter)
    grid = make_grid(rows, options, delimiter)
    return grid._replace(notes=grid.notes + notes)


class _IrregularError(Exception):
    """The text needs the slow way."""


def _require(condition: object) -> None:
    if not condition:
        raise _IrregularError


class _Pieces:
    """The first lines of a file, and the rest in runs of whole lines that are read when needed."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.lock = threading.Lock()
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
    _require(encoding in (UTF8, WESTERN))
    return int(np.count_nonzero(np.frombuffer(text, np.uint8)[:-1] == ord("\n"))) + 1, encoding


class _Head(NamedTuple):
    """The first rows, which went the slow way, and the dialect that they settled."""

    grid: Grid
    span: int  # the cells in a row, with those after trailing separators
    delimiter: str
    decimal: str
    encoding: str


def _in_bulk(pieces: _Pieces, options: Options, pool: ThreadPoolExecutor) -> Grid:
    _require(pieces.numbers)
    surveys = pool.map(lambda piece: _survey(pieces.read(piece)), pieces.numbers)
    counts, encodings = zip(*surveys, strict=True)
    _, first_encoding = _survey(pieces.first)
    encoding = WESTERN if WESTERN in (first_encoding, *encodings) else UTF8
    body = _Body(pieces, _head(pieces.first, encoding, options), counts)
    body.copy_head(pool)
    list(pool.map(body.parse, pieces.numbers))
    return body.grid()


class _Body:
    """The cells of the whole text, which several threads fill piece by piece."""

    def __init__(self, pieces: _Pieces, head: _Head, counts: tuple[int, ...]) -> None:
        known, width = head.grid.values.shape
        self.pieces = pieces
        self.head = head
        self.starts = list(accumulate(counts, initial=known))  # of each piece's rows
        check_values((self.starts[-1], width))
        self.values = np.empty((width, self.starts[-1])).T  # column by column, as Arrow gives them
        self.kinds = np.zeros((width, self.starts[-1]), np.uint8).T
        self.has_words = head.grid.kinds.any(0)
        self.texts: dict[tuple[int, int], pa.Array] = {}  # by column and piece
        self.settings = _arrow_settings(head, self.has_words)

    def copy_head(self, pool: ThreadPoolExecutor) -> None:
        """The first write to each page costs a fifth of the reading, so the threads share them."""
        grid = self.head.grid
        self.kinds[: len(grid.values), self.has_words] = grid.kinds[:, self.has_words]
        targets = np.array_split(self.values[: len(grid.values)], _MAX_THREADS, 1)
        list(pool.map(np.copyto, targets, np.array_split(grid.values, _MAX_THREADS, 1)))

    def parse(self, piece: int) -> None:
        rows = slice(self.starts[piece], self.starts[piece + 1])
        try:
            table = csv.read_csv(pa.BufferReader(self.pieces.read(piece)), **self.settings)
        except ValueError as error:
            raise _IrregularError from error
        _require(len(table) == rows.stop - rows.start)
        columns = table.columns[: len(self.has_words)]
        for j, column in enumerate(columns):
            if self.has_words[j]:
                self._parse_words(column, j, piece, rows)
            else:
                self.values[rows, j] = column.to_numpy()
        if all(self.has_words[j] or column.null_count for j, column in enumerate(columns)):
            is_empty = np.isnan(self.values[rows]).all(1)  # which may be a blank line or a footnote
            _require(not (is_empty & ((self.kinds[rows] > 0).sum(1) < 2)).any())

    def _parse_words(self, column: pa.ChunkedArray, j: int, piece: int, rows: slice) -> None:
        """Each distinct cell is looked at once."""
        self.texts[j, piece] = pc.utf8_trim_whitespace(column.combine_chunks())
        coded = self.texts[j, piece].dictionary_encode()
        numbers, kinds = to_numbers(coded.dictionary, self.head.decimal)
        places = coded.indices.to_numpy()
        self.values[rows, j] = numbers[places]
        self.kinds[rows, j] = kinds[places]
        if j == 0:  # where a comment would begin
            _require(not pc.any(pc.match_substring_regex(coded.dictionary, "^[#%/!]")).as_py())

    def grid(self) -> Grid:
        head = self.head.grid

        @lru_cache(4)
        def lines(piece: int) -> list[bytes]:
            return self.pieces.read(piece).split(b"\n")

        def cell(row: int, column: int) -> str:
            if row < self.starts[0]:
                return head.cell(row, column)
            piece = int(np.searchsorted(self.starts, row, "right")) - 1
            text = lines(piece)[row - self.starts[piece]]
            (line,), _ = split_rows(text, self.head.encoding, self.head.delimiter)
            return line.cells()[column]

        def words(column: int) -> pa.Array:
            later = [self.texts[column, piece] for piece in self.pieces.numbers]
            return pa.concat_arrays([head.words(column), *later])

        later_numbers = np.arange(self.starts[-1] - self.starts[0]) + 2 * SAMPLE + 1
        row_numbers: Any = np.append(head.row_numbers, later_numbers)
        return head._replace(
            values=self.values,
            kinds=self.kinds,
            cell=cell,
            words=words,
            row_numbers=row_numbers,
            notes=head.notes + encoding_notes(self.head.encoding),
        )


def _arrow_settings(head: _Head, has_words: np.ndarray) -> dict[str, Any]:
    types = [pa.string() if words else pa.float64() for words in has_words]
    types += [pa.null()] * (head.span - len(types))  # after trailing separators
    names = [str(column) for column in range(len(types))]
    return {
        "read_options": csv.ReadOptions(
            column_names=names,
            use_threads=False,
            block_size=_BLOCK,
            encoding=WESTERN if head.encoding == WESTERN else "utf8",
        ),
        "parse_options": csv.ParseOptions(delimiter=head.delimiter, ignore_empty_lines=False),
        "convert_options": csv.ConvertOptions(
            column_types=dict(zip(names, types, strict=True)),
            null_values=sorted(_GAPS - {""} if head.delimiter == " " else _GAPS),
            decimal_point=head.decimal,
        ),
    }


def _head(data: bytes, encoding: str, options: Options) -> _Head:
    try:
        rows, delimiter = split_rows(data, encoding, options.delimiter)
        decimal = options.decimal or _decimal([row.text for row in rows[-SAMPLE:]], delimiter)
        grid = make_grid(rows, replace(options, decimal=decimal), delimiter, whole=False)
    except ValueError as error:
        raise _IrregularError from error
    _require(len(grid.values) >= SAMPLE and data.count(b"\r") == data.count(b"\r\n"))
    _require(delimiter.isascii() and not (delimiter == " " and grid.kinds.any()))
    _require(not any("end early" in note for note in grid.notes))
    return _Head(grid, span=rows[-1].span, delimiter=delimiter, decimal=decimal, encoding=encoding)


def _decimal(lines: list[str], delimiter: str) -> str:
    """The mark that these lines show, or a point where a comma cannot be meant."""
    mark = decimal_mark(split_cells(lines))
    may_be_comma = delimiter == ";" or (delimiter != "," and any("," in line for line in lines))
    _require(mark or not may_be_comma)
    return mark or "."
