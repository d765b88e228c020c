"""Tables inside archives, groups, structs and arrays of three axes."""

import bz2
import gzip
import io
import lzma
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io

from glopss_torch.io import _limits, read_table
from tests.io.test_kinds import CLEAN, TEXT, assert_is


def zipped(data, name="table.csv"):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, data)
        archive.writestr("README.txt", "made up")
        archive.writestr("__MACOSX/._table.csv", "")
    return file.getvalue()


PACKERS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "zip": zipped}


@pytest.mark.parametrize("suffix", PACKERS)
def test_containers_and_their_limits(suffix, tmp_path, monkeypatch):
    (path := tmp_path / f"x.csv.{suffix}").write_bytes(packed := PACKERS[suffix](TEXT.encode()))
    assert_is(read_table(path))
    assert_is(read_table(io.BytesIO(packed)))
    monkeypatch.setattr(_limits, "MAX_BYTES", len(TEXT) - 1)
    with pytest.raises(ValueError, match="it holds over"):
        read_table(path)


def test_a_bomb_is_refused_before_it_is_unpacked(monkeypatch):
    monkeypatch.setattr(_limits, "_JUDGED_FROM", 2**20)
    with pytest.raises(ValueError, match="expands over"):
        read_table(io.BytesIO(bz2.compress(b"0" * 2**23)))


def test_a_workbook_in_an_archive(tmp_path):
    CLEAN.to_excel(book := io.BytesIO(), index=False)
    assert_is(read_table(io.BytesIO(zipped(book.getvalue(), "data/book.xlsx"))))


def save_hdf5(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["rec/data"] = values.T if path.suffix == ".mat" else values
        file["rec/rate"] = [[2.0]]
    with path.open("r+b") as file:  # MATLAB's mark, in the block that HDF5 leaves free
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("x.h5", save_hdf5),
        ("x.mat", save_hdf5),
        (
            "x.mat",
            lambda path, x: scipy.io.savemat(
                path, {"a": {"b": {"data": x}, "rate": 2}}, do_compression=True
            ),
        ),
    ],
)
def test_arrays_in_groups_and_structs(name, save, tmp_path, monkeypatch):
    save(tmp_path / name, CLEAN.to_numpy())
    for key in (None, "data"):
        np.testing.assert_array_equal(read_table(tmp_path / name, key=key).x.T, CLEAN)
    monkeypatch.setattr(_limits, "MAX_BYTES", 1800)
    with pytest.raises(ValueError, match="it holds over"):
        read_table(tmp_path / name)


def test_hdf5_reads_no_other_file(tmp_path):
    CLEAN.to_numpy().tofile(tmp_path / "other")
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", (60, 4), float, external=[(tmp_path / "other", 0, 1920)])
    with pytest.raises(ValueError, match="stored in other files"):
        read_table(tmp_path / "x.h5")


def test_three_axes():
    array = np.stack([0 * CLEAN, CLEAN], -1)
    with pytest.raises(ValueError, match=r"shape \(60, 4, 2\); pick a `channel`"):
        read_table(array)
    np.testing.assert_array_equal(read_table(array, channel=1).x.T, CLEAN)
