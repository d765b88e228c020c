"""Graphs of labelled points: label spreading, spectral clustering, a GCN, and votes for new points.

The protocol was fixed before any score was seen:

- Each set is shuffled and cut to 2,000 points. It is used as prepared, and after 50 principal
  components.
- Each method builds graphs of degree 5, 10, 20 and 40. One degree then serves it in all sets and
  tasks: that of its best mean accuracy in label spreading.
- Label spreading has three labels a class, the normalised adjacency, a factor of 0.9 and ten draws.
- Spectral clustering is scikit-learn's, scored by normalised mutual information.
- The GCN has two layers, five labels a class, three draws and no tuning.
- The votes are for a fifth of each set, left out. Each method but the five nearest has the same
  four degrees, and takes that of its best mean.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from sklearn.cluster import spectral_clustering
from sklearn.decomposition import PCA
from sklearn.metrics import normalized_mutual_info_score
from torch import Tensor
from torch.nn.functional import cross_entropy, dropout
from umap.umap_ import fuzzy_simplicial_set

from glopss_torch import GLOPSS, NeighborIndex

from ..harness import Report, Rows, generator, pivot
from ..point_sets import Points, point_sets

_DEGREES = (5, 10, 20, 40)
_MOST_POINTS = 2000
_COMPONENTS = 50
_HUB_NEIGHBOURS = 10
_SPREAD = 0.9
_BALANCED = "`GLOPSS`, balanced"
_UMAP = "UMAP's graph"
_FIVE = "five nearest"


def _squared(y: Tensor, x: Tensor) -> Tensor:
    return torch.cdist(y.double(), x.double()).square()


def _to_others(x: Tensor) -> Tensor:
    return _squared(x, x).fill_diagonal_(torch.inf)


def _hubness(x: Tensor) -> Tensor:
    """Half of each point's mean squared distance to its ten nearest."""
    return _to_others(x).topk(_HUB_NEIGHBOURS, largest=False).values.mean(1) / 2


def _tapered(z: Tensor, k: int) -> Tensor:
    """Weights that fall to zero at the next neighbour, and sum to 1 in each row."""
    values, partners = z.topk(k + 1, largest=False)
    gaps = values[:, -1:] - values[:, :-1] + 1e-12
    return torch.zeros_like(z).scatter_(1, partners[:, :-1], gaps / gaps.sum(1, keepdim=True))


def _flat(z: Tensor, k: int) -> Tensor:
    return torch.zeros_like(z).scatter_(1, z.topk(k, largest=False).indices, 1.0)


def _nearest_graph(x: Tensor, k: int) -> Tensor:
    weights = _flat(_to_others(x), k)
    return weights.maximum(weights.T)


def _tapered_graph(x: Tensor, k: int, corrects_hubs: bool) -> Tensor:
    weights = _tapered(_to_others(x) - (_hubness(x) if corrects_hubs else 0), k)
    return (weights + weights.T) / 2


def _umap_graph(x: Tensor, k: int) -> Tensor:
    """From exact neighbours. UMAP counts each point as its own first."""
    z, partners = _squared(x, x).fill_diagonal_(-1).topk(k + 1, largest=False)
    distances = z.relu().sqrt().float().numpy()
    found = fuzzy_simplicial_set(
        x.numpy(), k + 1, 0, "euclidean", knn_indices=partners.numpy(), knn_dists=distances
    )
    return torch.from_numpy(found[0].toarray())


def _by_index(y: Tensor, x: Tensor, k: int) -> Tensor:
    (stored, new), weight = NeighborIndex(GLOPSS(k, balanced=True), x)(y)
    return weight.new_zeros(len(y), len(x)).index_put_((new, stored), weight)


GRAPHS: dict[str, Callable[[Tensor, int], Tensor]] = {
    "nearest neighbours": _nearest_graph,
    _UMAP: _umap_graph,
    "tapered neighbours": partial(_tapered_graph, corrects_hubs=False),
    "tapered, hubs corrected": partial(_tapered_graph, corrects_hubs=True),
    "`GLOPSS`": lambda x, k: GLOPSS(k)(x).adjacency,
    _BALANCED: lambda x, k: GLOPSS(k, balanced=True)(x).adjacency,
}
VOTES: dict[str, Callable[[Tensor, Tensor, int], Tensor]] = {
    _FIVE: lambda y, x, _: _flat(_squared(y, x), 5),
    "tapered neighbours": lambda y, x, k: _tapered(_squared(y, x), k),
    "tapered, hubs corrected": lambda y, x, k: _tapered(_squared(y, x) - _hubness(x), k),
    "`NeighborIndex`": _by_index,
}


def run(quick: bool) -> Rows:
    for found in point_sets():
        size = 150 if quick else _MOST_POINTS
        x = found.x[:size]
        y = np.unique(found.y[:size], return_inverse=True)[1]
        reduced = PCA(min(_COMPONENTS, x.shape[1]), random_state=0).fit_transform(x)
        for features, values in {"raw": x, "reduced": reduced}.items():
            labels = {"set": found.name, "kind": found.kind, "features": features}
            for row in _scores(found._replace(x=values, y=y), _DEGREES[:1] if quick else _DEGREES):
                yield labels | row
        if quick:
            return


def _scores(points: Points, degrees: tuple[int, ...]) -> Rows:
    x = torch.from_numpy(np.ascontiguousarray(points.x))
    y = torch.from_numpy(points.y)
    new = len(x) // 5
    for degree in degrees:
        for method, build in GRAPHS.items():
            weights = sparse.csr_matrix(build(x, degree).double().numpy())
            for task, score in {
                "spreading": _spreading,
                "clustering": _clustering,
                "GCN": _gcn,
            }.items():
                yield {
                    "task": task,
                    "method": method,
                    "degree": degree,
                    "score": score(weights, points),
                }
        for method, vote in VOTES.items():
            votes = (
                vote(x[:new], x[new:], degree).double()
                @ torch.eye(int(y.max()) + 1)[y[new:]].double()
            )
            right = 100 * float((votes.argmax(1) == y[:new]).double().mean())
            yield {"task": "vote", "method": method, "degree": degree, "score": right}


def _labelled(points: Points, count: int, draw: int) -> np.ndarray:
    """Whether each point is among the `count` of its class that have their label."""
    order = generator("points", points.name, count, draw).permutation(len(points.y))
    rank = pd.Series(points.y[order]).groupby(points.y[order]).cumcount()
    return np.isin(np.arange(len(order)), order[rank < count])


def _normalised(weights: sparse.csr_matrix) -> sparse.csr_matrix:
    factors = sparse.diags(np.asarray(weights.sum(1)).ravel().clip(1e-300) ** -0.5)
    return factors @ weights @ factors


def _spreading(weights: sparse.csr_matrix, points: Points) -> float:
    step = _SPREAD * _normalised(weights)
    accuracies = []
    for draw in range(10):
        is_known = _labelled(points, 3, draw)
        seeds = np.eye(points.y.max() + 1)[points.y] * is_known[:, None]
        scores = seeds
        for _ in range(60):  # which leave 0.2% of the error
            scores = step @ scores + seeds
        accuracies.append((scores.argmax(1) == points.y)[~is_known].mean())
    return 100 * float(np.mean(accuracies))


def _clustering(weights: sparse.csr_matrix, points: Points) -> float:
    with warnings.catch_warnings(action="ignore"):  # of a graph with islands
        found = spectral_clustering(weights, n_clusters=int(points.y.max()) + 1, random_state=0)
    return 100 * normalized_mutual_info_score(points.y, found)


def _gcn(weights: sparse.csr_matrix, points: Points) -> float:
    """With weights of mean 1 and self-loops. Training reads only the rows that the labels reach."""
    step = _normalised(weights / weights.data.mean() + sparse.eye(len(points.y))).tocsr()
    x = points.x - points.x.mean(0)
    features = torch.from_numpy(step @ (x / x.std())).float()
    y = torch.from_numpy(points.y)
    accuracies = []
    for draw in range(3):
        is_known = _labelled(points, 5, draw)
        reached = np.unique(step[is_known].indices)
        to_known = torch.from_numpy(step[is_known][:, reached].toarray()).float()
        near = features[reached]
        torch.manual_seed(draw)
        first = torch.nn.Linear(x.shape[1], 16)
        second = torch.nn.Linear(16, int(y.max()) + 1)
        optimizer = torch.optim.Adam(
            [*first.parameters(), *second.parameters()], 0.01, weight_decay=5e-4
        )
        for _ in range(50):
            optimizer.zero_grad()
            cross_entropy(second(to_known @ dropout(first(near).relu())), y[is_known]).backward()
            optimizer.step()
        with torch.no_grad():
            scores = second(torch.from_numpy(step @ first(features).relu().numpy()).float())
        accuracies.append(float((scores.argmax(1) == y)[~is_known].float().mean()))
    return 100 * float(np.mean(accuracies))


def report(results: pd.DataFrame) -> Report:
    raw = _at_best_degree(results[results.features == "raw"])
    reduced = _at_best_degree(results[results.features == "reduced"])
    spreading = raw[raw.task == "spreading"]
    by_set = pivot(spreading, "set", "method", "score")
    by_set["balanced less UMAP's"] = by_set[_BALANCED] - by_set[_UMAP]
    votes = [_by_kind(part[part.task == "vote"]) for part in (raw, reduced)]
    return {
        "points": _summary(raw),
        "points_reduced": _summary(reduced),
        "points_by_set": by_set.map("{:.1f}".format),
        "points_votes": votes[0].assign(**{"after reduction": votes[1]["all"]}),
    }


def _at_best_degree(results: pd.DataFrame) -> pd.DataFrame:
    """Each method's rows at the degree of its best mean in spreading, or for a vote in that."""
    results = results.assign(is_vote=results.task == "vote")
    deciding = results[results.task.isin(["spreading", "vote"])]
    means = deciding.groupby(["is_vote", "method", "degree"]).score.mean().reset_index()
    best = means.loc[means.groupby(["is_vote", "method"]).score.idxmax()]
    return results.merge(best.drop(columns="score"))


def _by_kind(results: pd.DataFrame) -> pd.DataFrame:
    table = pivot(results, "method", "kind", "score")
    table.insert(0, "all", results.groupby("method").score.mean())
    return table.loc[[name for name in {**GRAPHS, **VOTES} if name in table.index]].map(
        "{:.1f}".format
    )


def _summary(results: pd.DataFrame) -> pd.DataFrame:
    """A cell has the mean of all sets, and then those of text, of cells and of the others."""
    columns = {}
    for task in ("spreading", "clustering", "GCN"):
        table = _by_kind(results[results.task == task])
        columns[task] = table["all"] + " (" + table.drop(columns="all").agg(", ".join, axis=1) + ")"
    degrees = results[results.task == "spreading"].groupby("method").degree.first()
    return pd.DataFrame(columns).assign(degree=degrees)
