"""Edges from new points to a stored set."""

import copy
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._core.checks import NodeError, as_tensor, is_sparse
from .._core.edges import EdgeList
from .._core.guard import guarded
from .._core.sparse import Entries, as_dense, entries_of
from .._graph import Graph
from .._signals.named import split_names
from .estimator import GLOPSS
from .nearest import Nearest, among_dense, among_listed, among_points, prepare_stored

_FORMAT = 1  # of the `state_dict`
_HELD_VALUES = 2**22  # of the new points that are made dense at once
_TIE = 1e-12  # a spread of distances this small, beside the distances, is rounding


class NeighborIndex(nn.Module):
    """Link new points to a stored set, as its own graph would link them.

    It solves for the stored points once, and keeps them and their dual variables λ. A new point q
    takes its `degree` least z_qj − λ_j, so it avoids hubs as the graph does. Their weights fall
    linearly to zero at the next one, and sum to 1. They do not depend on the other new points.

    The weights carry the gradient to the new points. None reaches the stored points or the
    estimator: the index holds detached copies. Build it again after those have changed.

    Args:
        estimator: A `GLOPSS`. Its `metric`, `standardize` and `nan_policy` hold for new points too.
        x: `[points, features]`, dense or sparse; or their squared distances, if `"precomputed"`.

    Attributes:
        graph: That of the stored points, with no gradient.
        degree: The most edges that a new point gets. Ties can leave it fewer, and at least one.

    Example:
        >>> index = NeighborIndex(GLOPSS(2, balanced=True), torch.arange(9.0)[:, None])
        >>> edge_index, edge_weight = index(torch.tensor([[4.4]]))
        >>> edge_index.tolist(), round(float(edge_weight.sum()), 6)
        ([[4, 5], [0, 0]], 1.0)
    """

    points: Tensor  # as the estimator prepares them; with no column if it takes distances
    columns: Tensor  # those that sparse features use, which `points` has; or empty, for all
    dual: Tensor  # λ, in the unit of a squared distance; −∞ for a point that can have no edge
    edge_index: Tensor
    edge_weight: Tensor

    def __init__(self, estimator: GLOPSS, x: Any) -> None:
        super().__init__()
        if not isinstance(estimator, GLOPSS):
            raise TypeError(f"{type(estimator).__name__} has no dual variables; pass a GLOPSS")
        self.estimator = copy.deepcopy(estimator).requires_grad_(False)
        x, _ = split_names(x)
        x = x if hasattr(x, "shape") else torch.as_tensor(x)
        if len(x.shape) != 2 or x.shape[0] < 2:
            raise ValueError(f"x has shape {tuple(x.shape)}; pass one set of two or more points")
        self.num_features = x.shape[1]
        with torch.no_grad():
            self._store(x)
        self._derive()

    @property
    def graph(self) -> Graph:
        once = self.edge_index[0] < self.edge_index[1]
        source, target = self.edge_index[:, once]
        return Graph(EdgeList(source, target, self.edge_weight[once], shape=(len(self.dual),)))

    def forward(self, y: Any) -> tuple[Tensor, Tensor]:
        """`edge_index`, whose row 0 counts stored points and row 1 new ones, and `edge_weight`.

        Args:
            y: `[new points, features]`, dense or sparse; or if `"precomputed"`, their squared
                distances to the stored points. The edges come sorted by the new point.
        """
        y, _ = split_names(y)
        y = y if hasattr(y, "shape") else torch.as_tensor(y)
        if len(y.shape) != 2 or y.shape[1] != self.num_features:
            raise ValueError(
                f"y has shape {tuple(y.shape)}; pass [new points, {self.num_features}]"
            )
        return guarded(lambda _: self._edges(y), self.dual)

    def get_extra_state(self) -> Tensor:
        return torch.tensor([_FORMAT, self.degree, self.num_features], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        version, self.degree, self.num_features = state.tolist()
        if version > _FORMAT:
            raise ValueError(f"this index has format {version}; upgrade glopss-torch")

    def extra_repr(self) -> str:
        return f"points={len(self.dual)}, degree={self.degree}"

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        """The stored set may have another size than this one."""
        for name, buffer in list(self.named_buffers(recurse=False)):
            if prefix + name in state:
                setattr(self, name, torch.empty_like(state[prefix + name], device=buffer.device))
        super()._load_from_state_dict(state, prefix, *others)
        self._derive()

    def _apply(self, *arguments: Any, **options: Any) -> Self:
        """What `to`, `float` and their like call."""
        super()._apply(*arguments, **options)
        self._derive()
        return self

    def _derive(self) -> None:
        """What every call would otherwise work out from the buffers."""
        self._linkable = int(self.dual.isfinite().sum())
        if self.points.shape[1]:
            self._stored = prepare_stored(self.points, self.dual)

    def _store(self, x: Any) -> None:
        estimator = self.estimator
        columns = None
        if is_sparse(x) and estimator.metric != "precomputed":
            entries = entries_of("x", x)
            if not estimator.standardize and estimator.nan_policy == "raise":
                columns = entries.columns.unique()
            x = as_dense("x", _in_columns(entries, columns))
        signals = estimator._prepare(x, None)
        graph, dual = estimator._graph_and_dual(signals)
        index, weight = graph.edges()
        if not len(weight):
            raise ValueError("no two rows of x can be linked; pass more points, or more distances")
        degree = estimator.degree
        if degree is None or estimator.learnable:
            degree = len(weight) / int(dual.isfinite().sum())
        self.degree = max(round(degree), 1)
        points = signals.given[:, :0] if estimator.metric == "precomputed" else signals.given
        self.register_buffer("points", points.clone())
        self.register_buffer("columns", index[0, :0].clone() if columns is None else columns)
        self.register_buffer("dual", dual)
        self.register_buffer("edge_index", index)
        self.register_buffer("edge_weight", weight)

    def _edges(self, y: Any) -> tuple[Tensor, Tensor]:
        count = min(self.degree + 1, self._linkable)
        if self.estimator.metric != "precomputed":
            found = self._among_points(y, count)
        elif is_sparse(y):
            found = among_listed(entries_of("y", y), self.dual, count)
        else:
            found = among_dense(y, self.dual, count)
        weights = _tapered(found.values, self.degree).to(found.dtype)
        point, rank = (weights > 0).nonzero(as_tuple=True)
        return torch.stack([found.partners[point, rank], point]), weights[point, rank]

    def _among_points(self, y: Any, count: int) -> Nearest:
        """Some rows at a time, so that sparse features are never all dense."""
        rows = y.shape[0]
        entries = None
        if is_sparse(y):
            entries = entries_of("y", y)
        at_once = max(1, _HELD_VALUES // self.points.shape[1])
        parts = []
        for first in range(0, max(rows, 1), at_once):
            part = slice(first, min(first + at_once, rows))
            try:
                signals = self.estimator._prepare(self._features(y, entries, part), None)
                found = among_points(signals, self._stored, count)
            except NodeError as error:
                problem = "among the new points, " + error.problem
                raise NodeError(problem, [first + error.nodes[0], *error.nodes[1:]]) from None
            parts.append(found)
        return Nearest(
            values=torch.cat([part.values for part in parts]),
            partners=torch.cat([part.partners for part in parts]),
            dtype=parts[0].dtype,
        )

    def _features(self, y: Any, entries: Entries | None, part: slice) -> Any:
        """Those rows, dense, in the columns of `points`, and on its device if they have none."""
        columns = self.columns if len(self.columns) else None
        if entries is None:
            dense = y[part]
            if not isinstance(y, Tensor):
                dense = as_tensor("y", dense).to(self.dual.device)
            if columns is None:
                return dense
            entries = entries_of("y", dense.to_sparse())
        else:
            entries = _in_rows(entries, part, self.dual.device)
        return as_dense("y", _in_columns(entries, columns))


def _in_rows(entries: Entries, part: slice, device: torch.device) -> Entries:
    first, end = torch.searchsorted(entries.rows, entries.rows.new_tensor([part.start, part.stop]))
    return Entries(
        rows=entries.rows[first:end].to(device) - part.start,
        columns=entries.columns[first:end].to(device),
        values=entries.values[first:end].to(device),
        shape=(part.stop - part.start, entries.shape[1]),
    )


def _in_columns(entries: Entries, columns: Tensor | None) -> Entries:
    """Those columns, and a last one with the length of what each row has in all the others."""
    if columns is None:
        return entries
    is_kept = torch.isin(entries.columns, columns)
    rows, owner = entries.rows[~is_kept].unique(return_inverse=True)
    squares = entries.values.new_zeros(len(rows)).index_add(
        0, owner, entries.values[~is_kept].square()
    )
    places = torch.searchsorted(columns, entries.columns[is_kept])
    return Entries(
        rows=torch.cat([entries.rows[is_kept], rows]),
        columns=torch.cat([places, torch.full_like(rows, len(columns))]),
        values=torch.cat([entries.values[is_kept], squares.clamp_min(1e-30).sqrt()]),
        shape=(entries.shape[0], len(columns) + 1),
    )


def _tapered(values: Tensor, degree: int) -> Tensor:
    """Weights from each row's rising values. The last finite one only marks where they end."""
    rank = torch.arange(values.shape[1], device=values.device)
    last = values.isfinite().sum(1, keepdim=True) - 1
    end = values.gather(1, last)
    gaps = end - values.where(rank < last, end)
    total = gaps.sum(1, keepdim=True)
    is_tied = total <= _TIE * end.abs()
    even = (rank < (last + 1).clamp_max(degree)).to(values)
    return torch.where(is_tied, even / even.sum(1, keepdim=True), gaps / total.where(~is_tied, 1.0))
