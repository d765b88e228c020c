"""One table for a whole batch, and a batch under a launcher."""

import numpy as np
import pandas as pd
import pytest

from tests.support import finish, kill_when, launch

NAMES = list("abcdefgh")


def frame(length=50, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(length, 8)), columns=NAMES)


def assert_gathers(table, folder, count):
    files = sorted(folder.glob("*.csv"))
    assert len(files) == count
    single = pd.concat([pd.read_csv(file) for file in files], ignore_index=True)
    found = pd.read_parquet(table) if table.suffix == ".parquet" else pd.read_csv(table)
    assert found.graph.nunique() == count
    pd.testing.assert_frame_equal(found[single.columns].astype(single.dtypes), single)


@pytest.mark.parametrize("name", ["all.csv", "all.parquet"])
def test_the_table_equals_the_files_and_the_group_graph_matches_names(name, glopss, tmp_path):
    (tmp_path / "in").mkdir()
    frame().to_csv(tmp_path / "in/one.csv", index=False)
    frame()[NAMES[::-1]].to_csv(tmp_path / "in/two.csv", index=False)
    outputs = (
        "--table",
        tmp_path / name,
        "--group",
        tmp_path / "group.csv",
        "--plot",
        tmp_path / "g.png",
    )
    assert glopss("batch", tmp_path / "in", "-o", tmp_path / "out", *outputs)[0] == 0
    assert_gathers(tmp_path / name, tmp_path / "out", 2)
    group = pd.read_csv(tmp_path / "group.csv")
    assert (group.frequency == 1).all()
    assert list(group.weight) == pytest.approx(
        list(pd.read_csv(tmp_path / "out/one.csv").weight), abs=1e-5
    )


def test_it_survives_a_kill_and_finishes_on_two_processes_of_a_slurm_job(tmp_path):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).normal(size=(300, 30, 8)))
    command = (
        "batch",
        tmp_path / "x.npy",
        "-o",
        tmp_path / "out",
        "--batch-size=4",
        "--table",
        tmp_path / "all.parquet",
    )
    kill_when(launch(*command), lambda: any((tmp_path / "out").glob("*.csv")))
    slurm = dict(
        SLURM_NTASKS="1", SLURM_JOB_NAME="job", SLURM_JOB_ID="7", SLURM_NODELIST="localhost"
    )
    slurm |= dict(SLURM_PROCID="0", SLURM_LOCALID="0", SLURM_NODEID="0")
    finish(launch(*command, "--processes=2", **slurm))
    assert_gathers(tmp_path / "all.parquet", tmp_path / "out", 300)


def test_windows_carry_their_dates_and_a_flat_one_is_named(glopss, tmp_path):
    long = frame(90).set_index(pd.date_range("2022-03-01", periods=90, name="day"))
    long.iloc[30:60, 2] = 1.0
    long.to_csv(tmp_path / "long.csv")
    *_, summary = glopss(
        "batch", tmp_path / "long.csv", "--window=30", "--table", tmp_path / "all.csv"
    )
    assert {"2022-03-01", "2022-03-30"} <= set(pd.read_csv(tmp_path / "all.csv").iloc[0])
    assert "constant" in summary
    assert "30" in summary


def test_a_table_is_no_output_folder(glopss, tmp_path):
    np.save(tmp_path / "x.npy", np.zeros((2, 30, 8)))
    status, _, message = glopss("batch", tmp_path / "x.npy", "-o", tmp_path / "all.csv")
    assert status != 0
    assert "--table" in message
    assert not (tmp_path / "all.csv").exists()
