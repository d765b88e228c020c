import csv
import io
import re

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch_geometric.data import Data

from glopss_torch import Graph, LatentGraph
from glopss_torch.io import write_graph
from glopss_torch.io._graphs.write import write_edge_list

NAMES = ["=SUM(A1)", '<b> & "é",', "-3", "alone"]
WEIGHTS = torch.tensor([[0, 0.5, 0, 0], [0.5, 0, 2, 0], [0, 2, 0, 0], [0, 0, 0, 0]])
GRAPH = Graph(WEIGHTS)


@pytest.mark.parametrize(("name", "delimiter"), [("g.csv", ","), ("g.tsv", "\t")])
def test_an_edge_list_has_each_pair_once_and_no_formula(name, delimiter, tmp_path):
    write_graph(GRAPH, tmp_path / name, names=NAMES)
    rows = list(csv.reader((tmp_path / name).read_text("utf-8").splitlines(), delimiter=delimiter))
    assert rows == [
        ["source", "target", "weight"],
        ["'=SUM(A1)", NAMES[1], "0.5"],
        [NAMES[1], "-3", "2"],
    ]


def test_graphml_keeps_names_lone_nodes_and_hidden_ones(tmp_path):
    fields = dict(
        hidden_weights=torch.eye(4)[:, :1], num_hidden=torch.tensor(1), noise=torch.tensor(0.0)
    )
    write_graph(LatentGraph(WEIGHTS, **fields), tmp_path / "g.graphml", names=NAMES)
    network = nx.read_graphml(tmp_path / "g.graphml")
    assert list(network.nodes(data="hidden")) == [
        *((name, None) for name in NAMES),
        ("hidden 1", True),
    ]
    assert np.array_equal(nx.to_numpy_array(network)[:4, :4], WEIGHTS)


def test_arrays_load_without_pickle(tmp_path):
    for name in ("g.npz", "g.pt"):
        write_graph(GRAPH, tmp_path / name, names=NAMES)
    data = Data(**torch.load(tmp_path / "g.pt", weights_only=True))
    assert data.validate()
    for stored in (np.load(tmp_path / "g.npz", allow_pickle=False), data):
        assert (stored["format_version"], stored["num_nodes"], list(stored["names"])) == (
            1,
            4,
            NAMES,
        )
        assert stored["edge_index"].tolist() == [[0, 1, 1, 2], [1, 0, 2, 1]]
        assert stored["edge_weight"].tolist() == [0.5, 0.5, 2, 2]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "g.graphml").write_text("precious")
    with pytest.raises(ValueError, match="cannot hold the name"):
        write_graph(GRAPH, path, names=["\x01", *"bcd"])
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "precious")]


@given(
    st.lists(
        st.text("a;,=+-@' \"\t\r\n1", min_size=1, max_size=6), min_size=4, max_size=4, unique=True
    )
)
def test_no_separator_uncovers_a_formula(names):
    write_edge_list(GRAPH, names, text := io.StringIO(newline=""))
    assert len(list(csv.reader(io.StringIO(text.getvalue(), newline="")))) == 3
    for piece in re.split("[;\t\r\n]", text.getvalue()):
        assert not piece.lstrip('" ').startswith(("=", "@"))


def test_bfloat16_is_written(tmp_path):
    write_graph(Graph(WEIGHTS.bfloat16()), tmp_path / "g.npz")
    assert np.load(tmp_path / "g.npz")["edge_weight"].tolist() == [0.5, 0.5, 2, 2]
