"""Arrays: NumPy and PyTorch, and what all formats of arrays share. Nothing is unpickled."""

import re
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import torch

from ..._core.files import load_tensors
from .._limits import check_archive, check_values
from .._options import pick
from .._text.grid import Grid

Shapes = dict[str, tuple[int, ...]]


def pick_array(shapes: Shapes, key: str | None) -> str:
    """Scalars and vectors beside a table are no rival to it."""
    tables = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) > 1]
    fields = [name for name in shapes if re.split("[./]", name)[-1] == key]
    if key not in shapes and len(fields) == 1:
        return fields[0]  # of a struct or of a group, by its own name
    if tables and key not in shapes:
        return pick(tables, key, "arrays")
    return pick(shapes, key, "arrays")


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether it is in Fortran order, and the dtype."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def npz_shapes(path: Path) -> Shapes:
    """Those of the arrays in a .npz, without loading any."""
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        return {name.removesuffix(".npy"): npy_header(archive.open(name))[0] for name in members}


def read_npy(path: Path, key: str | None) -> np.ndarray:
    """The file's array."""
    with path.open("rb") as file:
        return load_npy(file)


def read_npz(path: Path, key: str | None) -> np.ndarray:
    """One of the file's arrays."""
    name = pick_array(npz_shapes(path), key)
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
        return load_npy(file)


def load_npy(file: IO[bytes]) -> np.ndarray:
    """The array, once its header has passed the checks."""
    shape, _, dtype = npy_header(file)
    check_values(shape)
    check_numeric(dtype)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_pt(path: Path, key: str | None) -> np.ndarray:
    """The file's tensor, or one from its dictionary."""
    check_archive(path)
    stored = load_tensors(path)
    named = stored if isinstance(stored, dict) else {"": stored}
    tensors = {str(name): value for name, value in named.items() if isinstance(value, torch.Tensor)}
    tensor = tensors[pick_array({name: tuple(t.shape) for name, t in tensors.items()}, key)]
    check_values(tensor.shape)
    return tensor_array(tensor)


def tensor_array(tensor: torch.Tensor) -> np.ndarray:
    """A dense array on the CPU, in a dtype that NumPy has."""
    if tensor.is_floating_point():
        tensor = tensor.double()
    return tensor.to_dense().numpy(force=True)


def check_numeric(dtype: np.dtype) -> None:
    """Raise unless the values are real numbers."""
    if dtype.kind not in "biuf":
        raise ValueError(f"its values are of type {dtype}; save real numbers")


def array_grid(array: np.ndarray, channel: int | None) -> Grid:
    """From two axes, or from one `channel` of three."""
    check_numeric(array.dtype)
    if array.ndim == 3 and (channel is not None or array.shape[2] == 1):
        if (channel or 0) >= array.shape[2]:
            raise ValueError(f"it has shape {array.shape}; pick a `channel` below {array.shape[2]}")
        array = array[..., channel or 0]
    elif array.ndim == 3:
        raise ValueError(
            f"it has shape {array.shape}; pick a `channel` if that is [observations, nodes, "
            "channels], or use `glopss batch` if it is a stack of tables"
        )
    elif array.ndim != 2 or channel is not None:
        wanted = "two dimensions" if channel is None else "three dimensions if it has a `channel`"
        raise ValueError(f"it has shape {array.shape}, and a table has {wanted}")
    values = np.ma.filled(array.astype(float), np.nan)
    return Grid(
        header=None,
        values=values,
        kinds=np.zeros(values.shape, np.uint8),
        cell=lambda row, column: str(values[row, column]),
        words=lambda column: pa.array([]),
        row_numbers=range(1, len(array) + 1),
        notes=[],
    )
