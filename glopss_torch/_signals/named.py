"""Signals that carry their nodes' names: a pandas DataFrame, or a `Table`."""

from typing import Any

import torch
from torch import Tensor

from .._core.checks import listing


def split_names(x: Any) -> tuple[Any, list[Any] | None]:
    """The signals with a row for each node, and the names. Other input comes back as it is."""
    if isinstance(x, Tensor):
        return x, None
    if hasattr(x, "iloc") and hasattr(x, "columns"):
        return _frame_signals(x), list(x.columns)
    if hasattr(x, "x") and hasattr(x, "names"):
        return x.x, list(x.names)
    return x, None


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
