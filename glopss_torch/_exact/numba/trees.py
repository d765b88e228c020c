"""Newton's step on trees: solved exactly, leaf by leaf, and with a length for each tree.

Nodes that lie far apart keep one or two edges each, and so form many small trees. A tree's matrix
is singular but for the curvature, which is tiny there. Conjugate gradients would need a few steps
for each such tree.
"""

from typing import NamedTuple

import numpy as np

from .jit import inner, leaf
from .linear import LinearSystem, conjugate_gradients
from .records import Array, Iterate, PairList

NO_TREE = -1
_OVERSHOOT = 0.5  # the slack that a step may give a new edge, as a share of what its tree lacks
_MOST_FALL = 0.9  # of a λ in one step


class Peeling(NamedTuple):
    """Room for a value on each node."""

    order: Array  # the leaves, as they were taken off
    degree: Array  # in the edges that are left
    parent: Array  # the sum of the other ends of those, which for a leaf is its one neighbour
    copies: Array  # likewise, of how often they stand
    rhs: Array  # the system's own, which is put back
    reduced: Array  # that of a node outside the core, with its leaves taken in
    root: Array  # of the node's tree, or NO_TREE if a cycle is within its reach
    length: Array  # at a root, the share of its tree's step that is taken
    yielding: Array  # at a root, that of the tree which moves away from where its step ends


@inner
def new_peeling(nodes: int) -> Peeling:
    return Peeling(
        order=np.empty(nodes, np.int64),
        degree=np.empty(nodes, np.int64),
        parent=np.empty(nodes, np.int64),
        copies=np.empty(nodes),
        rhs=np.empty(nodes),
        reduced=np.empty(nodes),
        root=np.empty(nodes, np.int64),
        length=np.empty(nodes),
        yielding=np.empty(nodes, np.int64),
    )


@leaf
def solve_by_peeling(
    system: LinearSystem, edges: int, free: int, rtol: float, peeling: Peeling
) -> None:
    """As `conjugate_gradients`, but it overwrites the system's edges and curvature."""
    _tally(system, edges, peeling)
    # The nodes that are not free stand still, and so hold a tree as a cycle does.
    for node in range(free, len(system.rhs)):
        peeling.degree[node] += 2
    leaves = _peel(system, peeling)
    conjugate_gradients(system, _keep_core(system, edges, peeling), rtol)
    solution = system.solution
    for node in range(len(solution)):
        system.rhs[node] = peeling.rhs[node]
        peeling.root[node] = NO_TREE
        if peeling.degree[node] == 0:  # right for a root; a leaf follows
            peeling.root[node] = node
            solution[node] = peeling.reduced[node] / system.curvature[node]
    for place in range(leaves - 1, -1, -1):
        node = peeling.order[place]
        peeling.root[node] = peeling.root[peeling.parent[node]]
        copies = peeling.copies[node]
        lack = peeling.reduced[node] - copies * solution[peeling.parent[node]]
        solution[node] = lack / (copies + system.curvature[node])


@leaf
def _tally(system: LinearSystem, edges: int, peeling: Peeling) -> None:
    """A loop counts twice, so its node is never a leaf."""
    for node in range(len(system.rhs)):
        peeling.degree[node] = 0
        peeling.parent[node] = 0
        peeling.copies[node] = 0.0
        peeling.rhs[node] = system.rhs[node]
    for edge in range(edges):
        i = system.i[edge]
        j = system.j[edge]
        copies = system.copies[edge] if len(system.copies) else 1.0
        for node, other in ((i, j), (j, i)):
            peeling.degree[node] += 1
            peeling.parent[node] += other
            peeling.copies[node] += copies


@leaf
def _peel(system: LinearSystem, peeling: Peeling) -> int:
    """Eliminate each leaf into its neighbour, and count them. No curvature is lost to rounding."""
    leaves = 0
    for first in range(len(system.rhs)):
        node = first
        while peeling.degree[node] == 1:
            parent = peeling.parent[node]
            copies = peeling.copies[node]
            share = copies / (copies + system.curvature[node])
            system.curvature[parent] += share * system.curvature[node]
            system.rhs[parent] -= share * system.rhs[node]
            peeling.degree[node] = 0
            peeling.degree[parent] -= 1
            peeling.parent[parent] -= node
            peeling.copies[parent] -= copies
            peeling.order[leaves] = node
            leaves += 1
            node = parent
    return leaves


@leaf
def _keep_core(system: LinearSystem, edges: int, peeling: Peeling) -> int:
    """Leave the system the nodes that still have edges, and return the number of those edges."""
    for node in range(len(system.rhs)):
        peeling.reduced[node] = system.rhs[node]
        system.rhs[node] *= peeling.degree[node] > 0
    kept = 0
    for edge in range(edges):
        system.i[kept] = system.i[edge]
        system.j[kept] = system.j[edge]
        if len(system.copies):
            system.copies[kept] = system.copies[edge]
        kept += (peeling.degree[system.i[edge]] > 0) & (peeling.degree[system.j[edge]] > 0)
    return kept


@leaf
def shorten_steps(pairs: PairList, iterate: Iterate, trees: Peeling, step: Array) -> None:
    """Stop each tree's step just past the first edge that it gains, in place.

    A tree can raise every other λ and lower the rest, with no change of slack. Newton's model sees
    no new edge, and so goes far that way. With one length for all, each would hold up the rest.
    """
    length = trees.length
    for node in range(len(step)):
        length[node] = 1.0
        trees.yielding[node] = NO_TREE
    for node in range(iterate.free):
        root = trees.root[node]
        if root != NO_TREE and step[node] < 0:
            length[root] = min(length[root], -_MOST_FALL * iterate.dual[node] / step[node])
    for pair in range(len(pairs.cost)):
        gap = -iterate.slack[pair]
        i = pairs.i[pair]
        j = pairs.j[pair]
        if (gap >= 0) & (max(step[i], 0.0) + max(step[j], 0.0) > gap):
            _stop_at_pair(i, j, gap, trees, step)
            _stop_at_pair(j, i, gap, trees, step)
    # Two trees that each give way to the other would crawl on side by side. So one of them waits.
    for root in range(iterate.free):
        other = trees.yielding[root]
        if other != NO_TREE and length[root] > 0 and length[other] < 1:
            length[other] = 0.0
    for node in range(iterate.free):
        if trees.root[node] != NO_TREE:
            step[node] *= length[trees.root[node]]


@leaf
def _stop_at_pair(node: int, other: int, gap: float, trees: Peeling, step: Array) -> None:
    """Shorten the step of the node's tree, if it would close that gap by far."""
    root = trees.root[node]
    if root == NO_TREE or step[node] <= 0:
        return
    is_yielding = trees.root[other] != root and step[other] < 0
    change = step[node] if is_yielding else step[node] + step[other]
    reach = gap + _OVERSHOOT * abs(trees.reduced[root])
    if reach < trees.length[root] * change:
        trees.length[root] = reach / change
        trees.yielding[root] = trees.root[other] if is_yielding else NO_TREE
