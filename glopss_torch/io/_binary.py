"""Formats that are not text: arrays, spreadsheets and data frames. Nothing is unpickled."""

import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import torch

from .._core.files import load_tensors
from ._cells import SEPARATOR, Row, to_numbers
from ._grid import Grid
from ._limits import check_archive, check_values

Shapes = dict[str, tuple[int, ...]]


def pick(names: Collection[str], key: str | None, what: str) -> str:
    if key is None and len(names) == 1:
        return next(iter(names))
    if key is None or key not in names:
        held = ", ".join(map(repr, names))
        raise ValueError(
            f"it holds the {what} {held}; pick one with `key`" if names else f"it holds no {what}"
        )
    return key


def pick_array(shapes: Shapes, key: str | None) -> str:
    """Scalars and vectors beside a table are no rival to it."""
    tables = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) > 1]
    return pick(shapes if key in shapes else tables or shapes, key, "arrays")


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether it is in Fortran order, and the dtype."""
    version = np.lib.format.read_magic(file)
    read = (
        np.lib.format.read_array_header_1_0
        if version == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    return read(file)


def npz_shapes(path: Path) -> Shapes:
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        return {name.removesuffix(".npy"): npy_header(archive.open(name))[0] for name in members}


def read_npy(path: Path, key: str | None) -> np.ndarray:
    with path.open("rb") as file:
        return load_npy(file)


def read_npz(path: Path, key: str | None) -> np.ndarray:
    name = pick_array(npz_shapes(path), key)
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
        return load_npy(file)


def load_npy(file: IO[bytes]) -> np.ndarray:
    shape, _, dtype = npy_header(file)
    check_values(shape)
    check_numeric(dtype)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_pt(path: Path, key: str | None) -> np.ndarray:
    check_archive(path)
    stored = load_tensors(path)
    named = stored if isinstance(stored, dict) else {"": stored}
    tensors = {str(name): value for name, value in named.items() if isinstance(value, torch.Tensor)}
    tensor = tensors[pick_array({name: tuple(t.shape) for name, t in tensors.items()}, key)]
    check_values(tensor.shape)
    return tensor_array(tensor)


def tensor_array(tensor: torch.Tensor) -> np.ndarray:
    return (tensor.double() if tensor.is_floating_point() else tensor).to_dense().numpy(force=True)


def read_mat(path: Path, key: str | None) -> np.ndarray:
    import scipy.io

    if scipy.io.matlab.matfile_version(path)[0] == 2:
        raise ValueError("it is a MATLAB 7.3 file; save it with the option -v7")
    held = scipy.io.whosmat(path)
    shapes = {name: shape for name, shape, kind in held if kind not in ("char", "cell", "struct")}
    check_values(shapes[name := pick_array(shapes, key)])
    array = scipy.io.loadmat(path, variable_names=[name])[name]
    return array.toarray() if hasattr(array, "toarray") else array


ARRAY_READERS = {".npy": read_npy, ".npz": read_npz, ".pt": read_pt, ".mat": read_mat}


def check_numeric(dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        raise ValueError(f"its values are of type {dtype}; save real numbers")


def array_grid(array: np.ndarray) -> Grid:
    check_numeric(array.dtype)
    if array.ndim != 2:
        remedy = "; `glopss batch` takes a stack" if array.ndim == 3 else ""
        raise ValueError(f"it has shape {array.shape}, and a table has two dimensions{remedy}")
    values = np.ma.filled(array.astype(float), np.nan)
    rows = range(1, len(values) + 1)
    return Grid(
        None, values, np.zeros(values.shape, bool), lambda i, j: str(values[i, j]), rows, []
    )


def frame_grid(frame: Any, decimal: str | None, nodes_in: str) -> Grid:
    import pandas as pd

    check_values(frame.shape)
    if nodes_in == "rows" and not isinstance(frame.index, pd.RangeIndex):
        frame = frame.copy(deep=False)
        frame.insert(0, "", list(map(str, frame.index)), allow_duplicates=True)
    values, is_text = np.empty(frame.shape, order="F"), np.zeros(frame.shape, bool, order="F")
    for j, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "biuf":
            values[:, j] = column.to_numpy(float, na_value=np.nan)
        else:
            cells = pa.array(column.astype(str).where(column.notna(), "").tolist(), pa.string())
            values[:, j], is_text[:, j] = to_numbers(cells, decimal or ".")
    header, rows = [str(name).strip() for name in frame.columns], range(1, len(frame) + 1)
    return Grid(header, values, is_text, lambda i, j: str(frame.iat[i, j]), rows, [])


def read_parquet(path: Path) -> Any:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(path)
    check_values((file.metadata.num_rows, file.metadata.num_columns))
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
