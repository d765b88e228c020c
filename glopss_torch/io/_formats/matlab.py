"""MATLAB files, by SciPy, or for version 7.3 as HDF5."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from .._limits import check_bytes, check_expansion, check_values
from .arrays import pick_array
from .hdf5 import read_dataset

_COMPRESSED = 15  # the type of such an element


def read_mat(path: Path, key: str | None) -> Any:
    """One numeric array, which may be a field of a struct."""
    import scipy.io

    version, _ = scipy.io.matlab.matfile_version(path)
    if version == 2:
        return read_dataset(path, key).T  # MATLAB stores columns first
    if version == 1:
        _check_compressed(path)
    shapes = {}
    structs = []
    sources = {}
    for source, (name, shape, kind) in _variables(path):
        sources[name] = source
        if kind == "struct":
            structs.append(name)
        elif kind not in ("char", "cell"):
            shapes[name] = shape

    def load(name: str) -> Any:
        # SciPy warns that it will return a sparse array for a sparse matrix. Either will do.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return scipy.io.loadmat(sources[name], variable_names=[name])[name]

    has_table = any(min(shape) > 1 for shape in shapes.values())
    fields = {}
    if key not in shapes and (key or not has_table):
        fields = {name: array for outer in structs for name, array in _fields(outer, load(outer))}
    shapes |= {name: array.shape for name, array in fields.items()}
    name = pick_array(shapes, key)
    check_values(shapes[name])
    return _dense(fields[name] if name in fields else load(name))


def _variables(path: Path) -> Iterator[tuple[Path | IO[bytes], tuple[str, tuple[int, ...], str]]]:
    """Where each variable can be loaded from, and its name, shape and kind.

    An object such as a `datetime` or a `table` has no shape, and makes SciPy's listing fail. The
    variables are then listed one by one, without the objects.
    """
    import scipy.io

    try:
        yield from [(path, variable) for variable in scipy.io.whosmat(path)]
    except TypeError:
        with path.open("rb") as file:
            parts = scipy.io.matlab.varmats_from_mat(file)
        for name, part in parts:
            if name not in ("None", ""):  # an object, and the workspace that holds its data
                yield part, scipy.io.whosmat(part)[0]


def _dense(array: Any) -> Any:
    if hasattr(array, "check_format"):
        try:
            array.check_format(full_check=True)  # `toarray` would write wherever an index points
        except ValueError as error:
            raise ValueError(f"its sparse matrix is damaged ({error}); save it again") from None
    return array.toarray() if hasattr(array, "toarray") else array


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The numeric arrays in a struct, by their dotted names."""
    if type(value).__name__ == "MatlabOpaque":
        return
    if not value.dtype.names:
        if value.dtype.kind in "biuf":
            yield name, value
        return
    for place, element in enumerate(value.flat, 1):
        prefix = f"{name}({place})" if value.size > 1 else name
        for field in value.dtype.names:
            yield from _fields(f"{prefix}.{field}", element[field])


def _check_compressed(path: Path) -> None:
    """MATLAB compresses each variable, and SciPy would expand one of any size."""
    size = path.stat().st_size
    check_bytes(size)
    written = 0
    with path.open("rb") as file:
        order = "<" if file.read(128).endswith(b"IM") else ">"
        while file.tell() + 8 <= size:
            kind, length = struct.unpack(f"{order}II", file.read(8))
            end = file.tell() + length
            stream = zlib.decompressobj()
            while kind == _COMPRESSED and file.tell() < min(end, size):
                written += len(stream.decompress(file.read(min(2**14, end - file.tell()))))
                check_expansion(written, file.tell(), size)
            file.seek(end)
