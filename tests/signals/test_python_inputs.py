"""What people pass from Python either works, or gets an error that says what to pass."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.base import clone
from sklearn.compose import ColumnTransformer

from glopss_torch import GLOPSS, Bootstrap, Graph, TableGraph, UnrolledGLOPSS, compare
from glopss_torch.pyg import GraphLayer
from glopss_torch.sklearn import GraphFeatures
from tests.support import assert_same, signals

NAMES = list("abcdef")


def frames(count):
    return [pd.DataFrame(torch.randn(80, 6).double(), columns=NAMES) for _ in range(count)]


@pytest.mark.parametrize("form", [np.ma.asarray, list])
def test_masked_values_are_gaps(form):
    x = signals()
    masked = np.ma.masked_greater(x.numpy(), 1)
    estimator = GLOPSS(nan_policy="omit")
    assert_same(estimator(form(masked)), estimator(x.masked_fill(x > 1, torch.nan)))


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_two_mappings_are_paired_by_key(kind):
    before = dict(zip("pqrstuv", frames(7), strict=True))
    after = dict(zip("pqrstuv", frames(7), strict=True))
    shuffled = kind(dict(reversed(after.items())))
    expected = compare(list(before.values()), list(after.values()), paired=True)
    assert_same(compare(kind(before), shuffled, paired=True).effect_size, expected.effect_size)
    with pytest.raises(ValueError, match="'w'"):
        compare(before, after | {"w": after["p"]}, paired=True)


def test_names_in_other_orders_after_a_table_with_none():
    first, *others = frames(5)
    with pytest.raises(ValueError, match="give every table its names"):
        compare([first.to_numpy().T, *others], [frame[NAMES[::-1]] for frame in frames(5)])


def test_correlation_matrices_in_place_of_tables():
    matrices = [frame.corr() for frame in frames(10)]
    with pytest.warns(UserWarning, match="correlation matrix"):
        compare(matrices[:5], matrices[5:])


@pytest.mark.parametrize("value", [1.0, np.nan])
def test_a_dead_node_in_one_table_of_many(value):
    tables = frames(10)
    tables[3] = tables[3].assign(c=value)
    with pytest.warns(UserWarning, match="'c' in table 3"):
        assert compare(tables[:5], tables[5:]).p_value > 0.05
    with pytest.warns(UserWarning, match="'c' in table 3"):
        rows = GraphFeatures().set_output(transform="pandas").fit_transform(tables)
    assert not rows.filter(like="c").iloc[3].any()
    assert rows.iloc[3].any()


def test_a_prior_with_weights():
    x = signals()
    prior = GLOPSS(2)(signals(seed=1))
    assert_same(GLOPSS()(x, prior=prior.edges()), GLOPSS()(x, prior=prior))
    batch = torch.zeros(12, dtype=torch.long)
    assert_same(
        GraphLayer(GLOPSS())(x, batch, prior=prior.edges())[1], GLOPSS()(x, prior=prior).edge_weight
    )


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_an_estimator_takes_one_table(kind):
    with pytest.raises(TypeError, match="learn_all"):
        UnrolledGLOPSS(2)(kind(dict(enumerate(frames(2)))))


def test_the_signature_of_a_graph():
    assert list(inspect.signature(Graph).parameters)[:2] == ["adjacency", "mask"]
    assert "adjacency" in inspect.signature(TableGraph).parameters


@pytest.mark.parametrize(
    "convert",
    [torch.Tensor.to_sparse, torch.Tensor.to_sparse_csr, scipy.sparse.csr_array, np.array],
)
def test_a_graph_from_a_sparse_matrix(convert):
    expected = GLOPSS(3)(signals())
    with warnings.catch_warnings(action="ignore"):
        graph = Graph(convert(expected.adjacency))
    pd.testing.assert_frame_equal(graph.to_pandas(), expected.to_pandas())


def test_a_batch_from_a_sparse_tensor():
    adjacency = GLOPSS(2)(torch.randn(2, 3, 5, 4)).adjacency
    assert torch.equal(Graph(adjacency.to_sparse()).adjacency, adjacency)


@pytest.mark.parametrize("convert", [torch.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize(
    ("adjacency", "fault"),
    [
        ([[0.0, 0], [1, 0]], "symmetric"),
        ([[0.0, 2], [1, 0]], "symmetric"),
        ([[1.0, 1], [1, 0]], "loops"),
    ],
)
def test_a_graph_is_undirected_and_has_no_loops(convert, adjacency, fault):
    with pytest.raises(ValueError, match=fault):
        Graph(convert(torch.tensor(adjacency))).to_pandas()


@pytest.mark.filterwarnings("ignore:a graph has mean degree")
@pytest.mark.parametrize("seed", [0, 6, 12, 24])
def test_solvers_agree_on_sparse_binary_rows_of_which_many_are_zero(seed):
    torch.manual_seed(seed)
    x = (torch.rand(200, 200) < 0.01).double()
    x[:50] = 0
    expected = GLOPSS()(x).adjacency.sum(1)
    for solver in ("compiled", "newton", "sparse"):
        degrees = GLOPSS(solver=solver)(x.float()).adjacency.sum(1)
        torch.testing.assert_close(degrees, expected.float(), rtol=1e-3, atol=0)


@pytest.mark.parametrize("columns", ["scan", ["scan"]])
def test_features_in_a_column_transformer(columns):
    if columns == "scan":  # before that version, `set_output` drops the index of a Series
        pytest.importorskip("sklearn", minversion="1.7.2")
    subjects = pd.DataFrame({"scan": pd.Series(frames(4)), "age": [30, 40, 50, 60]})
    subjects.index = [7, 5, 3, 1]
    steps = ColumnTransformer([("graph", GraphFeatures(), columns)], remainder="passthrough")
    rows = steps.set_output(transform="pandas").fit_transform(subjects)
    assert next(iter(rows)) == "graph__a -- b"
    assert_same(rows.to_numpy()[:, :15].copy(), GraphFeatures().fit_transform(list(subjects.scan)))


def test_features_around_a_bootstrap():
    features = GraphFeatures(Bootstrap(GLOPSS(1), 3, threshold=0))
    features = clone(features).set_params(**features.get_params())
    tables = frames(2)
    rows = features.set_params(estimator__degree=3).fit_transform(tables)
    assert_same(rows, GraphFeatures(GLOPSS(3)).fit_transform(tables))


def test_other_feature_names_are_refused():
    with pytest.raises(ValueError, match="input_features is not equal"):
        GraphFeatures().fit(frames(2)).get_feature_names_out(list("uvwxyz"))
