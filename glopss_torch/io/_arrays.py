"""Arrays: NumPy, PyTorch, MATLAB and HDF5. Nothing is unpickled."""

import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import torch

from .._core.files import load_tensors
from ._grid import Grid
from ._limits import check_archive, check_bytes, check_expansion, check_values
from ._options import pick

_COMPRESSED = 15  # the type of such an element of a MATLAB file
_FRAME = "block0_values"  # where pandas puts a frame's numbers

Shapes = dict[str, tuple[int, ...]]


def pick_array(shapes: Shapes, key: str | None) -> str:
    """Scalars and vectors beside a table are no rival to it."""
    tables = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) > 1]
    if (
        key not in shapes
        and len(ends := [name for name in shapes if re.split("[./]", name)[-1] == key]) == 1
    ):
        return ends[0]  # a field of a struct or of a group, by its own name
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


def read_mat(path: Path, key: str | None) -> Any:
    import scipy.io

    if (version := scipy.io.matlab.matfile_version(path)[0]) == 2:
        return read_hdf5(path, key).T  # MATLAB stores columns first
    if version == 1:
        _check_compressed(path)
    held = scipy.io.whosmat(path)
    shapes = {name: shape for name, shape, kind in held if kind not in ("char", "cell", "struct")}
    structs = [name for name, _, kind in held if kind == "struct"]
    fields = {}
    if key not in shapes and (key or not any(min(shape) > 1 for shape in shapes.values())):
        loaded = scipy.io.loadmat(path, variable_names=structs) if structs else {}
        fields = {name: array for each in structs for name, array in _fields(each, loaded[each])}
    shapes |= {name: array.shape for name, array in fields.items()}
    check_values(shapes[name := pick_array(shapes, key)])
    array = fields[name] if name in fields else scipy.io.loadmat(path, variable_names=[name])[name]
    if hasattr(array, "check_format"):
        try:
            array.check_format(full_check=True)  # `toarray` would write wherever an index points
        except ValueError as error:
            raise ValueError(f"its sparse matrix is damaged ({error}); save it again") from None
    return array.toarray() if hasattr(array, "toarray") else array


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The numeric arrays in a struct, by their dotted names."""
    if not value.dtype.names:
        if value.dtype.kind in "biuf":
            yield name, value
        return
    for place, element in enumerate(value.flat, 1):
        for field in value.dtype.names:
            own = f"{name}({place})" if value.size > 1 else name
            yield from _fields(f"{own}.{field}", element[field])


def _check_compressed(path: Path) -> None:
    """MATLAB compresses each variable, and SciPy would expand one of any size."""
    check_bytes(size := path.stat().st_size)
    written = 0
    with path.open("rb") as file:
        order = "<" if file.read(128).endswith(b"IM") else ">"
        while len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(f"{order}II", tag)
            end, stream = file.tell() + length, zlib.decompressobj()
            while kind == _COMPRESSED and (block := file.read(min(2**14, end - file.tell()))):
                written += len(stream.decompress(block))
                check_expansion(written, file.tell(), size)
            file.seek(end)


def read_hdf5(path: Path, key: str | None) -> Any:
    """An array, or a data frame if pandas wrote the file."""
    import h5py

    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)  # which follows no link to another file
        arrays = {name: file[name] for name in names if not name.startswith("#")}
        shapes = {
            name: array.shape
            for name, array in arrays.items()
            if isinstance(array, h5py.Dataset)
            and array.dtype.kind in "biuf"
            and array.shape
            and array.attrs.get("MATLAB_class") != b"char"
        }
        key = f"{key}/{_FRAME}" if f"{key}/{_FRAME}" in shapes else key
        dotted = key and key.strip("/").replace(".", "/")
        array = arrays[name := pick_array(shapes, dotted if dotted in shapes else key)]
        if array.is_virtual or array.external:
            raise ValueError(f"{name!r} is stored in other files; save it in one")
        for shape in (array.shape, array.chunks or ()):
            check_values(shape)
        check_bytes(array.nbytes)
        if (columns := name.replace(_FRAME, "block0_items")) == name or columns not in arrays:
            return array[()]
        import pandas as pd

        check_bytes(arrays[columns].nbytes)
        labels = [c.decode() if isinstance(c, bytes) else str(c) for c in arrays[columns][()]]
        return pd.DataFrame(array[()], columns=labels)


ARRAY_READERS: dict[str, Callable[[Path, str | None], Any]] = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".pt": read_pt,
    ".mat": read_mat,
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), read_hdf5),
}


def check_numeric(dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        raise ValueError(f"its values are of type {dtype}; save real numbers")


def array_grid(array: np.ndarray, channel: int | None) -> Grid:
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
    values, rows = np.ma.filled(array.astype(float), np.nan), range(1, len(array) + 1)
    kinds = np.zeros(values.shape, np.uint8)
    return Grid(
        None, values, kinds, lambda i, j: str(values[i, j]), lambda j: pa.array([]), rows, []
    )
