"""Sparse matrices of torch and SciPy, in one form."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .checks import as_tensor, spare_memory

_COPIES = 4  # of dense features, while they are checked and centred


class Entries(NamedTuple):
    """The stored entries, each once and sorted. A stored zero is one of them."""

    rows: Tensor  # numbered through the batch
    columns: Tensor
    values: Tensor  # floating, and with any gradient
    shape: tuple[int, ...]  # [..., rows, columns]


def entries_of(name: str, matrix: Any) -> Entries:
    """Of a sparse matrix of any layout. Entries that are stored twice are summed."""
    shape = tuple(matrix.shape)
    if len(shape) < 2 or (not isinstance(matrix, Tensor) and len(shape) > 2):
        raise ValueError(f"{name} has shape {shape}; pass a matrix with a row for each node")
    if isinstance(matrix, Tensor):
        return _of_tensor(name, matrix)
    matrix = matrix.tocsr(copy=True)
    matrix.check_format()  # since an index out of range would crash the sum
    matrix.sum_duplicates()
    counts = torch.from_numpy(np.diff(matrix.indptr).astype(np.int64))
    return Entries(
        rows=torch.repeat_interleave(counts),
        columns=torch.from_numpy(matrix.indices.astype(np.int64)),
        values=as_tensor(name, torch.from_numpy(matrix.data)),
        shape=shape,
    )


def _of_tensor(name: str, matrix: Tensor) -> Entries:
    coalesced = matrix.to_sparse_coo().coalesce()
    if coalesced.dense_dim():
        raise ValueError(
            f"{name} is sparse along only some axes; pass {name}.to_dense().to_sparse()"
        )
    *leading, columns = coalesced.indices()
    rows = torch.zeros_like(columns)
    for size, place in zip(matrix.shape, leading, strict=False):
        rows = rows * size + place
    return Entries(rows, columns, as_tensor(name, coalesced.values()), tuple(matrix.shape))


def as_dense(name: str, entries: Entries) -> Tensor:
    """The whole matrix, or an error if it would exhaust the memory."""
    values = entries.values
    needed = _COPIES * math.prod(entries.shape) * values.itemsize
    if needed > 2**28 and needed > spare_memory(values.device):
        raise MemoryError(
            f"{name} has shape {entries.shape}, which needs about {needed / 1e9:,.1f} GB as dense "
            "features; reduce them first, as scikit-learn's TruncatedSVD does, or pass the sparse "
            "squared distances of a neighbour search with metric='precomputed'"
        )
    zeros = values.new_zeros(math.prod(entries.shape[:-1]), entries.shape[-1])
    return zeros.index_put_((entries.rows, entries.columns), values).view(entries.shape)


def in_used_columns(entries: Entries) -> Entries:
    """Without the columns that are empty, which change no distance. One column stays."""
    used, columns = entries.columns.unique(return_inverse=True)
    return entries._replace(columns=columns, shape=(*entries.shape[:-1], max(len(used), 1)))


def as_scipy(index: Tensor, values: Tensor, shape: tuple[int, int]) -> Any:
    """A `csr_array`, with indices of 32 bits where they fit, as scikit-learn needs them."""
    from scipy.sparse import csr_array

    whole = np.int32 if max(*shape, len(values)) < 2**31 else np.int64
    rows, columns = index.numpy(force=True).astype(whole)
    wide = values.to(torch.promote_types(values.dtype, torch.float32))
    return csr_array((wide.numpy(force=True), (rows, columns)), shape)
