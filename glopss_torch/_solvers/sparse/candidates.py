"""The short list of pairs that may be edges.

Each node has a radius, such that every pair outside the list is at least radius_i + radius_j
apart. A pair is an edge only if its cost is below λ_i + λ_j. So if scale · radius ≥ λ at every
node, the optimum over the list is the optimum.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._signals.neighbours import Metric
from ..newton.pairs import SparsePairs

_MARGIN = 0.15  # a raised radius exceeds λ by this much of the node's degree, as λ will move


class TooDenseError(MemoryError):
    """The graph has more candidate pairs than the sparse solver may hold."""


class Candidates(NamedTuple):
    pairs: SparsePairs
    z: Tensor
    radius: Tensor
    keys: tuple[Tensor, ...]  # i · nodes + j of the pairs that each search added, sorted


def nearest_candidates(metric: Metric, count: int, max_pairs: float) -> tuple[Candidates, Tensor]:
    """Each node's `count` nearest, and their places in the list, `[nodes, count]`."""
    nodes = metric.nodes
    _check_size(nodes * count // 2, nodes, max_pairs)
    neighbours, bound = metric.nearest(count)
    own = torch.arange(nodes, device=bound.device)[:, None]
    keys, places = _key(own, neighbours, nodes).unique(return_inverse=True)
    pairs = SparsePairs(nodes, keys // nodes, keys % nodes)
    radius = bound / 2 if count < nodes - 1 else bound + torch.inf
    return Candidates(pairs, metric.between(pairs.i, pairs.j), radius, (keys,)), places


def certified(
    listed: Candidates, metric: Metric, dual: Tensor, scale: float, max_pairs: float
) -> tuple[Candidates, bool]:
    """The list with every radius at λ or more, and whether `dual` is still optimal on it."""
    dual, nodes = dual * (1 + 1e-12), metric.nodes  # a tie that rounding hides still counts
    if not (dual > scale * listed.radius).any():
        return listed, True
    # Take along the nodes that are nearly short, which saves a round.
    margin = _MARGIN / dual
    short = (dual + margin / 4 > scale * listed.radius).nonzero().view(-1)
    radius = listed.radius.index_put((short,), (dual + margin)[short] / scale)
    found, total = [], 0
    for i, j in metric.within(short, radius):
        found.append(_key(i, j, nodes))
        _check_size((total := total + len(i)) // 2, nodes, max_pairs)
    keys = torch.cat(found).unique()
    for known in listed.keys:
        keys = keys[known[torch.searchsorted(known, keys).clamp_max_(len(known) - 1)] != keys]
    if not len(keys):
        return listed._replace(radius=radius), True
    i, j = keys // nodes, keys % nodes
    z, old = metric.between(i, j), listed.pairs
    pairs = SparsePairs(nodes, torch.cat([old.i, i]), torch.cat([old.j, j]))
    longer = Candidates(pairs, torch.cat([listed.z, z]), radius, (*listed.keys, keys))
    return longer, not (dual[i] + dual[j] > scale * z).any()


def _key(i: Tensor, j: Tensor, nodes: int) -> Tensor:
    return torch.minimum(i, j) * nodes + torch.maximum(i, j)


def _check_size(pairs: int, nodes: int, max_pairs: float) -> None:
    if pairs > max_pairs:
        raise TooDenseError(
            f"this graph of {nodes:,} nodes has over {max_pairs:,.0f} candidate edges, more than "
            "fit in memory; ask for a lower degree or a smaller beta, and merge identical nodes"
        )
