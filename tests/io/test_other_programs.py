"""The formats that R, Stata, SPSS, Arrow and the like save in."""

import gzip
import struct

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from glopss_torch.io import read_table
from tests.io.test_kinds import CLEAN, NAMES, assert_is
from tests.support import COMMAND, launch

LIMITED = "import resource, sys; resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))\n"
LIMITED += "from glopss_torch.io import read_table\n"
LIMITED += """
for path in sys.argv[1:]:
    try:
        read_table(path)
    except ValueError as error:
        print(error, file=sys.stderr)
"""

WRITERS = {
    "table.feather": lambda frame, path: frame.to_feather(path),
    "table.arrow": lambda frame, path: frame.to_feather(path, compression="uncompressed"),
    "table.dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "records.json": lambda frame, path: frame.to_json(path, orient="records"),
    "columns.json": lambda frame, path: frame.to_json(path),
    "split.json": lambda frame, path: frame.to_json(path, orient="split"),
    "table.jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "table.rds": lambda frame, path: pytest.importorskip("rdata").write_rds(path, frame),
    "table.rda": lambda frame, path: pytest.importorskip("rdata").write_rda(path, {"a": frame}),
    "table.sav": lambda frame, path: pytest.importorskip("pyreadstat").write_sav(frame, path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_table_with_gaps(name, tmp_path):
    frame = CLEAN.mask(np.eye(60, 4, dtype=bool)).set_axis(pd.Index(NAMES, dtype=object), axis=1)
    WRITERS[name](frame, tmp_path / name)
    assert_is(read_table(tmp_path / name), frame)


def test_declared_gaps_and_labelled_answers(tmp_path):
    answers = pd.DataFrame(np.random.default_rng(0).integers(1, 5, (60, 4)), columns=NAMES)
    labels = {"elm": {1: "never", 2: "seldom", 3: "often"}}
    answers.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    assert_is(read_table(tmp_path / "a.dta"), answers)
    pytest.importorskip("pyreadstat").write_sav(
        answers, tmp_path / "a.sav", variable_value_labels=labels, missing_ranges={"elm": [4]}
    )
    assert_is(read_table(tmp_path / "a.sav"), answers.assign(elm=answers.elm.replace(4, np.nan)))


def test_matrix_market_alone_and_in_a_10x_folder(tmp_path):
    counts = np.random.default_rng(0).poisson(1, (4, 60)) + np.eye(4, 60, dtype=int)
    scipy.io.mmwrite(tmp_path / "counts.mtx", scipy.sparse.coo_array(counts.T))
    np.testing.assert_array_equal(read_table(tmp_path / "counts.mtx").x, counts)

    (folder := tmp_path / "cells").mkdir()
    with gzip.open(folder / "matrix.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, scipy.sparse.coo_array(counts))
    genes = "".join(f"ENSG{place}\t{name}\tGene Expression\n" for place, name in enumerate(NAMES))
    (folder / "features.tsv.gz").write_bytes(gzip.compress(genes.encode()))
    (folder / "barcodes.tsv.gz").write_bytes(
        gzip.compress(b"".join(b"AAAC-%d\n" % n for n in range(60)))
    )
    assert_is(read_table(folder, nodes_in="rows"), pd.DataFrame(counts.T, columns=NAMES))


def test_pandas_stores_each_dtype_in_a_block_of_its_own(tmp_path):
    frame = CLEAN.assign(birch=CLEAN.birch.round())
    with h5py.File(tmp_path / "mixed.h5", "w") as file:
        group = file.create_group("df")
        group.attrs.update(pandas_type=np.bytes_("frame"), nblocks=2)
        group["axis0"] = np.array(NAMES, "S")
        group["axis1"] = np.arange(60)
        for block, names in enumerate([["alder", "cedar", "elm"], ["birch"]]):
            group[f"block{block}_items"] = np.array(names, "S")
            group[f"block{block}_values"] = frame[names].to_numpy([float, int][block])
    assert_is(read_table(tmp_path / "mixed.h5"), frame)


def test_a_matrix_beside_a_matlab_object(tmp_path):
    stamp = scipy.io.matlab.MatlabObject(np.zeros((1, 1), [("data", object)]), "datetime")
    scipy.io.savemat(tmp_path / "a.mat", {"when": stamp, "levels": CLEAN.to_numpy()})
    np.testing.assert_array_equal(read_table(tmp_path / "a.mat").x.T, CLEAN)


@pytest.mark.parametrize(
    ("name", "start", "format"),
    [
        ("a.edf", b"0       " + b"X X X X".ljust(160) + b"01.01.2100.00.00", "EDF"),
        ("a.nc", b"CDF\x01", "netCDF"),
        ("a.nii", struct.pack("<i", 348).ljust(344, b"\0") + b"n+1\0", "NIfTI"),
        ("a.xls", bytes.fromhex("d0cf11e0a1b11ae1"), "xls"),
    ],
)
def test_other_formats_are_refused_by_name_with_a_way_out(name, start, format, tmp_path):
    (tmp_path / name).write_bytes(start + bytes(range(256)) * 8)
    with pytest.raises(ValueError, match=f"in the .*{format}.*line of Python"):
        read_table(tmp_path / name)


def test_a_sparse_group_is_refused_by_name(tmp_path):
    with h5py.File(tmp_path / "cells.h5", "w") as file:
        for name in ("data", "indices", "indptr", "shape"):
            file[f"matrix/{name}"] = np.arange(5)
    with pytest.raises(ValueError, match=r"sparse.*line of Python"):
        read_table(tmp_path / "cells.h5")


def test_huge_shapes_in_small_files_are_refused_within_two_gigabytes(tmp_path):
    import pyarrow.feather

    header = "%%MatrixMarket matrix coordinate real general\n"
    (tmp_path / "wide.mtx").write_text(header + "900000 900000 1\n1 1 1\n")
    (tmp_path / "many.mtx").write_text(header + "9 9 9000000000\n1 1 1\n")
    nulls = pyarrow.table({name: pyarrow.nulls(10**9) for name in NAMES})
    pyarrow.feather.write_feather(nulls, tmp_path / "nulls.arrow", chunksize=10**9)
    CLEAN.to_stata(tmp_path / "long.dta", write_index=False)
    stata = (tmp_path / "long.dta").read_bytes()
    (tmp_path / "long.dta").write_bytes(stata[:6] + struct.pack("<I", 2**31 - 1) + stata[10:])
    vector = struct.pack(">5i", 2, 0x40000, 0x20300, 14, 2**31 - 1)
    (tmp_path / "long.rds").write_bytes(gzip.compress(b"X\n" + vector))
    pytest.importorskip("pyreadstat").write_sav(CLEAN, tmp_path / "long.sav")
    spss = (tmp_path / "long.sav").read_bytes()
    (tmp_path / "long.sav").write_bytes(spss[:80] + struct.pack("<i", 2**29) + spss[84:])
    (tmp_path / "keys.jsonl").write_text("".join(f'{{"k{row}": 1}}\n' for row in range(60_000)))

    files = sorted(tmp_path.iterdir())
    process = launch(LIMITED, *files, command=[COMMAND[0], "-c"])
    messages = process.communicate()[1]
    assert process.returncode == 0, messages
    assert [file.name in messages for file in files] == [True] * 7
    assert "MemoryError" not in messages
