import io
from itertools import combinations

import pytest
import torch

from glopss_torch import GLOPSS, Graph, LatentGraph
from glopss_torch.plot import draw_graph
from tests.support import signals


def test_names_are_plain_text_and_do_not_overlap():
    names = [f"station {i}" for i in range(29)] + [r"$\broken{$"]
    figure = draw_graph(GLOPSS()(signals(30)), names=names, title="$_$")
    figure.savefig(io.BytesIO())
    labels = figure.axes[0].texts
    assert [label.get_text() for label in labels] == names
    boxes = [label.get_window_extent() for label in labels]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_hidden_nodes_stand_among_their_neighbours():
    fields = dict(num_hidden=torch.tensor(1), noise=torch.tensor(0.0))
    graph = LatentGraph(
        torch.zeros(3, 3), hidden_weights=torch.tensor([[1.0], [3.0], [0.0]]), **fields
    )
    axes = draw_graph(graph, positions=[[0, 0], [4, 0], [2, 2]]).axes[0]
    assert {label.get_text(): label.xy for label in axes.texts}["hidden 1"] == (3, 0)


def test_bad_input():
    with pytest.raises(ValueError, match="positions has shape"):
        draw_graph(Graph(1 - torch.eye(3)), positions=[[0, 0]])
    with pytest.raises(ValueError, match="unbind"):
        draw_graph(Graph(torch.zeros(2, 3, 3)))
