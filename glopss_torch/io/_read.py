"""The one reader behind `glopss learn`, `glopss batch` and `read_table`."""

import io
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._core.checks import check_choice
from ._binary import ARRAY_READERS, array_grid, frame_grid, read_parquet, read_xlsx, tensor_array
from ._bulk import text_grid
from ._grid import Grid, make_grid
from ._table import Table, make_table
from ._text import find_encoding, read_bytes, split_rows

_PARQUET, _XLSX = (".parquet", ".pq"), (".xlsx", ".xlsm")
_REFUSED = (".pkl", ".pickle", ".xls", ".ods", ".zip", ".h5", ".json")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".gz", *_PARQUET, *_XLSX, *ARRAY_READERS)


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
) -> Table:
    """Read signals as people save them. Columns of dates, times and row numbers are skipped.

    Args:
        source: A path, `"-"` for standard input, an open text or CSV file, a pandas DataFrame,
            or an array. A path's extension gives the format: .xlsx, .parquet, .npy, .npz, .pt,
            .mat, or else delimited text, which may be gzipped.
        nodes_in: `"columns"` or `"rows"`.
        key: The array or sheet, where the file holds several.
        select: Only these nodes, in this order. Nothing is then skipped for looking like a time.
        drop: Leave out these nodes or columns.
        header: Whether the first row holds names. None finds out.
        delimiter: One character, a space for any whitespace. None finds out.
        decimal: `"."` or `","`. None finds out.

    Raises:
        ValueError: The table is wrong or ambiguous. The message says where, and what to do.

    Example:
        >>> table = read_table(io.StringIO("day;Brest;Nantes\\n1;9,5;11\\n2;8;10,5\\n"))
        >>> table.names, table.x.tolist()
        (['Brest', 'Nantes'], [[9.5, 8.0], [11.0, 10.5]])
    """
    check_choice("nodes_in", nodes_in, ("columns", "rows"))
    check_choice("header", header, (None, True, False))
    check_choice("decimal", decimal, (None, ".", ","))
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter={delimiter!r} is not one character; pass one, such as ';'")
    is_path = isinstance(source, str | PathLike)
    with reading(
        "standard input" if is_path and source == "-" else source if is_path else "the table"
    ):
        grid = _grid(source, nodes_in, key, header, delimiter, decimal)
        return make_table(grid, nodes_in, None if select is None else _names(select), _names(drop))


def read_records(path: Path) -> list[list[str]]:
    """The cells of a small table of words."""
    with path.open("rb") as file:
        data = read_bytes(file)
    return [row.cells() for row in split_rows(data, find_encoding(data), None)[0]]


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Make whatever goes wrong in a file a one-line error that names it."""
    try:
        yield
    except (FileNotFoundError, IsADirectoryError, PermissionError, MemoryError):
        raise
    except Exception as error:  # a damaged file can make a library raise nearly anything
        cause = " ".join(str(error).split("\n")).removeprefix(f"{name} ")
        if type(error) is not ValueError:
            cause = f"it is damaged, or not what its extension says ({cause}); save it again"
        raise ValueError(f"{name}: {cause}") from error


def _names(names: Sequence[Any]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _grid(
    source: Any,
    nodes_in: str,
    key: str | None,
    header: bool | None,
    delimiter: str | None,
    decimal: str | None,
) -> Grid:
    if isinstance(source, np.ndarray | torch.Tensor):
        return array_grid(source if isinstance(source, np.ndarray) else tensor_array(source))
    if hasattr(source, "iloc"):
        return frame_grid(source, decimal, nodes_in)
    if isinstance(source, io.TextIOBase):
        source = io.BytesIO(source.read().encode())
    if source == "-" or hasattr(source, "read"):
        return text_grid(sys.stdin.buffer if source == "-" else source, header, decimal, delimiter)
    if not isinstance(source, str | PathLike):
        raise ValueError(f"it is a {type(source).__name__}; pass a path, a DataFrame or an array")

    path = Path(source)
    suffix = path.suffix.lower()
    path.stat()  # a missing file fails alike in every format
    if suffix in _REFUSED:
        raise ValueError(f"{suffix} files are not read; save it as CSV, .xlsx or Parquet")
    if suffix in ARRAY_READERS:
        return array_grid(ARRAY_READERS[suffix](path, key))
    if suffix in _PARQUET:
        return frame_grid(read_parquet(path), decimal, nodes_in)
    if suffix in _XLSX:
        return make_grid(read_xlsx(path, key), header, decimal, "\t")
    with path.open("rb") as file:
        return _grid(file, nodes_in, key, header, delimiter, decimal)
