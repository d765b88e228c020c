"""A batch neither mixes two jobs, nor trusts a stale or damaged graph, nor overwrites an input."""

import json
import os
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import torch

from glopss_torch import GLOPSS
from glopss_torch.batch import learn_all, open_dataset
from glopss_torch.io._graphs.read import read_graph
from tests.batch.test_batch import STACK, contents, tables_in
from tests.support import assert_same, finish, launch, signals


def test_of_two_jobs_that_start_together_one_is_refused(tmp_path):
    class Overtaken(list):
        """The other job does all its work while this one is still reading its input."""

        def __getitem__(self, place):
            if not any(tmp_path.iterdir()):
                learn_all(GLOPSS(2), list(self), tmp_path, progress=False)
            return super().__getitem__(place)

    with pytest.raises(FileExistsError, match="degree=2, not 5"):
        learn_all(GLOPSS(5), Overtaken([signals()]), tmp_path, progress=False)


def test_a_folder_of_a_later_release_is_left_alone(tmp_path):
    learn_all(GLOPSS(2), [signals()], tmp_path, progress=False)
    manifest = tmp_path / "glopss-batch.json"
    record = json.loads(manifest.read_text())
    later = json.dumps(record | {"version": record["version"] + 1})
    manifest.write_text(later)
    with pytest.raises(ValueError, match="upgrade glopss-torch"):
        learn_all(GLOPSS(2), [signals()], tmp_path, progress=False)
    assert manifest.read_text() == later


def as_version_2(folder):
    manifest = folder / "glopss-batch.json"
    record = json.loads(manifest.read_text())
    del record["receipts"]
    manifest.write_text(json.dumps(record | {"version": 2}))


@pytest.mark.parametrize("prepare", [lambda folder: None, as_version_2], ids=["new", "version 2"])
def test_an_input_that_is_replaced_by_an_older_file_is_learned_again(prepare, glopss, tmp_path):
    source = tables_in(tmp_path / "in")
    glopss("batch", source, "-o", tmp_path / "out")
    prepare(tmp_path / "out")
    other = tables_in(tmp_path / "other", first=3) / "a.csv"
    glopss("batch", other.parent, "-o", tmp_path / "expected")
    os.utime(other, (0, 0))
    shutil.move(other, source / "a.csv")
    assert "wrote 1 graph(s)" in glopss("batch", source, "-o", tmp_path / "out")[2]
    assert contents(tmp_path / "out")["a.csv"] == contents(tmp_path / "expected")["a.csv"]


@pytest.mark.parametrize("prepare", [lambda folder: None, as_version_2], ids=["new", "version 2"])
@pytest.mark.parametrize("format", ["csv", "npz", "graphml", "pt"])
@pytest.mark.parametrize("kept", [0, 61])
def test_a_graph_that_is_cut_short_is_made_again(prepare, format, kept, glopss, tmp_path):
    command = ("batch", tables_in(tmp_path / "in"), "-o", tmp_path / "out", "--format", format)
    glopss(*command)
    prepare(tmp_path / "out")
    graph = tmp_path / f"out/b.{format}"
    whole = read_graph(graph).graph()
    os.truncate(graph, kept)
    assert "wrote 1 graph(s)" in glopss(*command)[2]
    assert_same(read_graph(graph).graph(), whole)


@pytest.mark.parametrize(
    "command",
    [
        "batch x.npy --table y.csv --group y.csv",
        "batch x.npy -o y.png --plot ./y.png",
        "batch x.csv --window 10 --table x.csv",
        "batch in -o in",
        "learn x.csv -o x.csv",
        "changes x.csv -o x.csv",
    ],
)
def test_one_path_for_two_files_is_refused(command, glopss, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", STACK)
    np.savetxt("x.csv", STACK[0], delimiter=",")
    tables_in(tmp_path / "in")
    status, _, message = glopss(*command.split())
    assert status == 1
    assert "is an input" in message or "two outputs" in message
    assert sorted(os.listdir()) == ["in", "x.csv", "x.npy"]


def test_learn_all_does_not_gather_into_its_input(tmp_path):
    dataset = open_dataset(tables_in(tmp_path / "in"))
    with pytest.raises(ValueError, match="is an input"):
        learn_all(GLOPSS(), dataset, tmp_path / "out", table=tmp_path / "in/a.csv")


SLOW_PROCESS = """
import datetime, sys, time, torch
from lightning import Trainer
from glopss_torch import GLOPSS
from glopss_torch.batch import learn_all

class Slow(list):
    def __getitem__(self, place):
        if torch.distributed.is_initialized():
            torch.distributed.distributed_c10d._set_pg_timeout(datetime.timedelta(seconds=2))
            time.sleep(5 * place)
        return super().__getitem__(place)

trainer = Trainer(accelerator="cpu", devices=2, strategy="ddp", barebones=True)
tables = Slow(torch.randn(2, 5, 9, generator=torch.Generator().manual_seed(0)))
report = learn_all(GLOPSS(solver="newton"), tables, sys.argv[1], batch_size=1, trainer=trainer)
assert report.written == 2
"""


def test_a_process_may_end_after_the_trainers_timeout(tmp_path):
    (tmp_path / "program.py").write_text(SLOW_PROCESS)
    finish(launch(tmp_path / "program.py", tmp_path / "out", command=[sys.executable]))


SMALL_FILES = """
import resource, sys, torch
from glopss_torch import GLOPSS
from glopss_torch.io import write_graph

graph = GLOPSS(solver="newton")(torch.randn(200, 4))
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
for path in sys.argv[1:]:
    try:
        write_graph(graph, path)
    except OSError as error:
        assert error.filename == path and "File too large" in error.strerror, error
    else:
        sys.exit("it was written")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it sets a POSIX limit")
def test_a_file_that_is_too_large_to_write_is_named(tmp_path):
    paths = [tmp_path / f"graph.{format}" for format in ("csv", "npz", "pt", "graphml")]
    finish(launch("-c", SMALL_FILES, *paths, command=[sys.executable]))
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_tables_under_keys_and_with_dead_nodes(kind, tmp_path):
    frame = pd.DataFrame(STACK[0], columns=list("abcdefgh"))
    tables = kind({"x/1": frame, "flat": frame.assign(c=1.0), "gone": frame.assign(d=np.nan)})
    report = learn_all(GLOPSS(standardize=True), tables, tmp_path, progress=False)
    assert report.written == 3
    assert report.notes == {
        "node(s) 'c' are constant there": ["flat"],
        "node(s) 'd' are empty there": ["gone"],
    }
    expected = GLOPSS(standardize=True)(frame.drop(columns="c")).to_pandas()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "flat.csv"), expected, check_dtype=False)
    assert (tmp_path / "x%2F1.csv").exists()


def test_correlation_matrices_get_a_warning(tmp_path):
    report = learn_all(GLOPSS(), [torch.corrcoef(signals())], tmp_path, progress=False)
    assert "correlation matrix" in next(iter(report.notes))
