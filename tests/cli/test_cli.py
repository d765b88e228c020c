import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

from experiments.data import known_graph
from glopss_torch import GLOPSS, Bootstrap, Graph, LatentLaplacian, NeuralGLOPSS, UnrolledGLOPSS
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
    ending = ", by a trained network" if "--method=neural" in flags else "; converged"
    assert f"found {len(edges)} edges, mean degree {len(edges) / 6:.1f}{ending}" in summary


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
    found = known_graph(tmp_path, names)
    near = known_graph(folder, names)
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
            {"torch", "numpy", "numba"},
        ),
        (
            "from glopss_torch import *",
            {"lightning", "torch_geometric", "matplotlib", "pandas", "networkx", "scipy", "numba"},
        ),
    ],
)
def test_imports_are_light(code, absent):
    loaded = subprocess.check_output(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True
    )
    assert not absent & set(loaded.split())


def test_auto_writes_probabilities_and_bootstrap_adds_frequencies(table, glopss):
    edges = pd.read_csv(io.StringIO(glopss("learn", table, "--method=auto", "--bootstrap=5")[1]))
    expected = Bootstrap(NeuralGLOPSS.from_pretrained("general"), 5, threshold=0)(signals())
    i, j = expected.adjacency.triu().nonzero().T
    assert list(edges) == ["source", "target", "weight", "probability", "frequency"]
    assert list(edges.probability) == pytest.approx(expected.probability[i, j].tolist())
    assert list(edges.frequency) == pytest.approx(expected.frequency[i, j].tolist())
    assert glopss("learn", table, "--method=neural")[1].startswith("source,target,weight\n")


def test_auto_past_the_size_of_the_general_weights(glopss, tmp_path):
    np.save(
        tmp_path / "x.npy", np.c_[np.random.default_rng(0).standard_normal((20, 1001)), [1] * 20]
    )
    status, output, summary = glopss("learn", tmp_path / "x.npy", "--method=auto")
    assert (status, "so GLOPSS ran" in summary, "leaves them out: 1001" in summary) == (
        0,
        True,
        True,
    )
    assert output.count("\n") == pytest.approx(3000, rel=0.12)


def test_findings_are_printed(glopss, tmp_path):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).standard_normal((200, 9)).cumsum(0))
    assert "follow a trend or a random walk" in glopss("learn", tmp_path / "x.npy")[2]


def test_prior_allowed_and_metric(table, glopss, tmp_path):
    (prior := tmp_path / "prior.csv").write_text("from;to;weight\na;l;2\nc;b;0,5\n")
    (allowed := tmp_path / "allowed.txt").write_text("a l\nb c\nb a\nd c\nl d\n")
    flags = ["--metric=cosine", "--no-standardize", "--prior-strength=0.9", "--beta=1"]
    output = glopss("learn", table, "--prior", prior, "--allowed", allowed, *flags)[1]
    weights = torch.zeros(12, 12).index_put(
        (torch.tensor([0, 2]), torch.tensor([11, 1])), torch.tensor([2, 0.5])
    )
    pairs = dict(
        prior=Graph(weights + weights.T), allowed=torch.tensor([[0, 1, 1, 3, 11], [11, 2, 0, 2, 3]])
    )
    expected = GLOPSS(beta=1, metric="cosine", prior_strength=0.9)(
        signals(), **pairs
    ).adjacency.triu()
    assert list(pd.read_csv(io.StringIO(output)).weight) == pytest.approx(
        expected[expected > 0].tolist()
    )
    prior.write_text("source,target\na,zebra\n")
    assert (
        "names the node 'zebra', which the table lacks"
        in glopss("learn", table, "--prior", prior)[2]
    )


def test_a_failed_solve_writes_nothing(table, glopss, monkeypatch):
    failed = Graph(
        1e15 * (1 - torch.eye(12)), converged=torch.tensor(False), residual=torch.tensor(9.0)
    )
    monkeypatch.setattr(GLOPSS, "forward", lambda *_: failed)
    assert glopss("learn", table)[:2] == (1, "")


def test_colours_from_a_file(table, glopss, tmp_path):
    pd.DataFrame({"kind": ["a<b", "$x$"] * 6, "name": NAMES}).to_csv(nodes := tmp_path / "n.csv")
    flags = ["--nodes", nodes, "--plot", picture := tmp_path / "graph.svg", "--color-by"]
    assert glopss("learn", table, *flags, "kind")[0] == 0
    assert "$x$" in picture.read_text()
    assert "no column 'size'; the columns are" in glopss("learn", table, *flags, "size")[2]


@pytest.mark.parametrize("command", ["demo", "learn", "batch", "train"])
def test_help_has_an_example(command, glopss, capsys):
    with pytest.raises(SystemExit):
        glopss(command, "--help")
    assert f"example: glopss {command}" in " ".join(capsys.readouterr().out.lower().split())


def test_auto_warns_past_a_thousand_nodes_that_every_node_gets_edges(glopss, tmp_path):
    np.save(tmp_path / "wide.npy", np.random.default_rng(0).normal(size=(30, 1001)))
    assert "every node now gets edges" in glopss("learn", tmp_path / "wide.npy", "--method=auto")[2]
