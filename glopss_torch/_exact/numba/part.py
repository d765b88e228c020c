"""Some nodes of a graph as a problem of their own, in which the other nodes stand still."""

import numpy as np

from .jit import inner
from .linear import filled
from .records import Array, PairList


@inner
def part_of(pairs: PairList, dual: Array, is_inside: Array) -> tuple[Array, PairList]:
    """The nodes inside, and their pairs by their places among those.

    One last node, of λ = 0, stands for all others. A pair's cost takes in the λ of an end outside.
    """
    nodes = np.empty(len(dual), np.int64)
    number = np.empty(len(dual), np.uint32)
    alpha = filled(len(dual) + 1, 1.0)
    members = filled(len(dual) + 1, 1.0)
    size = 0
    for node in range(len(dual)):
        if is_inside[node]:
            nodes[size] = node
            number[node] = size
            alpha[size] = pairs.alpha[node]
            members[size] = pairs.members[node]
            size += 1
    i = np.empty(len(pairs.i), np.uint32)
    j = np.empty(len(pairs.i), np.uint32)
    cost = np.empty(len(pairs.i))
    count = 0
    for pair in range(len(pairs.i)):
        inner_end = pairs.i[pair]
        other_end = pairs.j[pair]
        if not is_inside[inner_end]:
            inner_end, other_end = other_end, inner_end
        if not is_inside[inner_end]:
            continue
        i[count] = number[inner_end]
        if is_inside[other_end]:
            j[count] = number[other_end]
            cost[count] = pairs.cost[pair]
        else:
            j[count] = size
            cost[count] = pairs.cost[pair] - dual[other_end]
        count += 1
    inside = PairList(
        i=i[:count],
        j=j[:count],
        cost=cost[:count],
        members=members[: size + 1],
        alpha=alpha[: size + 1],
    )
    return nodes[:size], inside
