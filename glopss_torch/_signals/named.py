"""Signals that carry their nodes' names: a pandas DataFrame, or a `Table`."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._core.checks import listing

LOOKS_LIKE_CORRELATIONS = (
    "is square and symmetric, so it looks like a correlation matrix, and not like observations; "
    "pass the signals that it was computed from"
)
_PROBE = 50  # nodes that rule out nearly every table


def split_names(x: Any) -> tuple[Any, list[Any] | None]:
    """The signals with a row for each node, and the names. Other input comes back as it is."""
    if isinstance(x, Tensor):
        return x, None
    if hasattr(x, "iloc") and hasattr(x, "columns"):
        return _frame_signals(in_time_order(x)), list(x.columns)
    if hasattr(x, "x") and hasattr(x, "names"):
        return x.x, list(x.names)
    return x, None


def in_time_order(frame: Any) -> Any:
    """The DataFrame, turned round with a warning if its dates run from the newest to the oldest."""
    index = frame.index
    if not is_dated(index) or index.is_monotonic_increasing or not index.is_monotonic_decreasing:
        return frame
    warnings.warn(
        "the index runs from the newest row to the oldest, so the rows were put in time order",
        stacklevel=2,
    )
    return frame.iloc[::-1]


def is_dated(index: Any) -> bool:
    """Whether a pandas index holds dates or times."""
    return index.dtype.kind == "M" or index.inferred_type in ("date", "datetime", "period")


def _frame_signals(frame: Any) -> Tensor:
    import numpy as np

    others = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    if others:
        raise TypeError(
            f"the column(s) {listing(map(repr, others))} do not hold numbers; drop them or make "
            "them the index, or let glopss_torch.io.read_table(frame) find the nodes"
        )
    repeated = frame.columns[frame.columns.duplicated()]
    if len(repeated):
        raise ValueError(f"several columns are called {listing(map(repr, repeated))}; rename them")
    is_single = all(dtype == np.float32 for dtype in frame.dtypes)
    values = frame.to_numpy(np.float32 if is_single else np.float64, na_value=np.nan)
    return torch.from_numpy(values.T.copy())


def has_keys(tables: Any) -> bool:
    """Whether the tables are a mapping or a Series, under other keys than their places."""
    is_series = hasattr(tables, "iloc") and tables.ndim == 1
    if not (is_series or isinstance(tables, Mapping)):
        return False
    return set(tables.keys()) != set(range(len(tables)))


def is_correlation_matrix(x: Tensor) -> bool:
    """Or a covariance matrix, whole or one triangle of it. Distances have a zero diagonal."""
    if x.ndim != 2 or x.shape[0] != x.shape[1] or len(x) < 3:
        return False
    corner = x[:_PROBE, :_PROBE]
    differs = (corner - corner.T).abs() > 1e-3 * corner.abs()
    return bool((corner.diagonal() > 0).all() and not differs.any())
