"""Sort an edge list, by counting."""

import numpy as np

from .jit import entry
from .records import Array

_ONE = np.uint64(1)  # indices are unsigned, so that Numba does not test them for a sign


@entry
def sorted_edges(pairs: Array, nodes: int) -> tuple[Array, Array]:
    """`edge_index` with both directions of `pairs`, and for each edge the place of its pair."""
    count = pairs.shape[1]
    row_ends = np.empty(nodes, np.uint64)
    for node in range(nodes):
        row_ends[node] = 0
    for side in range(2):
        for pair in range(count):
            row_ends[np.uint64(pairs[side, pair])] += _ONE
    free = np.empty(nodes, np.uint64)  # the next free place in each node's row
    total = np.uint64(0)
    for node in range(nodes):
        free[node] = total
        total += row_ends[node]
        row_ends[node] = total

    # Group the edges by their targets. Going through them in that order then sorts each row.
    by_target = np.empty(2 * count, np.int64)  # holds 2 · pair + the side of the target
    for pair in range(count):
        for side in range(2):
            target = np.uint64(pairs[side, pair])
            by_target[free[target]] = 2 * pair + side
            free[target] += _ONE
    index = np.empty((2, 2 * count), np.int64)
    place = np.empty(2 * count, np.int64)
    for turn in range(2 * count):
        pair_and_side = by_target[2 * count - 1 - turn]
        its_pair = np.uint64(pair_and_side >> 1)
        target_side = pair_and_side & 1
        source = np.uint64(pairs[1 - target_side, its_pair])
        row_ends[source] -= _ONE
        edge = row_ends[source]
        index[0, edge] = source
        index[1, edge] = pairs[target_side, its_pair]
        place[edge] = its_pair
    return index, place
