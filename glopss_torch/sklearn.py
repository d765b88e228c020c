"""Graphs of points, and graphs as features, for scikit-learn. This needs the extra `sklearn`."""

import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import nn

from ._core.extras import import_extra
from ._core.sparse import as_scipy
from ._datasets.group import Nodes, TableGroup, measure_of, upper_pairs
from ._estimator.base import options_of
from ._glopss.estimator import GLOPSS
from ._glopss.index import NeighborIndex

if not TYPE_CHECKING:
    import_extra("sklearn", extra="sklearn", purpose="for glopss_torch.sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

from ._core.checks import is_sparse

__all__ = ["GraphAffinity", "GraphFeatures"]

_PREFIX = "estimator__"


class GraphAffinity(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """The graph of a set of points, and the edges from new points to them. Rows are points.

    Args:
        degree: The mean number of neighbours.
        balanced: As in `GLOPSS`, but on by default.
        metric: `"euclidean"`, `"cosine"` or `"precomputed"`. The last takes plain distances, not
            squared ones. They may be sparse, as from `KNeighborsTransformer(mode="distance")`.
            Give that about four times `degree` neighbours.

    Attributes:
        affinity_matrix_: The graph of `X`, sparse and symmetric, for `affinity="precomputed"`.
        index_: The `NeighborIndex` behind `transform`.

    `transform` takes every row for a new point, and so does `fit_transform`. So neither gives a
    symmetric matrix: for the graph itself, read `affinity_matrix_`.

    Example:
        >>> X = np.random.default_rng(0).normal(size=(100, 5))
        >>> model = GraphAffinity(degree=10).fit(X)
        >>> model.affinity_matrix_.shape, model.transform(X[:3] + 0.1).sum(1).round(6).tolist()
        ((100, 100), [1.0, 1.0, 1.0])
    """

    def __init__(
        self, degree: float = 15, *, balanced: bool = True, metric: str = "euclidean"
    ) -> None:
        self.degree = degree
        self.balanced = balanced
        self.metric = metric

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the graph of `X`, `[points, features]`."""
        estimator = GLOPSS(self.degree, balanced=self.balanced, metric=self.metric)
        self.index_ = NeighborIndex(estimator, self._checked(X, is_first=True))
        self.affinity_matrix_ = self.index_.graph.to_scipy()
        self._n_features_out = self.affinity_matrix_.shape[0]
        return self

    def transform(self, X: Any) -> Any:
        """Sparse weights, `[rows of X, points of fit]`. Each row sums to 1."""
        check_is_fitted(self)
        X = self._checked(X, is_first=False)
        index, weight = self.index_(X)
        return as_scipy(index.flip(0), weight, (X.shape[0], self._n_features_out))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self.metric == "precomputed"
        tags.input_tags.positive_only = self.metric == "precomputed"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _checked(self, X: Any, is_first: bool) -> Any:
        X = validate_data(
            self,
            X,
            reset=is_first,
            accept_sparse="csr",
            dtype=[np.float64, np.float32],
            ensure_min_samples=2 if is_first else 1,
        )
        if self.metric != "precomputed":
            return X
        check_non_negative(X, "GraphAffinity")
        return X.power(2) if is_sparse(X) else np.square(X)


class GraphFeatures(TransformerMixin, BaseEstimator):
    """Turn each table of a list into one row: the weights of all its pairs of nodes.

    As everywhere in scikit-learn, a table has a row for each observation and a column for each
    node. Tables may differ in length, and DataFrames are matched by their columns' names. `fit`
    learns only the nodes, so nothing leaks from one table to another.

    After `fit`, `num_nodes_` and `node_names_` are those of the first table. Arrays have no names.
    A grid search can set `degree`, or any option of the estimator as `estimator__NAME`.

    Args:
        estimator: The default is `GLOPSS(standardize=True, nan_policy="omit")`.
        degree: Replaces the estimator's own, unless it is None.
        progress: Show a bar once a call has taken a few seconds.

    Example:
        >>> tables = np.random.default_rng(0).normal(size=(5, 100, 3))
        >>> features = GraphFeatures(GLOPSS(1)).fit(tables)
        >>> features.transform(tables).shape, features.get_feature_names_out().tolist()
        ((5, 3), ['x0 -- x1', 'x0 -- x2', 'x1 -- x2'])
    """

    def __init__(
        self,
        estimator: nn.Module | None = None,
        *,
        degree: float | None = None,
        progress: bool = True,
    ) -> None:
        self.estimator = estimator
        self.degree = degree
        self.progress = progress

    def fit(self, X: Any, y: Any = None) -> Self:
        """Note the nodes of the first table."""
        nodes = _group(X).first_nodes()
        self.num_nodes_ = nodes.size
        self.node_names_ = nodes.names
        return self

    def transform(self, X: Any) -> np.ndarray:
        """`[tables, pairs]`, in the order of `get_feature_names_out`."""
        check_is_fitted(self)
        nodes = Nodes(size=self.num_nodes_, names=self.node_names_)
        measured = _group(X).rows(nodes, measure_of(self._configured()), self.progress)
        return torch.stack([row.cpu() for _, row in measured]).numpy()

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """`"a -- b"` for each pair. `input_features` names the nodes, where the tables did not."""
        check_is_fitted(self)
        names = self.node_names_ or [f"x{node}" for node in range(self.num_nodes_)]
        # A `ColumnTransformer` passes the one name of the column that holds the tables.
        if input_features is not None and len(input_features) != 1:
            if self.node_names_ not in (None, list(input_features)):
                raise ValueError(
                    "input_features is not equal to the nodes' names in `fit`; leave it out"
                )
            names = list(input_features)
        if len(names) != self.num_nodes_:
            raise ValueError(f"there are {len(names)} input_features; pass one for each node")
        i, j = upper_pairs(self.num_nodes_, torch.device("cpu"))
        pairs = zip(i.tolist(), j.tolist(), strict=True)
        return np.array([f"{names[a]} -- {names[b]}" for a, b in pairs], dtype=object)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """If `deep`, with the estimator's options."""
        options = options_of(self.estimator) if deep and self.estimator is not None else {}
        return super().get_params(deep) | {_PREFIX + name: value for name, value in options.items()}

    def set_params(self, **params: Any) -> Self:
        """The estimator's options are set on a copy of it."""
        inner = {
            name.removeprefix(_PREFIX): params.pop(name)
            for name in list(params)
            if name.startswith(_PREFIX)
        }
        super().set_params(**params)
        if inner:
            self.estimator = self._with_options(inner)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = True
        return tags

    def _configured(self) -> nn.Module:
        return self._with_options({} if self.degree is None else {"degree": self.degree}).eval()

    def _with_options(self, options: dict[str, Any]) -> nn.Module:
        default = GLOPSS(standardize=True, nan_policy="omit")
        estimator = default if self.estimator is None else copy.deepcopy(self.estimator)
        for name, value in options.items():
            current = options_of(estimator)
            if name in current and current[name] == value:  # as `get_params` gave it
                continue
            if not (
                hasattr(estimator, name) or hasattr(getattr(estimator, "estimator", None), name)
            ):
                raise ValueError(f"{type(estimator).__name__} has no option {name!r}; leave it out")
            setattr(estimator, name, value)
        return estimator


def _by_node(table: Any) -> Any:
    """From observations × nodes. A table that has names needs no turn."""
    if isinstance(table, torch.Tensor):
        return table.transpose(0, -1)
    if hasattr(table, "iloc") or hasattr(table, "names"):
        return table
    return np.asanyarray(table).T


def _group(tables: Any) -> TableGroup:
    if getattr(tables, "ndim", None) == 2 and tables.shape[1] == 1:  # one column of tables
        column = np.asarray(tables)[:, 0]
        if column.dtype == object:
            tables = column
    if getattr(tables, "ndim", None) == 2:
        raise ValueError("X is one table; pass a list of tables, each of observations × nodes")
    return TableGroup(tables, called="X", convert=_by_node)
