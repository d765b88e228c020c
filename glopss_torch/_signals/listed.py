"""From a sparse matrix of squared distances to a checked list of pairs."""

from typing import Any

import torch
from torch import Tensor

from .._core.layout import Layout
from .._core.precision import widest
from .._core.sparse import Entries, entries_of
from .prepare import ASYMMETRY, Listed, Signals, layout_of, single_at_least


def prepare_listed(name: str, z: Any, mask: Any) -> Signals:
    """From a sparse matrix of squared distances. A pair may be stored in one direction or both."""
    entries = entries_of(name, z)
    *shape, nodes = entries.shape
    if shape[-1] != nodes:
        raise ValueError(f"{name} has shape {entries.shape}; pass [..., nodes, nodes]")
    given = entries.values.new_zeros(*shape, 1)
    layout = layout_of(given, mask)
    values = entries.values
    keys = _pair_keys(entries, layout)
    del entries  # which is as large as all that follows
    keys, order = keys.sort()
    skipped = int((keys < 0).sum())
    values = values[order[skipped:]].to(widest(values.device))
    del order
    keys, counts = keys[skipped:].unique_consecutive(return_counts=True)
    last = counts.cumsum(0).sub_(1)
    one_way = values[last - counts.sub_(1)]
    other_way = values[last]
    del values, last, counts
    rows = layout.graphs * nodes
    pairs = torch.stack([keys // max(rows, 1), keys % max(rows, 1)])
    _check_listed(name, pairs, one_way.detach(), other_way.detach(), layout)
    listed = Listed(pairs=pairs, distances=torch.lerp(one_way, other_way, 0.5))
    return Signals(given=single_at_least(given), layout=layout, has_gaps=False, listed=listed)


def _pair_keys(entries: Entries, layout: Layout) -> Tensor:
    """A number that both directions of a pair share, or −1 on the diagonal and on padding."""
    i = entries.rows
    j = entries.columns if layout.graphs == 1 else entries.columns + i - i % layout.nodes
    is_left_out = i == j
    if layout.mask is not None:
        is_left_out |= ~(layout.mask.flatten()[i] & layout.mask.flatten()[j])
    keys = i.minimum(j).mul_(layout.graphs * layout.nodes).add_(i.maximum(j))
    return keys.masked_fill_(is_left_out, -1)


def _check_listed(
    name: str, pairs: Tensor, one_way: Tensor, other_way: Tensor, layout: Layout
) -> None:
    least = one_way.minimum(other_way)
    is_asymmetric = (one_way - other_way).abs_() > (least + least.mean()).mul_(2 * ASYMMETRY)
    for faulty, problem in (
        (~(one_way.isfinite() & other_way.isfinite()), "is not finite; leave that pair out"),
        (least < 0, "is negative; pass squared distances, clamped at zero"),
        (is_asymmetric, "differs from its mirror image; store one of the two, or their mean"),
    ):
        if faulty.any():
            i, j = pairs[:, faulty][:, 0].tolist()
            place = [*layout.locate(i // layout.nodes), i % layout.nodes, j % layout.nodes]
            raise ValueError(f"{name}{place} {problem}")
