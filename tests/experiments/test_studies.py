"""Every study runs in its quick mode, and reports from its CSV."""

import pandas as pd
import pytest
import torch
from torch_geometric.data import Data

from experiments import harness
from experiments.__main__ import STUDIES, main
from experiments.benchmarks.large import optimality_error
from experiments.browser import has_browser
from experiments.gnn.tasks import citations
from glopss_torch import GLOPSS

NEED_DATA = ("real", "traffic", "bad_graph", "fields", "groups", "changes", "points")
PEERS = (
    "cvxpylayers",
    "gglasso",
    "graph_learn",
    "nilearn",
    "pynndescent",
    "ruptures",
    "tigramite",
    "umap",
)


def run_quickly(name, folder):
    try:
        main([name, "--quick", "--output", str(folder)])
    except ModuleNotFoundError as error:
        if error.name.partition(".")[0] not in PEERS:
            raise
        pytest.skip(f"{error.name} is not installed; `make dev` installs the peers")


@pytest.mark.parametrize("name", STUDIES)
def test_quick_mode(name, tmp_path, capsys, request):
    if name == "page" and not has_browser():
        pytest.skip("this needs chromium and chromedriver")
    if name in NEED_DATA:
        request.getfixturevalue("data")
    run_quickly(name, tmp_path)
    assert len(pd.read_csv(tmp_path / f"{name}.csv"))
    assert "| --- |" in capsys.readouterr().out or list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("name", NEED_DATA)
def test_absent_data_is_skipped_with_its_source(name, tmp_path, capsys, monkeypatch):
    monkeypatch.delenv("GLOPSS_DATA", raising=False)
    run_quickly(name, tmp_path)
    assert "get it from https://github.com/" in capsys.readouterr().err


def test_without_our_data_the_citation_graphs_come_from_pyg(monkeypatch):
    mask = torch.ones(3, dtype=torch.bool)
    edges = torch.tensor([[0], [1]])
    masks = {f"{use}_mask": mask for use in ("train", "val", "test")}
    stored = {"citeseer": [Data(x=torch.eye(3), y=torch.arange(3), edge_index=edges, **masks)]}
    monkeypatch.delenv("GLOPSS_DATA", raising=False)
    monkeypatch.setattr("torch_geometric.datasets.Planetoid", lambda root, name: stored[name])
    assert torch.equal(citations("citeseer")[1]["edge_index"], edges)
    assert citations("cora") is None  # as when the download fails


def test_the_check_of_a_million_points_finds_a_missing_edge():
    index, weight = GLOPSS()(x := torch.randn(300, 3)).edges()
    kept = (index != index[:, :1]).any(0) & (index != index[:, :1].flip(0)).any(0)
    assert optimality_error(x, index, weight) < 1e-4
    assert optimality_error(x, index[:, kept], weight[kept]) > 1e-3


def test_a_table_fills_its_own_block_of_the_docs(tmp_path, monkeypatch):
    monkeypatch.setattr(harness, "_DOCS", tmp_path)
    rest = "<!-- end -->\nText\n<!-- other -->\n<!-- end -->\n"
    (page := tmp_path / "page.md").write_text("<!-- files -->\n" + rest)
    (tmp_path / "files.csv").write_text("task,seconds\nread,1.5\n")
    for _ in range(2):
        main(["files", "--redraw", "--docs", "--output", str(tmp_path)])
        table = "| task | seconds |\n| --- | --- |\n| read | 1.5 |\n"
        assert page.read_text() == "<!-- files -->\n" + table + rest
