"""Datasets that read one signal set at a time from files."""

import os
import shutil
import tempfile
import zipfile
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import cache, partial
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import IO, Any
from urllib.parse import quote

import numpy as np
from torch.utils.data import Dataset

from .._core.checks import check_count
from ..io import Table, read_table
from ..io._formats.arrays import check_numeric, load_npy, npy_header, npz_shapes
from ..io._formats.packing import PACKED_SUFFIXES
from ..io._limits import check_values
from ..io._options import pick
from ..io._read import TABLE_SUFFIXES, is_folder_of_one_table, reading


class Tables(Dataset):
    """`length` tables, each with a name for its output and the file that it came from."""

    def __init__(
        self,
        length: int,
        load: Callable[[int], Table],
        origin: Callable[[int], Path],
        name: Callable[[int], str] | None = None,
    ) -> None:
        self.length = length
        self.load = load
        self.origin = origin
        self.name = name or numbered
        self.dates: Callable[[int], dict[str, str]] = lambda _: {}  # a window's first and last
        self.description: dict[str, Any] = {}
        self.left_out: dict[str, str] = {}
        self.reopen: Callable[[], Dataset] | None = None

    def __reduce__(self) -> Any:
        """A spawned worker opens the files again."""
        return self.reopen, ()

    def __len__(self) -> int:
        return self.length

    def aliases(self, index: int) -> list[str]:
        """What a list of participants may call the table: by its name, its file or its folder."""
        name = PurePosixPath(self.name(index))
        file = self.origin(index).name
        aliases = [str(name), str(name.with_name(file)), name.name, file, name.parent.name]
        if self.name is numbered:
            aliases.append(str(index))
        return list(filter(None, aliases))

    def __getitem__(self, index: int) -> Table:
        return self.load(range(self.length)[index])


def numbered(index: int) -> str:
    """The name of an item that has no other."""
    return f"{index:06d}"


def open_dataset(
    path: str | PathLike[str],
    *,
    window: int | None = None,
    stride: int | None = None,
    **options: Any,
) -> Tables:
    """A `Dataset` of tables, each a `Table` that is read only when asked for.

    Args:
        path: A folder of tables, a stack of them in a .npy or .npz, a .npz of many, or with
            `window`, one long table.
        window: The observations in each sliding window.
        stride: From the start of one window to the next. The default is `window`.
        options: As in `read_table`.
    """
    path = Path(path)
    path.stat()
    if window is not None:
        check_count("window", window)
        if stride is None:
            stride = window
        check_count("stride", stride)
        tables = _windows(path, window, stride, options)
    elif stride is not None:
        raise ValueError("a `stride` is for sliding windows; set `window` too")
    elif path.is_dir():
        tables = _folder(path, options)
    else:
        tables = _checked_stack(path, options)
    given = {name: value for name, value in options.items() if value or value in (False, 0)}
    place = {"input": path.resolve().name, "path": str(path.resolve())}
    tables.description = {**place, "window": window, "stride": stride, **given}
    tables.reopen = partial(open_dataset, path.resolve(), window=window, stride=stride, **options)
    return tables


def open_tables(path: Path, options: dict[str, Any]) -> Tables:
    """As `open_dataset`, and a file that is one table is a dataset of that table."""
    path.stat()
    if _holds_several(path, options):
        if path.is_dir():
            return _folder(path, options)
        return _checked_stack(path, options)
    return Tables(
        length=1,
        load=lambda _: read_table(path, **options),
        origin=lambda _: path,
        name=lambda _: path.name,
    )


def open_study(path: Path, options: dict[str, Any], beside: Path) -> Tables:
    """As `open_tables`, with the tables of each subfolder too, and without the file `beside`."""
    if not path.is_dir():
        return open_tables(path, options)
    folders = [path]
    for entry in sorted(path.glob("[!.]*/")):
        if not is_folder_of_one_table(entry):
            folders.append(entry)
    files: list[Path] = []
    left_out = {}
    for folder in folders:
        names, unread = _table_files(folder)
        files += [folder / name for name in names if not (folder / name).samefile(beside)]
        for name, reason in unread.items():
            if folder / name not in folders:
                left_out[(folder / name).relative_to(path).as_posix()] = reason
    if not files:
        raise ValueError(f"{path} holds no table; the extensions are {', '.join(TABLE_SUFFIXES)}")
    tables = Tables(
        length=len(files),
        load=lambda index: read_table(files[index], **options),
        origin=files.__getitem__,
        name=lambda index: (
            files[index].relative_to(path).with_name(_stem(files[index].name)).as_posix()
        ),
    )
    tables.left_out = left_out
    return tables


def _holds_several(path: Path, options: dict[str, Any]) -> bool:
    with reading(path):
        if path.suffix.lower() == ".npy":
            return len(_Mapped(path).shape) > 2 + (options.get("channel") is not None)
        if path.suffix.lower() == ".npz":
            shapes = npz_shapes(path)
            has_stack = any(len(shape) > 2 for shape in shapes.values())
            return has_stack or (len(shapes) > 1 and options.get("key") is None)
    return path.is_dir() and not is_folder_of_one_table(path)


def _checked_stack(path: Path, options: dict[str, Any]) -> Tables:
    with reading(path):
        return _stack(path, options)


def _table_files(path: Path) -> tuple[list[str], dict[str, str]]:
    """The names of a folder's tables, and why each other entry is left out."""
    files = []
    left_out = {}
    for entry in sorted(path.iterdir(), key=lambda entry: entry.name):
        if entry.name.startswith((".", "~$")):  # the system's own, and a spreadsheet's locks
            continue
        if entry.is_dir() and not is_folder_of_one_table(entry):
            left_out[entry.name] = "a folder"
        elif entry.is_dir() or entry.suffix.lower() in TABLE_SUFFIXES:
            files.append(entry.name)
        else:
            left_out[entry.name] = "of no known extension"
    # Beside other tables, a .json is usually their description.
    tables_of_other_kinds = [name for name in files if not name.lower().endswith(".json")]
    if tables_of_other_kinds:
        left_out |= dict.fromkeys(
            sorted({*files} - {*tables_of_other_kinds}), "a .json beside other tables"
        )
        files = tables_of_other_kinds
    return files, left_out


def _stem(name: str) -> str:
    """Without its extension, and without that of its packing."""
    if name.endswith(PACKED_SUFFIXES):
        name = Path(name).stem
    return Path(name).stem


def _folder(path: Path, options: dict[str, Any]) -> Tables:
    files, left_out = _table_files(path)
    if not files:
        raise ValueError(
            f"{path} holds no table, and folders within it are not read; "
            f"the extensions are {', '.join(TABLE_SUFFIXES)}"
        )
    stems = list(map(_stem, files))
    counts = Counter(stem.casefold() for stem in stems)
    names = [
        stem if counts[stem.casefold()] == 1 else file
        for stem, file in zip(stems, files, strict=True)
    ]
    tables = Tables(
        length=len(files),
        load=lambda index: read_table(path / files[index], **options),
        origin=lambda index: path / files[index],
        name=lambda index: names[index],
    )
    tables.left_out = left_out
    return tables


def _stack(path: Path, options: dict[str, Any]) -> Tables:
    if path.suffix.lower() == ".npy":
        array = _Mapped(path)
    elif path.suffix.lower() == ".npz":
        shapes = npz_shapes(path)
        key = options.get("key")
        stacks = [name for name, shape in shapes.items() if len(shape) in (3, 4)]
        if key is None and shapes and not stacks:
            return _members(path, list(shapes), options)
        # A member may be compressed, so it is unpacked to where it can be read in any order.
        unpacked = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the dataset)
        with zipfile.ZipFile(path) as archive:
            member = archive.getinfo(pick(shapes if key else stacks, key, "arrays") + ".npy")
            if member.file_size > shutil.disk_usage(tempfile.gettempdir()).free / 2:
                raise ValueError(
                    "it is too large to unpack in the temporary folder; save it as .npy"
                )
            shutil.copyfileobj(archive.open(member), unpacked)
        unpacked.seek(0)
        array = _Mapped(unpacked)
    else:
        raise ValueError("it is one table; pass a folder or a stack, or set `window`")
    if len(array.shape) != 3 + (options.get("channel") is not None):
        raise ValueError(
            f"it has shape {array.shape}; a stack has three axes and any `channel`; or set `window`"
        )
    check_values(array.shape[1:])
    return Tables(array.shape[0], lambda index: read_table(array[index], **options), lambda _: path)


def _members(path: Path, keys: list[str], options: dict[str, Any]) -> Tables:
    opened = cache(lambda process: zipfile.ZipFile(path))  # forked workers must not share one

    def load(index: int) -> Table:
        with reading(f"{path}, array {keys[index]!r}"):
            array = load_npy(opened(os.getpid()).open(keys[index] + ".npy"))
        return read_table(array, **options)

    return Tables(len(keys), load, lambda _: path, lambda index: quote(keys[index], safe=" "))


def _windows(path: Path, window: int, stride: int, options: dict[str, Any]) -> Tables:
    if path.suffix.lower() == ".npy":
        with reading(path):
            array = _Mapped(path)
        if len(array.shape) != 2 + (options.get("channel") is not None):
            raise ValueError(
                f"{path} has shape {array.shape}; windows need one table, or a `channel` of one"
            )
        axis = int(options.get("nodes_in") == "rows")
        length = array.shape[axis]
        times = None

        def cut(part: slice) -> Table:
            return read_table(array[(slice(None),) * axis + (part,)], **options)
    else:
        table = read_table(path, **options)
        length = table.x.shape[1]
        times = table.times

        def cut(part: slice) -> Table:
            return replace(table, x=table.x[:, part], times=times and times[part])

    if window > length:
        raise ValueError(f"{path} has {length} observations; use a `window` no longer than that")
    tables = Tables(
        length=(length - window) // stride + 1,
        load=lambda index: cut(slice(index * stride, index * stride + window)),
        origin=lambda _: path,
        name=lambda index: numbered(index * stride),
    )
    if times is not None:
        tables.dates = lambda index: {
            "first": times[index * stride],
            "last": times[index * stride + window - 1],
        }
    return tables


class _Mapped:
    """A .npy that is mapped anew for each part, so the parts already read do not stay in memory."""

    def __init__(self, file: Path | IO[bytes]) -> None:
        self.file = file
        with file.open("rb") if isinstance(file, Path) else nullcontext(file) as opened:
            self.shape, fortran, self.dtype = npy_header(opened)
            self.offset = opened.tell()
        self.order: Any = "F" if fortran else "C"
        check_numeric(self.dtype)
        self._map()  # fails now if the file is cut short

    def __getitem__(self, part: Any) -> np.ndarray:
        return np.array(self._map()[part])

    def _map(self) -> np.ndarray:
        return np.memmap(self.file, self.dtype, "r", self.offset, self.shape, self.order)
