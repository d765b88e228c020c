"""Formats other than text, the limits on size, and the files as their publishers saved them."""

import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch

from glopss_torch import GLOPSS
from glopss_torch.io import _limits, read_table
from tests.support import assert_same

VALUES = np.random.default_rng(0).standard_normal((12, 4)).round(6)
VALUES[2, 1] = np.nan
FRAME = pd.DataFrame(VALUES, pd.date_range("2020-01-01", periods=12, name="when"), list("abcd"))
SAVERS = {
    "x.csv": FRAME.to_csv,
    "x.csv.gz": FRAME.to_csv,
    "x.tsv": lambda path: FRAME.to_csv(path, sep="\t"),
    "x.txt": lambda path: np.savetxt(path, VALUES),
    "x.xlsx": FRAME.to_excel,
    "offset.xlsx": lambda path: FRAME.to_excel(path, startrow=2, startcol=1),
    "x.parquet": FRAME.to_parquet,
    "dated.parquet": FRAME.reset_index().to_parquet,
    "x.npy": lambda path: np.save(path, VALUES),
    "x.npz": lambda path: np.savez_compressed(path, x=VALUES, rate=2.0),
    "x.pt": lambda path: torch.save(torch.tensor(VALUES), path),
    "x.mat": lambda path: scipy.io.savemat(path, {"x": VALUES, "note": "text"}),
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_same_signals(name, tmp_path):
    SAVERS[name](tmp_path / name)
    table = read_table(tmp_path / name)
    np.testing.assert_array_equal(table.x.T, VALUES)
    assert table.names == list(
        "0123" if name.endswith(("txt", "npy", "npz", "pt", "mat")) else "abcd"
    )


@pytest.mark.parametrize("name", [name for name in SAVERS if not name.endswith(("sv", "txt"))])
def test_a_file_that_is_cut_short(name, tmp_path):
    SAVERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match=name):
        read_table(path)


def test_data_frames():
    for frame in (FRAME, FRAME.reset_index(), FRAME.astype("Float64"), FRAME.astype(object)):
        np.testing.assert_array_equal(read_table(frame).x.T, VALUES)
    assert read_table(FRAME.T, nodes_in="rows").names == list("abcd")
    with pytest.raises(TypeError, match="read_table"):
        GLOPSS()(FRAME.reset_index())


def several_sheets(path):
    with pd.ExcelWriter(path) as book:
        (2 * FRAME).to_excel(book, sheet_name="one")
        FRAME.to_excel(book, sheet_name="two")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("x.xlsx", several_sheets),
        ("x.npz", lambda path: np.savez(path, one=2 * VALUES, two=VALUES)),
        ("x.mat", lambda path: scipy.io.savemat(path, {"one": 2 * VALUES, "two": VALUES})),
        ("x.pt", lambda path: torch.save({"one": torch.eye(2), "two": torch.tensor(VALUES)}, path)),
    ],
)
def test_one_of_several_is_picked_by_key(name, save, tmp_path):
    save(tmp_path / name)
    for key in (None, "three"):
        with pytest.raises(ValueError, match="'one', 'two'; pick one with `key`"):
            read_table(tmp_path / name, key=key)
    np.testing.assert_array_equal(read_table(tmp_path / name, key="two").x.T, VALUES)


class Trap:
    """Unpickling it creates a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("x.npy", lambda path, trap: np.save(path, np.array([[trap]]))),
        ("x.npz", lambda path, trap: np.savez(path, x=np.array([[trap]]))),
        ("x.pt", lambda path, trap: torch.save(trap, path)),
        ("x.pkl", lambda path, trap: path.write_bytes(pickle.dumps(trap))),
    ],
)
def test_nothing_is_unpickled(name, save, tmp_path):
    save(tmp_path / name, Trap(tmp_path / "sprung"))
    with pytest.raises(ValueError, match="save"):
        read_table(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("name", SAVERS)
def test_the_limit_on_values(name, tmp_path, monkeypatch):
    SAVERS[name](tmp_path / name)
    monkeypatch.setattr(_limits, "MAX_VALUES", 40)
    with pytest.raises(ValueError, match="the limit is 40"):
        read_table(tmp_path / name)


@pytest.mark.parametrize("name", ["x.csv", "x.csv.gz", "x.xlsx", "x.pt"])
def test_the_limit_on_bytes(name, tmp_path, monkeypatch):
    SAVERS[name](tmp_path / name)
    monkeypatch.setattr(_limits, "MAX_BYTES", 500)
    with pytest.raises(ValueError, match="over 500 bytes"):
        read_table(tmp_path / name)


def test_compressed_text_that_understates_its_size(tmp_path, monkeypatch):
    (tmp_path / "x.gz").write_bytes(gzip.compress(b"1,2\n" * 10_000) + gzip.compress(b"1,2\n"))
    monkeypatch.setattr(_limits, "MAX_BYTES", 500)
    with pytest.raises(ValueError, match="over 500 bytes"):
        read_table(tmp_path / "x.gz")


@pytest.mark.parametrize(
    ("saved", "options", "clean"),
    [
        ("netsim_sim2.mat", {"key": "ts"}, "netsim_sim2"),
        ("sachs_tab_separated.txt", {}, "sachs"),
        ("sweden_nodes_in_rows_no_header.csv", {"nodes_in": "rows"}, "sweden_temperature"),
    ],
)
def test_files_as_their_publishers_saved_them(saved, options, clean, data):
    tables = (
        read_table(data / "as_saved" / saved, **options),
        read_table(data / "signals" / clean / "signals.csv"),
    )
    first, second = (GLOPSS(standardize=True)(table.x) for table in tables)
    assert torch.equal(first.edge_index, second.edge_index)
    assert_same(first, second, 1e-4)  # the clean netsim table is rounded to four decimals


def test_numeric_node_names_in_real_data(data):
    table = read_table(data / "signals/los_loop/signals.csv")
    assert (table.names[0], table.x.shape) == ("773869", (207, 2016))
