"""The pairs that a user names, as a prior or as the only ones allowed."""

from typing import NamedTuple

import torch
from torch import Tensor


class NamedPairs(NamedTuple):
    """The distinct pairs of a user's `edge_index`."""

    keys: Tensor  # i · rows + j for rows i ≤ j, sorted and distinct
    place: Tensor  # of each of the user's edges among the keys

    def mean(self, values: Tensor) -> Tensor:
        """Of the values of the user's edges, for each pair."""
        zeros = values.new_zeros(len(self.keys))
        return zeros.scatter_reduce(0, self.place, values, "mean", include_self=False)


def named_pairs(name: str, index: Tensor, mask: Tensor | None, owner: Tensor) -> NamedPairs:
    """From an `edge_index` in the numbering of the result, which leaves out the padding."""
    rows = torch.arange(len(owner), device=owner.device)
    if mask is not None:
        rows = rows[mask.flatten()]
    check_pairs(name, index, owner[rows])
    i, j = rows[index]
    keys, place = (i.minimum(j) * len(owner) + i.maximum(j)).unique(return_inverse=True)
    return NamedPairs(keys, place)


def check_pairs(name: str, index: Tensor, owner: Tensor) -> None:
    """Raise unless each pair of `index` is two nodes of one graph. `owner` is each node's graph."""
    outside = (index < 0) | (index >= len(owner))
    if outside.any():
        raise ValueError(
            f"{name} names node {int(index[outside][0])}, and there are {len(owner)} nodes; "
            "number the unmasked nodes from 0, through the whole batch"
        )
    across = owner[index[0]] != owner[index[1]]
    if across.any():
        first, second = index[:, across][:, 0].tolist()
        raise ValueError(
            f"{name} joins nodes {first} and {second}, which are in different graphs; "
            "remove the pair, or number the nodes through the whole batch"
        )


def ends_of(keys: Tensor, rows: int) -> Tensor:
    """The two rows of each key, `[2, pairs]`."""
    return torch.stack([keys // max(rows, 1), keys % max(rows, 1)])


class Renumbered(NamedTuple):
    pairs: Tensor  # [2, pairs], sorted and the lower node first
    kept: Tensor  # the place that each had before


def renumbered(ends: Tensor, members: Tensor, rows: int) -> Renumbered:
    """The pairs of two distinct `members`, numbered by their places there."""
    place = members.new_full((rows,), -1)
    place[members] = torch.arange(len(members), device=members.device)
    pairs = place[ends]
    i, j = pairs
    kept = ((i >= 0) & (j > i)).nonzero().view(-1)
    kept = kept[(i * len(members) + j)[kept].argsort()]
    return Renumbered(pairs[:, kept], kept)
