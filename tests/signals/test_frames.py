"""DataFrames in, names out."""

import pandas as pd
import pytest
import torch

from glopss_torch import GLOPSS, diagnose
from glopss_torch.io import write_graph
from glopss_torch.plot import draw_graph
from tests.support import ESTIMATORS, FOR_TABLES, assert_same, each, signals

X = signals()
FRAME = pd.DataFrame(X.T, columns=list("abcdefghijkl"))


@each(ESTIMATORS | FOR_TABLES)
def test_every_estimator_takes_a_frame_and_keeps_its_names(make):
    graph = make()(FRAME)
    assert_same(graph, make()(X))
    assert list(graph.to_networkx()) == list(FRAME)


def test_the_names_reach_the_frame_the_file_and_the_picture(tmp_path):
    graph = GLOPSS()(FRAME)
    write_graph(graph, tmp_path / "edges.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "edges.csv"), graph.to_pandas(), atol=1e-6)
    assert [text.get_text() for text in draw_graph(graph).axes[0].texts] == list(FRAME)


def test_columns_that_are_not_numbers_are_named():
    with pytest.raises((TypeError, ValueError), match="site"):
        GLOPSS()(FRAME.assign(site="north"))


def test_a_total_beside_its_parts_is_a_finding():
    frame = pd.DataFrame(torch.randn(200, 6).double(), columns=list("abcdef"))
    assert "total" in [finding.kind for finding in diagnose(frame.assign(g=frame.sum(axis=1)))]
    assert "total" not in [finding.kind for finding in diagnose(frame)]


def test_a_batch_is_a_sequence():
    x = torch.randn(3, 9, 5)
    graphs = GLOPSS()(x)
    assert len(graphs) == len(list(graphs)) == 3
    assert_same(graphs[-1], GLOPSS()(x[2]), 1e-4)
