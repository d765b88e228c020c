"""Batches of graphs that differ in size."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from .._core.checks import as_mask, as_tensor
from .._signals.named import split_names


class Examples(NamedTuple):
    """Graphs that have equally many observations."""

    x: Tensor  # [graphs, nodes, signals]
    truth: Tensor | None  # [graphs, nodes, nodes], zero on padding
    mask: Tensor | None


def collate(pairs: Sequence[Any]) -> tuple[Tensor, Any, Tensor]:
    """Pad pairs of `(x, adjacency)` into one batch of `(x, adjacency, mask)`, for a `DataLoader`.

    Nodes are padded with zeros, and the mask is False there. A table with fewer observations than
    another ends in NaN, which `GraphLearner` cuts off again. Items may be tables alone, and the
    adjacency is then None.

    Example:
        >>> small, large = (torch.ones(2, 9), torch.eye(2)), (torch.ones(3, 9), torch.eye(3))
        >>> collate([small, large])[2].tolist()
        [[True, True, False], [True, True, True]]
    """
    items = [pair if isinstance(pair, tuple | list) else [pair] for pair in pairs]
    tables = [as_tensor("x", split_names(item[0])[0]) for item in items]
    for place, table in enumerate(tables):
        if table.ndim != 2:
            raise ValueError(
                f"item {place} of the batch has shape {tuple(table.shape)}; give [nodes, signals]"
            )
    nodes = max(len(table) for table in tables)
    length = max(table.shape[1] for table in tables)
    x = tables[0].new_zeros(len(tables), nodes, length)
    mask = x.new_zeros(len(tables), nodes, dtype=torch.bool)
    for place, table in enumerate(tables):
        size, observations = table.shape
        x[place, :size, :observations] = table
        x[place, :, observations:] = torch.nan
        mask[place, :size] = True
    if any(len(item) < 2 or item[1] is None for item in items):
        return x, None, mask
    return x, _padded_truths([item[1] for item in items], tables, nodes), mask


def _padded_truths(given: list[Any], tables: list[Tensor], nodes: int) -> Tensor:
    truths = [as_tensor("adjacency", getattr(truth, "adjacency", truth)) for truth in given]
    adjacency = truths[0].new_zeros(len(tables), nodes, nodes)
    for place, (table, truth) in enumerate(zip(tables, truths, strict=True)):
        if truth.shape != (len(table), len(table)):
            raise ValueError(
                f"item {place} of the batch has shapes {tuple(table.shape)} and "
                f"{tuple(truth.shape)}; give [nodes, signals] and [nodes, nodes]"
            )
        adjacency[place, : len(table), : len(table)] = truth
    return adjacency


def by_length(batch: Any) -> Iterator[Examples]:
    """A batch of `x`, and perhaps an adjacency and a mask, without the padding of `collate`."""
    x, truth, mask = _parts(batch)
    if not len(x):
        return
    mask = as_mask(mask, x.shape[:-1], x.device)
    if mask is not None and truth is not None:
        truth = truth.where(mask[..., None] & mask[..., None, :], 0)
    if mask is None or x.ndim != 3:
        yield Examples(x, truth, mask)
        return
    has_values = ~x.isnan().all(1)
    lengths = (has_values * torch.arange(1, x.shape[2] + 1, device=x.device)).amax(1)
    for length in lengths.unique().tolist():
        chosen = lengths == length
        of_chosen = None if truth is None else truth[chosen]
        yield Examples(x[chosen, :, :length], of_chosen, mask[chosen])


def _parts(batch: Any) -> list[Any]:
    """`x`, the adjacency and the mask, with None for those that the batch lacks."""
    parts = [batch] if isinstance(batch, Tensor) else list(batch)
    if not 1 <= len(parts) <= 3:
        raise ValueError(f"a batch has {len(parts)} parts; give (x, adjacency), and perhaps a mask")
    return parts + [None] * (3 - len(parts))


def is_shared(loader: Any) -> bool:
    """Whether a sampler deals the loader's items out to several processes."""
    sampler = getattr(loader, "sampler", None)
    return isinstance(sampler, DistributedSampler) and sampler.num_replicas > 1


def without_repeat(batch: Any, batch_index: int, loader: Any) -> Any:
    """The batch without an item that the sampler repeats to give all processes equally many."""
    if not is_shared(loader) or batch_index < len(loader) - 1:
        return batch
    sampler = loader.sampler
    last_place = sampler.rank + (sampler.num_samples - 1) * sampler.num_replicas
    is_left_out = loader.drop_last and sampler.num_samples % loader.batch_size
    if last_place < len(sampler.dataset) or is_left_out:
        return batch
    kept = 0 if loader.batch_size is None else -1  # with no `batch_size`, an item is a batch
    return [None if part is None else part[:kept] for part in _parts(batch)]
