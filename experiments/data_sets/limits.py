"""Where we lose: hidden nodes in a measured table, a shift of level, and classifying scans."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from nilearn.connectome import ConnectivityMeasure
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import RepeatedStratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from glopss_torch import LatentLaplacian, TableGLOPSS, find_changes
from glopss_torch.sklearn import GraphFeatures
from glopss_torch.synthetic import sample

from .. import data
from ..harness import Report, Rows, pivot

_LIGHTS = ["red", "green", "blue"]
_SURE = 0.8


def run(quick: bool) -> Rows:
    yield from _level_shifts(1 if quick else 20)
    if folder := data.find("fields/light_tunnel"):
        yield from _hidden_lights(folder, 500 if quick else None)
    if path := data.find("subjects/cni_adhd.npz"):
        yield from _classify(path, quick)


def _hidden_lights(folder: Any, rows: int | None) -> Rows:
    """Three light sources drive seven sensors, between which there is no link."""
    table = pd.read_csv(folder / "signals.csv")[:rows]
    known = pd.read_csv(folder / "edges.csv")
    lit = set(known.target[known.source.isin(_LIGHTS)])
    true_pairs = set(map(frozenset, zip(known.source, known.target, strict=True)))
    for name, seen in {
        "all nodes": table,
        "without the three lights": table.drop(columns=_LIGHTS),
    }.items():
        with warnings.catch_warnings(action="ignore"):
            edges = TableGLOPSS.from_pretrained()(seen).to_pandas()
            latent = LatentLaplacian(standardize=True)(seen)
        is_false = [
            frozenset(pair) not in true_pairs
            for pair in zip(edges.source, edges.target, strict=True)
        ]
        among_lit = edges[np.array(is_false) & edges.source.isin(lit) & edges.target.isin(lit)]
        touched = [set(seen.columns[(ties > 0).tolist()]) for ties in latent.hidden_weights.T]
        measures = {
            "`TableGLOPSS`: false edges between the lights' sensors": len(among_lit),
            f"of those, with a probability over {_SURE}": int(
                (among_lit.probability > _SURE).sum()
            ),
            "`LatentLaplacian`: hidden nodes": int(latent.num_hidden),
            "of those, tied mostly to the lights' sensors": sum(
                2 * len(nodes & lit) > len(nodes) for nodes in touched
            ),
            "it warns that its model does not fit": int(bool(latent.warnings)),
        }
        for measure, value in measures.items():
            yield {"task": "hidden", "row": measure, "column": name, "value": value}


def _level_shifts(trials: int) -> Rows:
    """Two of 12 nodes move by one standard deviation, from observation 600 of 1,000 on."""
    for seed in range(trials):
        x = sample("barabasi_albert", 12, num_signals=1000, seed=seed).x
        x[:2, 600:] += x[:2].std(1, keepdim=True)
        found = {
            "`find_changes`": [change.position for change in find_changes(x, progress=False)],
            "Hotelling's T²": [_largest_t_squared(x.numpy())],
        }
        for method, positions in found.items():
            is_near = any(abs(position - 600) <= 50 for position in positions)
            yield {
                "task": "shift",
                "row": "share of shifts found",
                "column": method,
                "value": float(is_near),
            }


def _largest_t_squared(x: np.ndarray) -> int:
    """The time at which the means before and after differ most."""
    length = x.shape[1]
    sums = (x - x.mean(1, keepdims=True)).cumsum(1)[:, :-1]
    before = np.arange(1, length)
    t_squared = (sums * (np.linalg.pinv(np.cov(x)) @ sums)).sum(0) / (before * (length - before))
    return int(before[t_squared.argmax()])


def _classify(path: Any, quick: bool) -> Rows:
    """All features get the same scaling, the same classifier and the same folds."""
    kept = slice(20 if quick else None)
    stored = np.load(path)
    tables = [x.T.numpy()[:, kept] for x in data.scans(path)][:: 5 if quick else 1]
    labels = {
        "ADHD": stored["adhd"],
        "sex": stored["female"],
        "age over the median": stored["age"] > np.median(stored["age"]),
    }
    folds = RepeatedStratifiedKFold(n_splits=5, n_repeats=1 if quick else 4, random_state=0)
    classifier = make_pipeline(StandardScaler(), LogisticRegression(C=0.01, max_iter=1000))
    for name, features in _features(tables):
        for label, y in labels.items():
            scores = cross_val_score(
                classifier, features, y[:: 5 if quick else 1], cv=folds, scoring="roc_auc"
            )
            yield {"task": "classify", "row": name, "column": label, "value": scores.mean()}


def _features(tables: list[np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    """The tangent space is taken at the mean of all scans, which uses no label."""
    for degree in (6, 20):
        features = GraphFeatures(degree=degree, progress=False).fit_transform(tables)
        yield f"`GraphFeatures`, degree {degree}", features
    for kind in ("correlation", "tangent"):
        measure = ConnectivityMeasure(kind=kind, vectorize=True, discard_diagonal=True)
        with warnings.catch_warnings(action="ignore"):
            yield f"nilearn's {kind}", measure.fit_transform(tables)


def report(results: pd.DataFrame) -> Report:
    headings = {
        "hidden": "light_tunnel",
        "shift": "a shift of level",
        "classify": "area under the ROC curve",
    }
    return {
        f"limits_{task}": pivot(rows, "row", "column", "value")
        .round(2)
        .rename_axis(headings[str(task)])
        for task, rows in results.groupby("task")
    }
