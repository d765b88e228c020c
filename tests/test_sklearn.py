import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsTransformer
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from glopss_torch import GLOPSS
from glopss_torch.sklearn import GraphAffinity, GraphFeatures

NAMES = list("abcdefgh")


def cohort():
    rng = np.random.default_rng(0)
    tables = [pd.DataFrame(rng.normal(size=(100 + n, 8)), columns=NAMES) for n in range(24)]
    for table in tables[::2]:
        table["f"] += table["b"]
    return tables, np.arange(24) % 2


def test_a_row_holds_the_weights_that_its_names_say():
    tables, _ = cohort()
    features = pickle.loads(pickle.dumps(clone(GraphFeatures(degree=2)).fit(tables)))
    row = features.set_output(transform="pandas").transform([tables[0][NAMES[::-1]]]).iloc[0]
    expected = GLOPSS(2, standardize=True)(torch.tensor(tables[0].to_numpy().T)).adjacency
    assert row["b -- f"] == pytest.approx(float(expected[1, 5]))
    assert row.idxmax() == "b -- f"


def test_a_grid_search_on_the_degree_in_two_processes():
    pipeline = make_pipeline(GraphFeatures(), LogisticRegression(C=100))
    search = GridSearchCV(pipeline, {"graphfeatures__degree": [2, 3]}, cv=3, n_jobs=2)
    assert search.fit(*cohort()).best_score_ > 0.9


def test_a_table_with_other_nodes_is_named():
    tables, _ = cohort()
    with pytest.raises(ValueError, match="table 1"):
        GraphFeatures().fit(tables).transform([tables[0], tables[1].drop(columns="a")])


@pytest.mark.filterwarnings("ignore:a graph has mean degree")
@parametrize_with_checks([GraphAffinity(3), GraphAffinity(3, metric="precomputed")])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_after_a_neighbour_search_the_graph_and_new_points_are_the_same():
    points = np.random.default_rng(0).normal(size=(220, 4))
    direct = GraphAffinity(6).fit(points[:200])
    search = KNeighborsTransformer(n_neighbors=60, mode="distance")
    pipeline = make_pipeline(search, GraphAffinity(6, metric="precomputed")).fit(points[:200])
    assert abs(pipeline[-1].affinity_matrix_ - direct.affinity_matrix_).max() < 1e-6
    assert abs(pipeline.transform(points[200:]) - direct.transform(points[200:])).max() < 1e-6
