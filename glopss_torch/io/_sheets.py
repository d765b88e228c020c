"""Spreadsheets and data frames."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ._cells import SEPARATOR, Row, to_numbers
from ._grid import Grid
from ._limits import check_archive, check_bytes, check_values
from ._options import Options, pick


def frame_grid(frame: Any, options: Options) -> Grid:
    import pandas as pd

    check_values(frame.shape)
    if options.by_rows and not isinstance(frame.index, pd.RangeIndex):
        frame = frame.copy(deep=False)
        frame.insert(0, "", list(map(str, frame.index)), allow_duplicates=True)
    elif not options.by_rows and any(frame.index.names) and _is_key(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    values, kinds = np.empty(frame.shape, order="F"), np.zeros(frame.shape, np.uint8, order="F")

    def words(column: int) -> pa.Array:
        cells = frame.iloc[:, column]
        return pa.array(cells.astype(str).where(cells.notna(), "").tolist(), pa.string())

    for j, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "biuf":
            values[:, j] = column.to_numpy(float, na_value=np.nan)
        else:
            values[:, j], kinds[:, j] = to_numbers(words(j), options.decimal or ".")
    header, rows = [str(name).strip() for name in frame.columns], range(1, len(frame) + 1)
    return Grid(header, values, kinds, lambda i, j: str(frame.iat[i, j]), words, rows, [])


def _is_key(index: Any) -> bool:
    """Whether an index may hold the times or the nodes of a long table."""
    return index.nlevels > 1 or index.has_duplicates


def read_parquet(path: Path) -> Any:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(path)
    check_values((file.metadata.num_rows, file.metadata.num_columns))
    groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
    check_bytes(sum(group.total_byte_size for group in groups))
    return file.read().to_pandas()


def read_xlsx(path: Path, key: str | None) -> list[Row]:
    import openpyxl

    check_archive(path)
    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # what the file declares is often wrong
        filled = [name for name, sheet in sheets.items() if any(map(_text, sheet.values))]
        rows, width = [], 0
        for number, cells in enumerate(sheets[pick(filled, key, "sheets")].values, 1):
            if text := _text(cells):
                rows.append(Row(number, text))
                width = max(width, rows[-1].filled)
                check_values((len(rows), width))
    return [row._replace(text=row.text + SEPARATOR * (width - row.filled)) for row in rows]


def _text(cells: tuple[Any, ...]) -> str:
    joined = SEPARATOR.join("" if cell is None else str(cell) for cell in cells)
    return joined.rstrip(SEPARATOR + " \t")
