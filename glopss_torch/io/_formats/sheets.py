"""Spreadsheets and data frames."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._signals.named import is_dated
from .._limits import check_archive, check_bytes, check_expansion, check_values
from .._options import Options, pick
from .._text.cells import SEPARATOR, Row, to_numbers
from .._text.grid import Grid

NOTES = "glopss_notes"
_PART = re.compile(r"part[-._]\d+.*\.(parquet|pq)|[^=]+=[^=]*", re.IGNORECASE)


def frame_grid(frame: Any, options: Options) -> Grid:
    """From a DataFrame. A reader of ours leaves its notes in `attrs`."""
    import pandas as pd

    check_values(frame.shape)
    notes = list(frame.attrs.get(NOTES, ()))
    if options.by_rows and not isinstance(frame.index, pd.RangeIndex):
        frame = frame.copy(deep=False)
        frame.insert(0, "", list(map(str, frame.index)), allow_duplicates=True)
    elif not options.by_rows and any(frame.index.names) and _is_key(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    values = np.empty(frame.shape, order="F")
    kinds = np.zeros(frame.shape, np.uint8, order="F")

    def words(column: int) -> pa.Array:
        cells = frame.iloc[:, column]
        return pa.array(cells.astype(str).where(cells.notna(), "").tolist(), pa.string())

    for j, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "biuf":
            values[:, j] = column.to_numpy(float, na_value=np.nan)
        else:
            values[:, j], kinds[:, j] = to_numbers(words(j), options.decimal or ".")
    return Grid(
        header=[str(name).strip() for name in frame.columns],
        values=values,
        kinds=kinds,
        cell=lambda row, column: str(frame.iat[row, column]),
        words=words,
        row_numbers=range(1, len(frame) + 1),
        notes=notes,
        times=frame.index.astype(str).tolist() if is_dated(frame.index) else None,
    )


def _is_key(index: Any) -> bool:
    """Whether an index may hold the times or the nodes of a long table."""
    return index.nlevels > 1 or index.has_duplicates


def is_parquet_folder(path: Path) -> bool:
    """Whether it is one table in parts, as Spark, Dask and Arrow write it."""
    if not path.is_dir():
        return False
    if path.suffix.lower() in (".parquet", ".pq"):
        return bool(_parts(path))
    entries = [entry for entry in path.iterdir() if not entry.name.startswith((".", "_"))]
    return (
        bool(entries)
        and all(_PART.fullmatch(entry.name) for entry in entries)
        and bool(_parts(path))
    )


def _parts(folder: Path) -> list[Path]:
    """Its files, with `part.2` before `part.10`."""

    def natural(path: Path) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path))

    files = [path for path in folder.rglob("[!._]*") if path.suffix.lower() in (".parquet", ".pq")]
    return sorted((path for path in files if path.is_file()), key=natural)


def read_parquet(path: Path, key: str | None) -> Any:
    """A DataFrame, from a file or from a folder of its parts."""
    import pyarrow.dataset
    import pyarrow.parquet

    parts = _parts(path) if path.is_dir() else [path]
    rows = 0
    size = 0
    for part in parts:
        metadata = pyarrow.parquet.read_metadata(part)
        groups = list(map(metadata.row_group, range(metadata.num_row_groups)))
        rows += metadata.num_rows
        size += sum(group.total_byte_size for group in groups)
        check_values((rows, metadata.num_columns))
        check_bytes(size)
        size += _bytes_of_repeated_words(part, groups)
        check_bytes(size)
    if not path.is_dir():
        return pyarrow.parquet.ParquetFile(path).read().to_pandas()
    dataset = pyarrow.dataset.dataset(
        list(map(str, parts)), format="parquet", partitioning="hive", partition_base_dir=str(path)
    )
    if len({frozenset(part.physical_schema.names) for part in dataset.get_fragments()}) > 1:
        raise ValueError("its parts have different columns; use `glopss batch` on separate tables")
    return dataset.to_table().to_pandas()


def _bytes_of_repeated_words(path: Path, groups: list[Any]) -> int:
    """What the file's dictionaries of words expand to. They are read without expanding them."""
    import pyarrow.parquet

    chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
    words = [chunk for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
    names = sorted({chunk.path_in_schema for chunk in words if chunk.has_dictionary_page})
    if not names:
        return 0
    file = pyarrow.parquet.ParquetFile(path, read_dictionary=names)
    size = 0
    for group in range(len(groups)):
        size += _expanded_bytes(file.read_row_group(group, names))
        check_expansion(size, path.stat().st_size, path.stat().st_size)
    return size


def _expanded_bytes(values: Any) -> int:
    """Of a table or an array, once each word of its dictionaries stands wherever it is used."""
    if isinstance(values, pa.Table):
        return sum(_expanded_bytes(chunk) for column in values.columns for chunk in column.chunks)
    if isinstance(values, pa.StructArray):
        return sum(map(_expanded_bytes, values.flatten()))
    if hasattr(values, "flatten"):  # a list
        return _expanded_bytes(values.values)
    if isinstance(values, pa.DictionaryArray):
        with suppress(pa.ArrowNotImplementedError):  # it holds no words
            return pc.sum(pc.binary_length(values.dictionary).take(values.indices)).as_py() or 0
    return 0


def read_arrow(path: Path, key: str | None) -> Any:
    """A DataFrame, from Arrow's file format or from Feather."""
    import pyarrow.dataset
    import pyarrow.feather

    check_bytes(path.stat().st_size)
    with path.open("rb") as file:
        is_first_feather = file.read(4) == b"FEA1"  # which is never compressed
    if not is_first_feather:
        declared = pyarrow.dataset.dataset(path, format="ipc")
        check_values((declared.count_rows(), len(declared.schema)))
    table = pyarrow.feather.read_table(path, memory_map=True)
    check_values(table.shape)
    return _checked_frame(table, path)


def read_arrow_stream(path: Path, key: str | None) -> Any:
    """A DataFrame, from Arrow's streaming format, which does not say its length beforehand."""
    check_bytes(path.stat().st_size)
    with pa.memory_map(str(path)) as file:
        messages = list(pa.ipc.MessageReader.open_stream(file))
        file.seek(0)
        stream = pa.ipc.open_stream(file)
        check_values((sum(map(_rows_in, messages)), len(stream.schema)))
        return _checked_frame(stream.read_all(), path)


def _rows_in(message: Any) -> int:
    """The rows that a message declares. pyarrow tells them only once it has expanded the batch.

    They are the first field of the header, which is the third field of the message's flatbuffer.
    """
    if message.type != "record batch":
        return 0
    buffer = message.metadata.to_pybytes()

    def number(place: int, size: int, signed: bool = False) -> int:
        return int.from_bytes(buffer[place : place + size], "little", signed=signed)

    def field(table: int, index: int) -> int | None:
        slots = table - number(table, 4, signed=True)
        offset = number(slots + 4 + 2 * index, 2) if 4 + 2 * index < number(slots, 2) else 0
        return table + offset if offset else None

    header = field(number(0, 4), 2)
    length = None if header is None else field(header + number(header, 4), 0)
    return 0 if length is None else number(length, 8)


def _checked_frame(table: pa.Table, path: Path) -> Any:
    table.validate(full=True)  # a bad offset would crash the process
    check_expansion(_expanded_bytes(table), path.stat().st_size, path.stat().st_size)
    return table.to_pandas()


def read_xlsx(path: Path, key: str | None) -> list[Row]:
    """The filled rows of one sheet."""
    import openpyxl

    check_archive(path)
    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # what the file declares is often wrong
        filled = [name for name, sheet in sheets.items() if any(map(_text, sheet.values))]
        rows = []
        width = 0
        for number, cells in enumerate(sheets[pick(filled, key, "sheets")].values, 1):
            text = _text(cells)
            if text:
                rows.append(Row(number, text))
                width = max(width, rows[-1].filled)
                check_values((len(rows), width))
    return [row._replace(text=row.text + SEPARATOR * (width - row.filled)) for row in rows]


def _text(cells: tuple[Any, ...]) -> str:
    joined = SEPARATOR.join("" if cell is None else str(cell) for cell in cells)
    return joined.rstrip(SEPARATOR + " \t")
