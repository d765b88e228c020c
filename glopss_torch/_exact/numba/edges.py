"""Sort an edge list, by counting."""

import numpy as np

from .jit import entry, inner
from .records import Array

_ONE = np.uint64(1)  # indices are unsigned, so that Numba does not test them for a sign


@entry
def fill_sorted_edges(pairs: Array, nodes: int, index: Array, place: Array) -> None:
    """Fill `index` with both directions of `pairs`, and `place` with the pair of each edge."""
    count = pairs.shape[1]
    sources = index[0]
    targets = index[1]
    row_starts = _row_starts(pairs, nodes)

    # Give each node the pairs that it is an end of, in any order.
    unsorted_pairs = np.empty(2 * count, np.int64)
    free = np.empty(nodes, np.uint64)  # the next free place in each node's row
    for node in range(nodes):
        free[node] = row_starts[node]
    for pair in range(count):
        for side in range(2):
            source = np.uint64(pairs[side, pair])
            sources[free[source]] = source
            unsorted_pairs[free[source]] = pair
            free[source] += _ONE

    # Those edges rise by their sources. Turned round, they fill each row in the order of targets.
    free = row_starts
    for edge in range(2 * count):
        its_pair = np.uint64(unsorted_pairs[edge])
        other_end = np.uint64(pairs[0, its_pair] + pairs[1, its_pair] - sources[edge])
        targets[free[other_end]] = sources[edge]
        place[free[other_end]] = its_pair
        free[other_end] += _ONE


@inner
def _row_starts(pairs: Array, nodes: int) -> Array:
    """The place of each node's first edge in the sorted list."""
    starts = np.empty(nodes + 1, np.uint64)
    for node in range(nodes + 1):
        starts[node] = 0
    for side in range(2):
        for pair in range(pairs.shape[1]):
            starts[np.uint64(pairs[side, pair]) + _ONE] += _ONE
    for node in range(nodes):
        starts[node + 1] += starts[node]
    return starts
