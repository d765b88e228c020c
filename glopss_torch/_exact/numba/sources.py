"""What the kernel takes its distances from: the signals, a matrix product, or given distances."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._core.layout import padded_rows, size_groups
from ..matrices import distance_matrices
from ..problem import RaggedBatch
from .records import Array, Source

# From this many nodes times features, and features, a matrix product beats differences.
# They take equally long there, so the time has no step.
_PRODUCT_FROM_SIZE = 20_000
_PRODUCT_FROM_FEATURES = 16
_HELD_VALUES = 2**19  # of the signals and the products of one call: 4 MB, which stay in cache
_STRIP = 96  # rows of a product that are taken together, up to the diagonal
_NO_SIGNALS = np.empty((0, 0))
_NO_MATRICES = np.empty((0, 0, 0))


def sources(batch: RaggedBatch, graphs: Sequence[int], sizes: list[int]) -> Iterator[Source]:
    """Those of the graphs, in as many parts as keep the memory small.

    Each part may overwrite the one before.
    """
    features = batch.x.shape[1]
    needs_torch = batch.settings.precomputed or batch.settings.has_gaps
    if not needs_torch and not _product_pays(sizes, features):
        first_rows = np.array([batch.starts[graph] for graph in graphs])
        yield Source(
            graphs=np.array(graphs),
            first_rows=first_rows,
            signals=as_array(batch.x),
            matrices=_NO_MATRICES,
        )
        return
    for group in size_groups(sizes):
        nodes = max(sizes[place] for place in group)
        count = max(1, _HELD_VALUES // (nodes * (nodes + features))) * torch.get_num_threads()
        numbers = [graphs[place] for place in group]
        parts = [numbers[first : first + count] for first in range(0, len(numbers), count)]
        if needs_torch:
            yield from (_given(batch, part) for part in parts)
            continue
        # New memory for each part would cost long signals as much as their product does.
        room = batch.x.new_empty(2, len(parts[0]) * nodes * features, dtype=torch.float64)
        yield from (_by_product(batch, part, room) for part in parts)


def as_array(values: Tensor) -> Array:
    """Contiguous, and in float64."""
    return np.ascontiguousarray(values.numpy(), np.float64)


def _product_pays(sizes: list[int], features: int) -> bool:
    return features >= _PRODUCT_FROM_FEATURES and features * max(sizes) >= _PRODUCT_FROM_SIZE


def _given(batch: RaggedBatch, graphs: list[int]) -> Source:
    z = distance_matrices(batch, graphs).z  # a copy, so the kernel may overwrite it
    return Source(
        graphs=np.array(graphs),
        first_rows=np.zeros(len(graphs), np.int64),
        signals=_NO_SIGNALS,
        matrices=as_array(z),
    )


def _by_product(batch: RaggedBatch, graphs: list[int], room: Tensor) -> Source:
    """In float64, which is exact enough, and of one triangle, which costs what float32 would.

    `room`, `[2, values]`, takes two copies of the signals.
    """
    padded = _padded_signals(batch, graphs)
    count, nodes, features = padded.shape
    x, centred = room[:, : padded.numel()].view(2, count, nodes, features)
    x.copy_(padded)
    # An offset would cancel. Unlike the mean, a node's own signal keeps whole numbers whole.
    torch.sub(x, x[:, :1], out=centred)
    products = torch.from_numpy(np.empty((count, nodes, nodes)))  # NumPy asks for huge pages
    for start in range(0, nodes, _STRIP):
        end = start + _STRIP
        torch.bmm(centred[:, start:end], centred[:, :end].mT, out=products[:, start:end, :end])
    return Source(
        graphs=np.array(graphs),
        first_rows=np.arange(count) * nodes,
        signals=as_array(x.reshape(count * nodes, features)),
        matrices=products.numpy(),
    )


def _padded_signals(batch: RaggedBatch, graphs: list[int]) -> Tensor:
    """`[graphs, nodes, features]`. Neighbouring graphs of one size need no copy."""
    nodes = max(batch.sizes(graphs))
    first = batch.starts[graphs[0]]
    end = batch.starts[graphs[-1] + 1]
    if end - first == len(graphs) * nodes == sum(batch.sizes(graphs)):
        return batch.x[first:end].unflatten(0, (len(graphs), nodes))
    rows, _ = padded_rows(batch.starts, graphs, batch.x.device)
    return batch.x[rows]
