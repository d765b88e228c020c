"""Read long text quickly: its first rows settle the dialect, and Arrow parses the others.

Anything irregular there sends the whole text the slow way, which can say what is wrong.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import accumulate, pairwise
from typing import BinaryIO

import numpy as np
import pyarrow as pa
from pyarrow import csv

from ._cells import MISSING, SEPARATOR, decimal_mark, to_numbers
from ._grid import COMMENT, SAMPLE, Grid, make_grid, split_cells
from ._limits import check_values
from ._text import find_encoding, read_bytes, split_rows

_LONG = 2**20  # bytes from which it pays
_PIECE = 2**23  # bytes for one thread at a time
_BLOCK = 2**20  # bytes that Arrow converts at a time, and so the longest row
_MAX_THREADS = 8
_GAPS = {"NaN", *(case(gap) for gap in MISSING for case in (str.lower, str.upper, str.title))}


def text_grid(
    stream: BinaryIO, header: bool | None, decimal: str | None, delimiter: str | None
) -> Grid:
    data = read_bytes(stream)
    encoding = find_encoding(data)
    if len(data) > _LONG and encoding in ("utf-8-sig", "cp1252"):
        try:
            return _in_bulk(data, encoding, header, decimal, delimiter)
        except _IrregularError:
            pass
    rows, delimiter = split_rows(data, encoding, delimiter)
    return make_grid(rows, header, decimal, delimiter)


class _IrregularError(Exception):
    """The text needs the slow way."""


def _require(condition: object) -> None:
    if not condition:
        raise _IrregularError


def _in_bulk(
    data: bytes, encoding: str, header: bool | None, decimal: str | None, delimiter: str | None
) -> Grid:
    start, end = 0, len(data)
    for _ in range(2 * SAMPLE):
        _require(start := data.find(b"\n", start) + 1)
    while end > start and data[end - 1] in b"\r\n":
        end -= 1
    _require(end > start)
    head, span, delimiter, decimal = _head(data[:start], encoding, header, decimal, delimiter)
    known, width = head.values.shape
    wordy = head.is_text.any(0)

    cuts = [start]
    while cuts[-1] < end:
        cuts.append(data.find(b"\n", cuts[-1] + _PIECE, end) + 1 or end)
    codes = np.frombuffer(data, np.uint8)
    counts = [int(np.count_nonzero(codes[a : b - 1] == ord("\n"))) + 1 for a, b in pairwise(cuts)]
    places = list(accumulate(counts, initial=known))
    check_values((places[-1], width))
    values = np.empty((width, places[-1])).T  # column by column, as Arrow gives them
    is_text = np.zeros((width, places[-1]), bool).T
    values[:known], is_text[:known] = head.values, head.is_text

    types = [pa.string() if words else pa.float64() for words in wordy]
    types += [pa.null()] * (span - width)  # after trailing separators
    names = [str(column) for column in range(len(types))]
    options = (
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
        text = memoryview(data)[cuts[piece] : cuts[piece + 1]]
        rows = slice(places[piece], places[piece + 1])
        try:
            table = csv.read_csv(pa.BufferReader(text), *options)
        except ValueError as error:
            raise _IrregularError from error
        _require(len(table) == counts[piece])
        for j, column in enumerate(table.columns[:width]):
            if wordy[j]:
                values[rows, j], is_text[rows, j] = to_numbers(column.combine_chunks(), decimal)
            else:
                values[rows, j] = column.to_numpy()
        _require(not (wordy[0] and any(map(COMMENT.match, table.column(0).to_pylist()))))
        _require(not np.isnan(values[rows]).all(1).any())

    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS)) as pool:
        list(pool.map(parse, range(len(counts))))

    @cache
    def lines(piece: int) -> list[bytes]:
        return data[cuts[piece] : cuts[piece + 1]].split(b"\n")

    def cell(row: int, column: int) -> str:
        if row < known:
            return head.cell(row, column)
        piece = int(np.searchsorted(places, row, "right")) - 1
        (line,), _ = split_rows(lines(piece)[row - places[piece]], encoding, delimiter)
        return line.cells()[column]

    numbers = [*head.row_numbers, *range(2 * SAMPLE + 1, 2 * SAMPLE + 1 + sum(counts))]
    return Grid(head.header, values, is_text, cell, numbers, head.notes)


def _head(
    data: bytes, encoding: str, header: bool | None, decimal: str | None, delimiter: str | None
) -> tuple[Grid, int, str, str]:
    """The first rows, the cells in each, the delimiter and the decimal mark."""
    try:
        rows, delimiter = split_rows(data, encoding, delimiter)
        late = [row.text for row in rows[-SAMPLE:]]
        if delimiter == "," or not (delimiter == ";" or any("," in text for text in late)):
            decimal = decimal or decimal_mark(split_cells(late)) or "."
        if not (decimal := decimal or decimal_mark(split_cells(late))):
            raise _IrregularError
        grid = make_grid(rows, header, decimal, delimiter)
    except ValueError as error:
        raise _IrregularError from error
    _require(len(grid.values) >= SAMPLE and data.count(b"\r") == data.count(b"\r\n"))
    _require(delimiter.isascii() and not (delimiter == " " and grid.is_text.any()))
    return grid, rows[-1].text.count(SEPARATOR) + 1, delimiter, decimal
