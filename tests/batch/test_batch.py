import os
import pickle
import socket
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from torch_geometric.data import Data

from glopss_torch import GLOPSS, NeuralGLOPSS
from glopss_torch.batch import learn_all, open_dataset
from tests.support import AT_EXIT, assert_same, finish, kill_when, launch, signals

STACK = np.random.default_rng(0).standard_normal((5, 30, 8))


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def assert_is_graph_of(path, table):
    stored = np.load(path)
    expected = GLOPSS(standardize=True)(table.T)
    assert np.array_equal(stored["edge_index"], expected.edge_index)
    assert_same(stored["edge_weight"], expected.edge_weight)


def test_a_folder_with_bad_files(glopss, tmp_path):
    (source := tmp_path / "in").mkdir()
    tables = {
        "a": STACK[0],
        "b": STACK[1, :, :5],
        "c": STACK[2, :20],
        "flat": STACK[3] * np.arange(8),
    }
    for name, table in tables.items():
        np.savetxt(source / f"{name}.csv", table, delimiter=",")
    (source / "broken.csv").write_text("p,q\n1,2\n3,oops\n4,5\n")
    command = ("batch", source, "-o", out := tmp_path / "out", "--format", "npz")
    status, _, message = glopss(*command)
    assert status == 1
    assert "broken.csv: row 3, column 2 ('q') holds 'oops'" in message
    assert "(flat): node(s) '0' are constant there" in message
    for name in "abc":
        assert_is_graph_of(out / f"{name}.npz", tables[name])

    for name in ("broken", "flat", "a"):
        np.savetxt(source / f"{name}.csv", STACK[4], delimiter=",")
    os.utime(out / "a.npz", (0, 0))  # older than its table, whatever the clock's resolution
    status, _, message = glopss(*command)
    assert status == 0
    assert "wrote 3 graph(s)" in message
    assert_is_graph_of(out / "a.npz", STACK[4])


@pytest.mark.parametrize(
    ("name", "save", "output"),
    [
        ("x.npy", lambda path: np.save(path, STACK), "000003"),
        ("x.npy", lambda path: np.save(path, np.asfortranarray(STACK)), "000003"),
        ("x.npz", lambda path: np.savez_compressed(path, x=STACK, labels=np.arange(5)), "000003"),
        ("x.npz", lambda path: np.savez(path, **dict(zip("abcde", STACK, strict=True))), "d"),
    ],
)
def test_stacks(name, save, output, glopss, tmp_path):
    save(tmp_path / name)
    assert glopss("batch", tmp_path / name, "-o", tmp_path / "out", "--format=npz")[0] == 0
    assert len(list((tmp_path / "out").glob("*.npz"))) == 5
    assert_is_graph_of(tmp_path / "out" / f"{output}.npz", STACK[3])


@pytest.mark.parametrize("name", ["long.npy", "long.txt"])
def test_sliding_windows(name, glopss, tmp_path):
    (np.save if name.endswith("npy") else np.savetxt)(tmp_path / name, STACK[0])
    glopss(
        "batch",
        tmp_path / name,
        "-o",
        tmp_path / "out",
        "--window=12",
        "--stride=8",
        "--format=npz",
    )
    assert sorted(file.stem for file in (tmp_path / "out").glob("*.npz")) == [
        "000000",
        "000008",
        "000016",
    ]
    assert_is_graph_of(tmp_path / "out/000016.npz", STACK[0, 16:28])
    with pytest.raises(ValueError, match="30 observations"):
        open_dataset(tmp_path / name, window=31)


def test_a_dataset_from_python(tmp_path):
    x = signals()
    estimator = NeuralGLOPSS.from_pretrained()
    dataset = [x, Data(x=x[:7]), (x[:9].numpy(), "a label"), x[0]]
    report = learn_all(estimator, dataset, tmp_path, format="pt", progress=False)
    assert (report.written, list(report.failed)) == (3, ["000003"])
    stored = torch.load(tmp_path / "000001.pt", weights_only=True)
    assert_same(stored["probability"], estimator(x[:7]).probability)


@pytest.mark.filterwarnings("ignore::glopss_torch.ConvergenceWarning")  # as a user's may be
def test_a_graph_that_does_not_converge_is_not_written(tmp_path):
    report = learn_all(GLOPSS(max_iter=1), [signals()], tmp_path, progress=False)
    assert "did not converge" in report.failed["000000"]
    assert not list(tmp_path.glob("*.csv"))


def test_another_jobs_folder_is_left_alone(tmp_path):
    learn_all(GLOPSS(3), [signals()], tmp_path / "out", progress=False)
    with pytest.raises(FileExistsError, match="degree=3, not 4"):
        learn_all(GLOPSS(4), [signals()], tmp_path / "out")
    with pytest.raises(FileExistsError, match="holds other files"):
        learn_all(GLOPSS(3), [signals()], tmp_path)


def test_killed_or_on_two_processes_it_writes_the_same_files(glopss, tmp_path):
    np.save(source := tmp_path / "x.npy", np.random.default_rng(0).standard_normal((301, 10, 6)))
    one, two, killed = (tmp_path / name for name in ("one", "two", "killed"))
    command = ("batch", source, "--batch-size=4", "-o")
    glopss(*command, one)
    assert "wrote 301 graph(s)" in finish(launch(*command, two, "--processes=2"))
    assert contents(two) == contents(one)

    kill_when(launch(*command, killed), (killed / "000009.csv").exists)
    done = len(list(killed.glob("0*.csv")))
    assert done < 301
    assert f"{done} were there already" in glopss(*command, killed)[2]
    assert contents(killed) == contents(one)


def test_machines_that_cannot_meet_say_why(glopss, tmp_path, monkeypatch):
    np.save(source := tmp_path / "x.npy", np.random.default_rng(0).standard_normal((2, 10, 6)))
    command = ("batch", source, "--machines=2", "-o", tmp_path / "out")
    monkeypatch.delenv("MASTER_PORT", raising=False)
    status, _, messages = glopss(*command)
    assert status == 1
    assert "--machines needs MASTER_ADDR, MASTER_PORT and NODE_RANK" in messages

    with socket.create_server(("127.0.0.1", 0)) as taken:
        master = dict(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(taken.getsockname()[1]))
        process = launch(*command, NODE_RANK="0", **master)
        _, messages = process.communicate()
    assert process.returncode == 1
    assert "the machines could not connect" in messages
    assert "Traceback" not in messages


def test_two_machines_write_the_same_files_as_one(glopss, tmp_path):
    np.save(source := tmp_path / "x.npy", np.random.default_rng(0).standard_normal((21, 10, 6)))
    command = ("batch", source, "--batch-size=3", "-o")
    glopss(*command, tmp_path / "one")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        master = dict(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(free.getsockname()[1]))
    program = [sys.executable, "-c", AT_EXIT + "from glopss_torch._cli import main; exit(main())"]
    arguments = (*command, tmp_path / "two", "--machines=2")
    machines = [launch(*arguments, command=program, NODE_RANK=rank, **master) for rank in "01"]
    first, second = map(finish, machines)
    assert second.endswith("open: False\n")
    assert "barebones" not in first + second
    assert "wrote 21 graph(s)" in first
    assert "; 0 were there already" in first
    assert contents(tmp_path / "two") == contents(tmp_path / "one")


def tables_in(folder, first=0):
    folder.mkdir(parents=True)
    for name, table in zip("ab", STACK[first:], strict=False):
        np.savetxt(folder / f"{name}.csv", table, delimiter=",")
    return folder


def test_another_input_of_the_same_name_is_refused_and_a_moved_one_is_not(glopss, tmp_path):
    north = tables_in(tmp_path / "north/data")
    south = tables_in(tmp_path / "south/data", 2)
    out = tmp_path / "out"
    assert glopss("batch", north, "-o", out)[0] == 0
    status, _, message = glopss("batch", south, "-o", out)
    assert (status, f"made with path={str(north)!r}" in message) == (1, True)
    north.parent.rename(tmp_path / "moved")
    assert "2 were there already" in glopss("batch", tmp_path / "moved/data", "-o", out)[2]


def test_another_dataset_of_the_same_length_is_refused(tmp_path):
    learn_all(GLOPSS(), [signals()], tmp_path, progress=False)
    with pytest.raises(FileExistsError, match="another dataset"):
        learn_all(GLOPSS(), [signals(seed=1)], tmp_path)


def test_the_summary_names_what_was_left_out_and_what_is_doubtful(glopss, tmp_path):
    source = tables_in(tmp_path / "in")
    (source / "older").mkdir()
    (source / "notes.docx").write_text("")
    rows = (f"{a},{b},{a * b},checked" for a, b in STACK[0, :, :2])
    (source / "c.1D").write_text("p,q,r,remark\n" + "\n".join(rows))
    status, _, message = glopss("batch", source, "-o", tmp_path / "out")
    assert status == 0
    assert "each a folder: older" in message
    assert "each of no known extension: notes.docx" in message
    assert "1 table(s) (c): skipped column 4 ('remark')" in message
    assert "warning: 'independent' in" in message


def test_two_processes_and_one_table(tmp_path):
    np.save(source := tmp_path / "x.npy", STACK[:1])
    assert "wrote 1 graph" in finish(
        launch("batch", source, "-o", tmp_path / "out", "--processes=2")
    )


def test_a_sparse_matrix_with_a_wild_index_fails_alone(tmp_path):
    source = tables_in(tmp_path / "in")
    matrix = scipy.sparse.csc_matrix(STACK[0])
    scipy.io.savemat(source / "good.mat", {"x": matrix})
    wild = (source / "good.mat").read_bytes().replace(b"\x1d\0\0\0\0\0", b"\x1d\0\0\x70\0\0", 1)
    (source / "c.mat").write_bytes(wild)
    tensor = torch.sparse_coo_tensor([[0, 10**9], [0, 1]], [1.0, 2], (9, 4), check_invariants=False)
    torch.save(tensor, source / "d.pt")
    process = launch("batch", source, "-o", tmp_path / "out")
    message = process.communicate()[1]
    assert process.returncode == 1
    assert ("failed: c:" in message, "failed: d:" in message, "wrote 3" in message) == (True,) * 3


def test_smaller_blocks_are_tried_when_the_device_is_full(tmp_path):
    class Small(GLOPSS):
        def forward(self, x, mask=None):
            if x.ndim == 3 and len(x) > 2:
                raise torch.OutOfMemoryError("CUDA out of memory")
            return super().forward(x, mask)

    assert learn_all(Small(), [signals()] * 7, tmp_path, progress=False).written == 7


def test_a_dataset_can_be_sent_to_a_spawned_worker(tmp_path):
    np.savez(tmp_path / "x.npz", x=STACK)
    dataset = open_dataset(tmp_path / "x.npz", select=["1", "2"])
    assert torch.equal(pickle.loads(pickle.dumps(dataset))[3].x, dataset[3].x)


def test_auto_and_allowed_pairs(glopss, tmp_path):
    source = tables_in(tmp_path / "in")
    pairs = tmp_path / "pairs.csv"
    assert (
        glopss("batch", source, "-o", tmp_path / "auto", "--method=auto", "--bootstrap=2")[0] == 0
    )
    assert (tmp_path / "auto/a.csv").read_text().startswith("source,target,weight,probability,freq")
    pairs.write_text("source,target\n0,1\n5,2\n")
    assert glopss("batch", source, "-o", tmp_path / "out", "--allowed", pairs)[0] == 0
    assert (tmp_path / "out/b.csv").read_text().count("\n") == 3
    pairs.write_text("source,target\n0,1\n")
    assert (
        "made with allowed="
        in glopss("batch", source, "-o", tmp_path / "out", "--allowed", pairs)[2]
    )


def test_the_general_weights_take_tables_of_different_lengths_together(tmp_path):
    estimator = NeuralGLOPSS.from_pretrained("general")
    tables = [signals(8, length) for length in (40, 55, 90)]
    passes = []
    estimator.network.blocks[0].register_forward_hook(lambda *_: passes.append(1))
    assert learn_all(estimator, tables, tmp_path, format="npz").written == 3
    assert len(passes) == 1
    for path, table in zip(sorted(tmp_path.glob("*.npz")), tables, strict=True):
        assert_same(np.load(path)["edge_weight"], estimator(table).edge_weight, 1e-5)
