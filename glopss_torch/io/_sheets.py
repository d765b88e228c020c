"""Spreadsheets and data frames."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ._cells import SEPARATOR, Row, to_numbers
from ._grid import Grid
from ._limits import check_archive, check_bytes, check_values
from ._options import Options, pick

NOTES = "glopss_notes"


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
        times=frame.index.astype(str).tolist() if frame.index.dtype.kind == "M" else None,
    )


def _is_key(index: Any) -> bool:
    """Whether an index may hold the times or the nodes of a long table."""
    return index.nlevels > 1 or index.has_duplicates


def read_parquet(path: Path, key: str | None) -> Any:
    """A DataFrame."""
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(path)
    check_values((file.metadata.num_rows, file.metadata.num_columns))
    groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
    check_bytes(sum(group.total_byte_size for group in groups))
    return file.read().to_pandas()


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
    return _checked_frame(table)


def read_arrow_stream(path: Path, key: str | None) -> Any:
    """A DataFrame, from Arrow's streaming format, which does not say its length beforehand."""
    check_bytes(path.stat().st_size)
    with pa.memory_map(str(path)) as file:
        messages = list(pa.ipc.MessageReader.open_stream(file))
        file.seek(0)
        stream = pa.ipc.open_stream(file)
        check_values((sum(map(_rows_in, messages)), len(stream.schema)))
        return _checked_frame(stream.read_all())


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


def _checked_frame(table: pa.Table) -> Any:
    table.validate(full=True)  # a bad offset would crash the process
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
