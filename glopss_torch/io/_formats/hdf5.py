"""HDF5: plain arrays, the frames that pandas writes, and the formats that are built on it."""

from pathlib import Path
from typing import Any

import numpy as np

from .._limits import check_bytes, check_values
from .._options import pick
from .arrays import Shapes, pick_array
from .refusals import refusal
from .sheets import NOTES


def read_hdf5(path: Path, key: str | None) -> Any:
    """An array, or a DataFrame if pandas wrote the file."""
    import h5py

    with h5py.File(path, "r") as file:
        members = _members(file)
        shapes = _numeric_shapes(members)
        frames = [name for name, member in members.items() if "pandas_type" in member.attrs]
        wanted = key and key.strip("/").removesuffix("/block0_values")
        if frames and (key is None or wanted in frames):
            return _frame(members, pick(frames, wanted, "data frames"))
        if key is None:
            _refuse_other_formats(file, members, shapes)
        return _checked(members, _picked(shapes, key))[()]


def read_dataset(path: Path, key: str | None) -> np.ndarray:
    """An array, whatever wrote the file."""
    import h5py

    with h5py.File(path, "r") as file:
        members = _members(file)
        return _checked(members, _picked(_numeric_shapes(members), key))[()]


def _members(file: Any) -> dict[str, Any]:
    names: list[str] = []
    file.visit(names.append)  # which follows no link to another file
    return {name: file[name] for name in names if not name.startswith("#")}


def _numeric_shapes(members: dict[str, Any]) -> Shapes:
    return {
        name: member.shape
        for name, member in members.items()
        if getattr(member, "shape", None)
        and member.dtype.kind in "biuf"
        and member.attrs.get("MATLAB_class") != b"char"
    }


def _picked(shapes: Shapes, key: str | None) -> str:
    as_path = key and key.strip("/").replace(".", "/")
    return pick_array(shapes, as_path if as_path in shapes else key)


def _checked(members: dict[str, Any], name: str) -> Any:
    """The dataset, if it is within the limits and within this file."""
    dataset = members[name]
    if dataset.is_virtual or dataset.external:
        raise ValueError(f"{name!r} is stored in other files; save it in one")
    check_values(dataset.shape)
    check_values(dataset.chunks or ())
    check_bytes(dataset.nbytes)
    return dataset


def _refuse_other_formats(file: Any, members: dict[str, Any], shapes: Shapes) -> None:
    """Their arrays mean something else than a table, or are the parts of a sparse one."""
    if {"X", "obs", "var"} <= members.keys():
        raise refusal("AnnData")
    if {"matrix", "row_attrs", "col_attrs"} <= members.keys():
        raise refusal("loom")
    if {"observation/matrix", "sample/matrix"} <= members.keys():
        raise refusal("BIOM")
    if any(len(shape) > 1 for shape in shapes.values()):
        return
    if any(name.endswith("indptr") for name in members):
        raise refusal("10x HDF5")
    if "_NCProperties" in file.attrs:
        raise refusal("netCDF")


def _frame(members: dict[str, Any], group: str) -> Any:
    """pandas stores the columns of each dtype in a block of their own."""
    import pandas as pd

    if f"{group}/axis0" not in members:  # its names are pickled, or have several levels
        raise refusal("pandas HDF5")
    order = _labels(members, f"{group}/axis0")
    columns: dict[Any, Any] = {}
    for block in range(len(order)):
        values = f"{group}/block{block}_values"
        if values not in members:
            break
        dataset = _checked(members, values)
        if dataset.dtype.kind in "biuf" and "value_type" not in dataset.attrs:
            check_values((len(dataset), len(order)))
            names = _labels(members, f"{group}/block{block}_items")
            columns |= dict(zip(names, dataset[()].T, strict=True))
    frame = pd.DataFrame({name: columns[name] for name in order if name in columns})
    frame.attrs[NOTES] = [
        f"skipped column {name!r}, which holds no numbers" for name in order if name not in columns
    ]
    return frame


def _labels(members: dict[str, Any], name: str) -> list[str]:
    labels = _checked(members, name)[()].tolist()
    return [label.decode() if isinstance(label, bytes) else str(label) for label in labels]
