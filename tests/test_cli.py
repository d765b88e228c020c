import io
import subprocess
import sys

import pandas as pd
import pytest

from experiments.data import known_graph
from glopss_torch import GLOPSS, LatentLaplacian, NeuralGLOPSS, UnrolledGLOPSS
from glopss_torch.io import read_table
from tests.support import COMMAND, signals

NAMES = list("abcdefghijkl")


@pytest.fixture
def table(tmp_path):
    pd.DataFrame(signals().T.numpy(), columns=NAMES).to_csv(tmp_path / "table.csv", index=False)
    return tmp_path / "table.csv"


@pytest.mark.parametrize(
    ("flags", "make"),
    [
        ([], lambda: GLOPSS(standardize=True)),
        (["--degree=3", "--no-standardize", "--solver=admm"], lambda: GLOPSS(3)),
        (["--alpha=2", "--no-standardize"], lambda: GLOPSS(alpha=2)),
        (["--method=unrolled"], lambda: UnrolledGLOPSS.from_pretrained(standardize=True)),
        (["--method=neural"], lambda: NeuralGLOPSS.from_pretrained(standardize=True)),
        (["--method=latent", "--num-hidden=0"], lambda: LatentLaplacian(0, standardize=True)),
    ],
)
def test_learn_gives_the_estimators_graph(flags, make, table, glopss):
    status, output, summary = glopss("learn", table, *flags)
    expected = make()(signals()).to_networkx(NAMES)
    edges = pd.read_csv(io.StringIO(output))
    assert status == 0
    assert list(zip(edges.source, edges.target, strict=True)) == list(expected.edges)
    assert list(edges.weight) == pytest.approx(
        [w for *_, w in expected.edges(data="weight")], abs=1e-6
    )
    assert "read 12 nodes and 40 observations" in summary
    assert f"found {len(edges)} edges, mean degree {len(edges) / 6:.1f}; converged" in summary


def test_a_users_checkpoint(table, glopss, tmp_path):
    UnrolledGLOPSS(77).save(tmp_path / "mine.pt")
    assert (
        "in 77 iterations"
        in glopss("learn", table, "--method=unrolled", "--checkpoint", tmp_path / "mine.pt")[2]
    )


@pytest.mark.filterwarnings("always::glopss_torch.ConvergenceWarning")
def test_running_out_is_said(table, glopss):
    assert "did not converge in 1 iterations" in glopss("learn", table, "--max-iter=1")[2]


def test_molene_joins_neighbouring_stations(data, glopss, tmp_path):
    folder = data / "signals/molene"
    flags = [
        "-o",
        tmp_path / "edges.csv",
        "--plot",
        tmp_path / "map.svg",
        "--positions",
        folder / "nodes.csv",
    ]
    assert glopss("learn", folder / "signals.csv", *flags)[0] == 0
    names = read_table(folder / "signals.csv").names
    found, near = known_graph(tmp_path, names), known_graph(folder, names)
    assert (found * near).sum() / found.sum() > 0.75  # by chance it would be 0.16
    assert "PLOUMANAC'H" in (tmp_path / "map.svg").read_text()


def test_gaps_are_counted(data, glopss):
    status, output, summary = glopss("learn", data / "signals/molene_with_gaps/signals.csv")
    assert (status, "117 missing values" in summary, "KERPERT" in output) == (0, True, True)


@pytest.mark.parametrize(
    ("method", "said"), [("glopss", "F-score 0."), ("latent", "found 1 hidden")]
)
def test_demo(method, said, glopss, tmp_path):
    assert said in glopss("demo", "--method", method, "--plot", tmp_path / "demo.png")[2]
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("a,b\n1,2\n3,x\n4,5\n", [], "row 3, column 2 ('b') holds 'x'"),
        ("a,b,c\n1,,3\n2,,1\n,5,2\n,3,7\n", [], "nodes 'a' and 'b' have no observation in common"),
        ("a,b\n1,2\n1,3\n", [], "node 'a' is constant"),
        ("a\n1\n5\n2\n", [], "one node; check --delimiter"),
        ("", [], "empty"),
        (None, ["--method=neural", "--degree=3"], "--degree does not go with"),
        (None, ["--degree=0"], "degree=0.0 is out of range"),
        (None, ["--device=abacus"], "not available"),
        (None, ["--plot=graph.bmp"], "cannot draw"),
        (None, ["--plot=nowhere/graph.png"], "create the folder"),
        (None, ["--plot=graph.png", "--positions=table.csv"], "no coordinates"),
        (None, ["--plot=graph.png", "--positions=absent.csv"], "absent.csv: No such file"),
        (None, ["-o", "table.csv"], "is an input"),
        (None, ["-o", "edges.xyz"], "cannot write a graph as '.xyz'"),
    ],
)
def test_a_failure_is_one_line_and_touches_nothing(
    content, flags, message, table, glopss, monkeypatch
):
    monkeypatch.chdir(table.parent)
    if content is not None:
        table.write_text(content)
    (table.parent / "edges.csv").write_text("precious")
    before = {file: file.read_bytes() for file in table.parent.iterdir()}
    status, output, said = glopss("learn", table, "-o", "edges.csv", *flags)
    assert (status, output) == (1, "")
    assert message in said.splitlines()[-1]
    assert {file: file.read_bytes() for file in table.parent.iterdir()} == before


def test_standard_input(table, glopss):
    piped = subprocess.run([*COMMAND, "learn", "-"], input=table.read_bytes(), capture_output=True)
    assert piped.stdout.decode() == glopss("learn", table)[1]


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        (
            "from glopss_torch._cli import make_parser; make_parser().format_help()",
            {"torch", "numpy"},
        ),
        (
            "from glopss_torch import *",
            {"lightning", "torch_geometric", "matplotlib", "pandas", "networkx", "scipy"},
        ),
    ],
)
def test_imports_are_light(code, absent):
    loaded = subprocess.check_output(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True
    )
    assert not absent & set(loaded.split())
