"""Batches of graphs that differ in size."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.checks import as_mask, as_tensor
from .._signals.named import split_names


class Examples(NamedTuple):
    """Graphs that have equally many observations."""

    x: Tensor  # [graphs, nodes, signals]
    truth: Tensor  # [graphs, nodes, nodes], zero on padding
    mask: Tensor | None


def collate(pairs: Sequence[Sequence[Any]]) -> tuple[Tensor, Tensor, Tensor]:
    """Pad pairs of `(x, adjacency)` into one batch of `(x, adjacency, mask)`, for a `DataLoader`.

    Nodes are padded with zeros, and the mask is False there. A table with fewer observations than
    another ends in NaN, which `GraphLearner` cuts off again.

    Example:
        >>> small, large = (torch.ones(2, 9), torch.eye(2)), (torch.ones(3, 9), torch.eye(3))
        >>> collate([small, large])[2].tolist()
        [[True, True, False], [True, True, True]]
    """
    tables = [as_tensor("x", split_names(pair[0])[0]) for pair in pairs]
    truths = [as_tensor("adjacency", getattr(pair[1], "adjacency", pair[1])) for pair in pairs]
    for place, (table, truth) in enumerate(zip(tables, truths, strict=True)):
        if table.ndim != 2 or truth.shape != (len(table), len(table)):
            raise ValueError(
                f"item {place} of the batch has shapes {tuple(table.shape)} and "
                f"{tuple(truth.shape)}; give [nodes, signals] and [nodes, nodes]"
            )
    nodes = max(len(table) for table in tables)
    length = max(table.shape[1] for table in tables)
    x = tables[0].new_zeros(len(tables), nodes, length)
    adjacency = truths[0].new_zeros(len(tables), nodes, nodes)
    mask = x.new_zeros(len(tables), nodes, dtype=torch.bool)
    for place, (table, truth) in enumerate(zip(tables, truths, strict=True)):
        size, observations = table.shape
        x[place, :size, :observations] = table
        x[place, :, observations:] = torch.nan
        adjacency[place, :size, :size] = truth
        mask[place, :size] = True
    return x, adjacency, mask


def by_length(batch: Sequence[Tensor]) -> Iterator[Examples]:
    """A batch of `(x, adjacency)` or `(x, adjacency, mask)`, without the padding of `collate`."""
    if len(batch) not in (2, 3):
        raise ValueError(f"a batch has {len(batch)} parts; give (x, adjacency), and perhaps a mask")
    x, truth, *more = batch
    if not more:
        yield Examples(x, truth, mask=None)
        return
    mask = as_mask(more[0], x.shape[:-1], x.device)
    assert mask is not None
    truth = truth.where(mask[..., None] & mask[..., None, :], 0)
    if x.ndim != 3:
        yield Examples(x, truth, mask)
        return
    has_values = ~x.isnan().all(1)
    lengths = (has_values * torch.arange(1, x.shape[2] + 1, device=x.device)).amax(1)
    for length in lengths.unique().tolist():
        chosen = lengths == length
        yield Examples(x[chosen, :, :length], truth[chosen], mask[chosen])
