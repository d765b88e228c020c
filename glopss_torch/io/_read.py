"""The one reader behind `glopss learn`, `glopss batch` and `read_table`."""

import io
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import dropwhile
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from .._core.extras import MissingExtraError
from .._core.files import is_out_of_memory, lack_of_space, out_of_memory
from ._formats.arrays import array_grid, tensor_array
from ._formats.matrix_market import is_10x, read_10x
from ._formats.packing import PACKED_SUFFIXES, is_packed, seekable, unpacked
from ._formats.registry import (
    READ_SUFFIXES,
    XLSX_SUFFIXES,
    Format,
    format_by_name,
    format_by_signature,
)
from ._formats.sheets import frame_grid, is_parquet_folder, read_parquet, read_xlsx
from ._options import Options, as_names
from ._table import Table, make_table
from ._text.bulk import text_grid
from ._text.cells import SEPARATOR
from ._text.encodings import chosen_encoding, find_encoding
from ._text.grid import Grid, make_grid
from ._text.split import from_arff, is_arff, split_rows

_HEAD = 2**20  # bytes that tell the kind of file, past any comments
_TEXT = (".csv", ".tsv", ".txt", ".dat", ".tab", ".1d", ".arff", ".gct", ".rdb")
TABLE_SUFFIXES = (*_TEXT, *PACKED_SUFFIXES, *READ_SUFFIXES)


def read_table(
    source: Any,
    *,
    nodes_in: str = "columns",
    key: str | None = None,
    select: Sequence[str] | None = None,
    drop: Sequence[str] = (),
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    rows: tuple[int, int] | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    long: bool | tuple[str, str] | None = None,
    value: str | None = None,
    repeats: str = "raise",
    channel: int | None = None,
    encoding: str | None = None,
) -> Table:
    """Read signals as people save them. `Table.notes` says what was skipped or guessed.

    Args:
        source: A path, `"-"` for standard input, an open text or CSV file, a pandas DataFrame,
            or an array. A path's extension gives the format: .xlsx, .parquet, .arrow, .feather,
            .json, .jsonl, .dta, .sav, .rds, .rda, .mtx, .npy, .npz, .pt, .mat, .h5, or else text.
            It may be packed as .gz, .bz2, .xz or .zip. A 10x folder gives its matrix its names,
            and a Parquet folder is one table.
        nodes_in: `"columns"` or `"rows"`.
        key: The array, sheet or archive member, where the file holds several.
        select: Only these nodes, in this order. Nothing is then skipped for looking like a time.
        drop: Leave out these nodes or columns.
        header: Whether the first row holds names. None finds out.
        delimiter: One character, a space for any whitespace. None finds out.
        decimal: `"."` or `","`. None finds out.
        header_row: The row of a text or a sheet that holds the names, counted from 1.
        rows: Its first and last row of data, likewise. None leaves out facts and totals.
        missing: The codes that stand for a gap, or `"none"`. None finds codes such as -9999.
        long: False for a table with a column for each node, or the names of a long table's columns
            of times and of nodes. None finds out.
        value: The column of a long table to use, where it has several measures.
        repeats: `"raise"`, or the `"mean"` of a long table's values for one time and node.
        channel: Which to use of an array of `[observations, nodes, channels]`, counted from 0.
        encoding: Of a text, such as `"cp1251"`. None finds Unicode, and guesses any other.

    Raises:
        ValueError: The table is wrong or ambiguous. The message says where, and what to do.

    Example:
        >>> table = read_table(io.StringIO("day;Brest;Nantes\\n1;9,5;11\\n2;8;10,5\\n"))
        >>> table.names, table.x.tolist()
        (['Brest', 'Nantes'], [[9.5, 8.0], [11.0, 10.5]])
    """
    options = Options(
        nodes_in=nodes_in,
        key=key,
        channel=channel,
        select=as_names(select),
        drop=as_names(drop),
        header=header,
        header_row=header_row,
        rows=rows,
        delimiter=delimiter,
        decimal=decimal,
        missing=as_names(missing),
        long=long,
        value=value,
        repeats=repeats,
        encoding=encoding,
    )
    name = source if isinstance(source, str | PathLike) else "the table"
    with reading("standard input" if name == "-" else name):
        return _table(source, options)


def is_folder_of_one_table(path: Path) -> bool:
    """As 10x Genomics and Parquet have them."""
    return path.is_dir() and (is_10x(path) or is_parquet_folder(path))


def read_records(path: Path) -> list[list[str]]:
    """The cells of a small table of words."""
    if path.suffix.lower() in XLSX_SUFFIXES:
        return [row.cells() for row in read_xlsx(path, None)]
    with path.open("rb") as file:
        data = seekable(file).read()
    rows, _ = split_rows(data, find_encoding(data), None)
    has_columns = bool(rows) and rows[-1].span > 1
    # Comments, and a title above the table, are left out.
    rows = [row for row in rows if not row.text.startswith(("# ", "#" + SEPARATOR))]
    return [row.cells() for row in dropwhile(lambda row: row.filled == 1 and has_columns, rows)]


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Make whatever goes wrong in a file a one-line error that names it."""
    try:
        yield
    except (FileNotFoundError, IsADirectoryError, PermissionError):
        raise
    except Exception as error:  # a damaged file can make a library raise nearly anything
        if is_out_of_memory(error):
            raise out_of_memory(name) from None
        if lack_of_space(error):
            raise OSError(
                f"{name}: there is no room to unpack it in {tempfile.gettempdir()}; "
                "make room, or set TMPDIR"
            ) from None
        cause = " ".join(str(error).split("\n")).removeprefix(f"{name} ")
        if type(error) not in (ValueError, MissingExtraError):
            cause = f"it is damaged, or not what its extension says ({cause}); save it again"
        raise ValueError(f"{name}: {cause}") from error


@np.errstate(all="ignore")  # the rules compare cells of any size; a bad one gets its own message
def _table(source: Any, options: Options, depth: int = 0) -> Table:
    """`depth` counts the archives around the source."""
    if isinstance(source, str | PathLike) and source != "-":
        path = Path(source)
        path.stat()  # a missing file fails alike in every format
        if is_10x(path):
            return _table(read_10x(path, options), options)
        if is_parquet_folder(path):
            return _table(read_parquet(path, None), options)
        format = format_by_name(path)
        if format is not None:
            return _in_format(format, path, options)
        with path.open("rb") as file:
            return _from_bytes(file, path.name, options, depth)
    if isinstance(source, np.ndarray | torch.Tensor) or hasattr(source, "iloc"):
        return make_table(_ready_grid(source, options), options)
    if isinstance(source, io.TextIOBase):
        source = io.BytesIO(source.read().encode())
        options = replace(options, encoding=None)
    if isinstance(source, str) or hasattr(source, "read"):
        return _from_bytes(sys.stdin.buffer if isinstance(source, str) else source, "", options, 0)
    raise ValueError(f"it is a {type(source).__name__}; pass a path, a DataFrame or an array")


def _in_format(format: Format, path: Path, options: Options) -> Table:
    contents = format.read(path, options.key)
    if isinstance(contents, list):  # the rows of a sheet
        return make_table(make_grid(contents, options, "\t"), options)
    return _table(contents, options)


def _ready_grid(source: Any, options: Options) -> Grid:
    if options.header_row is not None:
        raise ValueError("`header_row` is for text and sheets; leave it out")
    if hasattr(source, "iloc"):
        grid = frame_grid(source, options)
    else:
        grid = array_grid(
            source if isinstance(source, np.ndarray) else tensor_array(source), options.channel
        )
    if options.rows is None:
        return grid
    return grid.rows(options.rows[0] - 1, options.rows[1], [])


def _from_bytes(stream: IO[bytes], name: str, options: Options, depth: int) -> Table:
    file = seekable(stream)
    head = file.read(_HEAD)
    file.seek(0)
    format = format_by_signature(head)
    if format is not None:
        with tempfile.TemporaryDirectory() as folder:
            with Path(folder, "table").open("wb") as copy:
                shutil.copyfileobj(file if format.is_read else io.BytesIO(), copy)
            return _in_format(format, Path(folder, "table"), options)
    if is_packed(head):
        if depth > 1:
            raise ValueError("it is an archive within archives; unpack it")
        with unpacked(file, name, options.key) as (path, key):
            return _table(path, replace(options, key=key), depth + 1)
    if options.channel is not None:
        raise ValueError("`channel` is for arrays of three dimensions; leave it out")
    if not is_arff(head):
        return make_table(text_grid(file, options), options)
    return _from_arff(file.read(), options)


def _from_arff(data: bytes, options: Options) -> Table:
    encoding, guessed = chosen_encoding(data, options.encoding)
    text, nominal = from_arff(data, encoding)
    grid = text_grid(io.BytesIO(text), replace(options, header=True, delimiter=",", encoding=None))
    numeric = {
        n for n, kinds in zip(grid.header or (), grid.kinds.T, strict=False) if not kinds.any()
    }
    classes = [name for name in nominal if name in numeric and options.select is None]
    notes = [f"skipped {name!r}, which holds classes; see `select`" for name in classes]
    drop = [*options.drop, *classes]
    return make_table(
        grid._replace(notes=grid.notes + guessed + notes), replace(options, drop=drop)
    )
