"""Sort an edge list, by counting."""

import numpy as np

from .jit import entry
from .records import Array


@entry
def sorted_edges(pairs: Array, nodes: int) -> tuple[Array, Array]:
    """`edge_index` with both directions of `pairs`, and for each edge the place of its pair."""
    count = pairs.shape[1]
    ends = np.zeros(nodes + 1, np.int64)
    for pair in range(count):
        ends[pairs[0, pair] + 1] += 1
        ends[pairs[1, pair] + 1] += 1
    free = np.empty(nodes, np.int64)
    for node in range(nodes):
        free[node] = ends[node]
        ends[node + 1] += ends[node]
    # Group the pairs by node. Going through the nodes in order then fills each row in order.
    incident = np.empty(2 * count, np.int64)
    for pair in range(count):
        for side in range(2):
            incident[free[pairs[side, pair]]] = pair
            free[pairs[side, pair]] += 1
    index = np.empty((2, 2 * count), np.int64)
    place = np.empty(2 * count, np.int64)
    for target in range(nodes - 1, -1, -1):
        for pair in incident[ends[target] : ends[target + 1]]:
            source = pairs[0, pair] + pairs[1, pair] - target
            free[source] -= 1
            edge = free[source]
            index[0, edge] = source
            index[1, edge] = target
            place[edge] = pair
    return index, place
