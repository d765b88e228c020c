import io
from dataclasses import replace
from itertools import combinations

import pytest
import torch

from glopss_torch import GLOPSS, Bootstrap, Graph, LatentGraph, compare, find_changes
from glopss_torch._graph import with_weights
from glopss_torch.plot import draw_changes, draw_comparison, draw_graph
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


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


@pytest.mark.parametrize("view", ["network", "matrix"])
def test_groups_have_a_legend_of_plain_text(view):
    groups = ["_a", r"$\broken{$", None] * 10
    figure = draw_graph(GLOPSS()(signals(30)), color_by=groups, legend_title="$_$", view=view)
    figure.savefig(io.BytesIO())
    assert legend(figure)[:4] == ["$_$", r"$\broken{$", "_a", "none"]


def test_communities_and_the_key_to_the_edges():
    x = torch.randn(30, 3) + 50 * torch.eye(3).repeat(10, 1)
    found = legend(draw_graph(Bootstrap(GLOPSS(8), 3)(x), color_by="community"))
    assert found == ["community", "1", "2", "3", " ", "edge frequency", "1", "0.5", "0.2"]


@pytest.mark.parametrize(
    ("weights", "key"),
    [
        ([1.0], ["1"]),
        ([0.25] * 5, ["0.25"]),
        ([0.104] * 5, ["0.1"]),
        ([1.0] * 99 + [9.0], ["1 or more", "0.5", "0.2"]),
    ],
)
def test_the_key_to_the_weights_of_a_path(weights, key):
    path = torch.tensor(weights).diag(1)
    assert legend(draw_graph(Graph(path + path.T))) == ["edge weight", *key]


def test_the_matrix_puts_each_cluster_together():
    x = torch.randn(30, 3) + 50 * torch.eye(3).repeat(10, 1)
    labels = draw_graph(GLOPSS(8)(x), view="matrix").axes[0].get_yticklabels()
    assert (torch.tensor([int(label.get_text()) % 3 for label in labels]).diff() != 0).sum() == 2


def test_the_largest_part_fills_the_page():
    w = torch.block_diag(GLOPSS()(torch.rand(90, 2)).adjacency, 1 - torch.eye(2), torch.zeros(3, 3))
    points = torch.tensor(draw_graph(Graph(w)).axes[0].collections[-1].get_offsets().data)
    whole, largest = (each.amax(0) - each.amin(0) for each in (points, points[:90]))
    assert (largest / whole).min() > 0.8


def test_names_that_cannot_be_read_are_dropped_and_maps_keep_their_aspect():
    crowded = torch.cat([torch.rand(30, 2) / 100, torch.tensor([[9.0, 1]])])
    axes = draw_graph(GLOPSS()(crowded), positions=crowded).axes[0]
    assert "30" in (labels := [label.get_text() for label in axes.texts])
    assert len(labels) < 10
    (left, low), (right, high) = axes.transData.transform([[0, 0], [1, 1]])
    assert right - left == pytest.approx(high - low, rel=0.01)


@pytest.mark.parametrize("nodes", [0, 1, 4])
def test_a_graph_with_no_edge(nodes):
    draw_graph(Graph(torch.zeros(nodes, nodes)), color_by="community").savefig(io.BytesIO())


def test_the_matrix_shows_signs():
    graph = Graph(1 - torch.eye(3))
    graph.sign = torch.tensor([[1.0, -1, 1], [-1, 1, 1], [1, 1, 1]])
    (image,) = draw_graph(graph, view="matrix").axes[0].images
    assert (image.get_array() < 0).sum() == 2
    assert image.get_clim() == (-1, 1)


def test_a_change_names_its_nodes_where_they_are_crowded_and_marks_their_edges():
    x = torch.randn(9, 1200)
    x = x[:8] + x[1:]
    x[[1, 6], 700:] = x[[6, 1], 700:]
    changes = find_changes(x, permutations=199, progress=False)
    crowded = torch.cat([torch.rand(7, 2) / 1000, torch.ones(1, 2)])
    _, before, after = draw_changes(changes, positions=crowded).axes
    for axes in (before, after):
        assert set(map(str, changes[0].nodes)) <= {label.get_text() for label in axes.texts}
        assert sum(len(line.get_xdata()) == 2 for line in axes.lines) >= 2


def test_both_groups_are_drawn_at_one_scale():
    result = compare(*torch.randn(2, 8, 6, 100), permutations=99)
    weaker = with_weights(result.first, result.first.adjacency / 4)
    panels = draw_comparison(replace(result, second=weaker)).axes
    first, second = (max(axes.collections[1].get_linewidths()) for axes in panels)
    assert second < first / 2
