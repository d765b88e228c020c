"""Solve identical nodes as one.

Twins are nodes at distance zero that are equally far from every other node. They have the same λ
and the same edges, and each two of them are joined. So m twins would bring m² pairs to every step.
One node stands for them all instead, with a loop for the edges among them.
"""

import math
from typing import NamedTuple

import numpy as np

from .jit import inner, leaf
from .linear import filled, square_at_start
from .records import Array

_NO_TWIN = -1


class Merged(NamedTuple):
    """A graph with one node for each set of twins."""

    z: Array  # its distances; the diagonal is zero for a set of two or more
    closest: Array  # each node's smallest distance
    spread: Array  # from there to the last that the closed form reads
    members: Array  # how many nodes each stands for
    alpha: Array  # each node's weight in the barrier
    first_member: Array  # the first of those, by its number in the whole graph
    next_member: Array  # for each node of the whole graph, its next twin or _NO_TWIN


@inner
def merge_twins(z: Array, nearest: Array, own_alpha: Array) -> Merged:
    """From the whole graph's `z`, which it overwrites, and the fields of its `FirstScale`."""
    nodes = len(z)
    closest = np.empty(nodes)
    spread = np.empty(nodes)
    members = filled(nodes, 1.0)
    alpha = filled(nodes, 1.0)
    first_member = np.empty(nodes, np.int64)
    next_member = np.empty(nodes, np.int64)
    is_taken = np.empty(nodes, np.int64)
    for node in range(nodes):
        next_member[node] = _NO_TWIN
        is_taken[node] = False
    count = 0
    for node in range(nodes):
        if is_taken[node]:
            continue
        first_member[count] = node
        closest[count] = nearest[node, 0]
        spread[count] = nearest[node, nearest.shape[1] - 1] - nearest[node, 0]
        if len(own_alpha) and own_alpha[node] > 0:
            alpha[count] = own_alpha[node]
        if nearest[node, 0] == 0:
            members[count] += _link_twins(z, node, is_taken, next_member)
        count += 1
    packed = square_at_start(z, count)
    if count < nodes:
        _keep_first_members(z, first_member, members, packed)
    return Merged(
        z=packed,
        closest=closest[:count],
        spread=spread[:count],
        members=members[:count],
        alpha=alpha[:count],
        first_member=first_member,
        next_member=next_member,
    )


@leaf
def pairs_between(members: Array, i: int, j: int) -> float:
    """How many pairs of the whole graph the merged pair (i, j) stands for."""
    return members[i] * (members[j] if i != j else (members[i] - 1) / 2)


@leaf
def list_pairs_between(
    merged: Merged, i: int, j: int, first_row: int, pairs: Array, place: int
) -> int:
    """Write the pairs that the merged pair (i, j) stands for, and return where they end.

    They go into `pairs`, `[2, room]`, from `place` on. Its nodes are numbered from `first_row`.
    """
    one = merged.first_member[i]
    while one != _NO_TWIN:
        other = merged.next_member[one] if i == j else merged.first_member[j]
        while other != _NO_TWIN:
            pairs[0, place] = first_row + min(one, other)
            pairs[1, place] = first_row + max(one, other)
            place += 1
            other = merged.next_member[other]
        one = merged.next_member[one]
    return place


@leaf
def _link_twins(z: Array, node: int, is_taken: Array, next_member: Array) -> int:
    """Chain the node's later twins behind it, mark them as taken, and count them."""
    count = 0
    last = node
    for other in range(node + 1, len(z)):
        if z[node, other] == 0 and not is_taken[other] and _are_alike(z, node, other):
            is_taken[other] = True
            next_member[last] = other
            last = other
            count += 1
    return count


@leaf
def _are_alike(z: Array, first: int, second: int) -> bool:
    """Whether the two nodes are equally far from each of the others."""
    for node in range(len(z)):
        if z[first, node] != z[second, node] and node != first and node != second:
            return False
    return True


@leaf
def _keep_first_members(z: Array, first_member: Array, members: Array, packed: Array) -> None:
    """Fill `packed`, which is the start of the memory of `z`."""
    for i in range(len(packed)):
        for j in range(len(packed)):
            packed[i, j] = z[np.uint64(first_member[i]), np.uint64(first_member[j])]
        packed[i, i] = 0.0 if members[i] > 1 else math.inf
