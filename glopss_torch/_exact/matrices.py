"""Some graphs of a ragged batch as padded matrices of squared distances."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.checks import NodeError
from .._core.layout import Layout, padded_rows
from .._core.precision import double
from .._signals.distances import noise_floor, squared_distances, without_noise
from .._signals.prepare import Signals
from .problem import RaggedBatch

_MOST_OUTPUTS = 2**24 - 1  # of one call of `cdist`; ROCm is reported to leave more unwritten


class Matrices(NamedTuple):
    z: Tensor  # [graphs, nodes, nodes]
    rows: Tensor  # each node's row in the batch, [graphs, nodes]
    mask: Tensor | None  # likewise, False on padding


def distance_matrices(batch: RaggedBatch, graphs: Sequence[int], single: bool = False) -> Matrices:
    """In float64, or if `single`, in float32."""
    rows, mask = padded_rows(batch.starts, graphs, batch.x.device)
    if batch.columns is not None:
        z = batch.x[rows]
        if mask is not None or z.shape[1] != z.shape[2]:
            z = z.gather(2, batch.columns[rows][:, None].expand(-1, z.shape[1], -1))
        return Matrices(z.float() if single else double(z), rows, mask)
    if single:
        return Matrices(_in_float32(batch.x[rows], batch.settings.noise), rows, mask)
    layout = Layout(shape=tuple(rows.shape), dtype=batch.x.dtype, mask=mask)
    signals = Signals(batch.x[rows], layout, batch.settings.has_gaps).double()
    try:
        z = squared_distances(signals)
    except NodeError as error:
        raise NodeError(error.problem, rows[error.graph][[*error.nodes]].tolist()) from None
    if batch.settings.noise:
        z = without_noise(z, signals.x, signals.layout.mask, batch.settings.noise)
    return Matrices(z, rows, mask)


def _in_float32(x: Tensor, noise: float) -> Tensor:
    """By differences, which neither cancel nor use TensorFloat-32.

    Rounding noise becomes zero, and a graph with a zero is then solved again in float64.
    """
    narrow = (x - x[:, :1]).float() if x.dtype == torch.float64 else x
    z = _by_differences(narrow).square_()
    if noise:
        return z.masked_fill_(z <= noise_floor(x, None, noise), 0.0)
    return z


def _by_differences(x: Tensor) -> Tensor:
    """`cdist` of each graph with itself, in as many calls as its limit needs."""
    distances = partial(torch.cdist, compute_mode="donot_use_mm_for_euclid_dist")
    graphs, nodes, _ = x.shape
    if graphs * nodes**2 <= _MOST_OUTPUTS:
        return distances(x, x)
    if nodes**2 <= _MOST_OUTPUTS:
        return torch.cat([distances(part, part) for part in x.split(_MOST_OUTPUTS // nodes**2)])
    strips = x.split(max(1, _MOST_OUTPUTS // (graphs * nodes)), 1)
    return torch.cat([distances(strip, x) for strip in strips], 1)
