import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from glopss_torch import GLOPSS
from glopss_torch.sklearn import GraphFeatures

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
