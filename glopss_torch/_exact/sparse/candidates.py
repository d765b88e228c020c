"""The short list of pairs that may be edges.

Each node has a radius, such that every pair outside the list is at least radius_i + radius_j
apart. A pair is an edge only if its cost is below λ_i + λ_j. So if scale · radius ≥ λ at every
node, the optimum over the list is the optimum.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.checks import NodeError
from ..._signals.distances import NO_OVERLAP
from ..._signals.neighbours import Metric
from ..tensor.pairs import SparsePairs

_MARGIN = 0.15  # a raised radius exceeds λ by this much of the node's degree, as λ will move


class TooDenseError(MemoryError):
    """The graph has more candidate pairs than the sparse solver may hold."""


class Candidates(NamedTuple):
    pairs: SparsePairs
    z: Tensor  # their squared distances
    radius: Tensor  # of each node
    keys: tuple[Tensor, ...]  # i · nodes + j of the pairs that each search added, sorted
    floor: float  # a distance up to this is rounding noise, and counts as zero


def nearest_candidates(
    metric: Metric, count: int, floor: float, max_pairs: float
) -> tuple[Candidates, Tensor]:
    """Each node's `count` nearest, and their places in the list, `[nodes, count]`."""
    nodes = metric.nodes
    _check_size(nodes * count // 2, nodes, max_pairs)
    neighbours, bound = metric.nearest(count)
    node = torch.arange(nodes, device=bound.device)[:, None]
    keys, places = _key(node, neighbours, nodes).unique(return_inverse=True)
    radius = bound / 2 if count < nodes - 1 else bound + torch.inf
    return _listed(metric, keys, radius, floor), places


def allowed_candidates(metric: Metric, pairs: Tensor, floor: float) -> Candidates:
    """No other pair can be an edge, so the radii are infinite and nothing is searched."""
    radius = pairs.new_full((metric.nodes,), torch.inf, dtype=torch.float64)
    return _listed(metric, _key(pairs[0], pairs[1], metric.nodes), radius, floor)


def with_prior(
    listed: Candidates, metric: Metric, pairs: Tensor, factor: Tensor, add: bool
) -> Candidates:
    """A first list with the factors on its distances. To `add` the pairs keeps the radii true."""
    keys = listed.keys[0]
    prior_keys = _key(pairs[0], pairs[1], metric.nodes)
    if add:
        keys = torch.cat([keys, prior_keys]).unique()
        listed = _listed(metric, keys, listed.radius, listed.floor)
    place = torch.searchsorted(keys, prior_keys).clamp_max_(len(keys) - 1)
    found = keys[place] == prior_keys
    place = place[found]
    return listed._replace(z=listed.z.index_put((place,), listed.z[place] * factor[found]))


def ranked(listed: Candidates, count: int, largest: bool) -> Tensor:
    """The places of each node's `count` nearest in the list, `[nodes, count]`, or else −1."""
    pairs = listed.pairs
    by_distance = listed.z.repeat(2).argsort(descending=largest)
    node, order = torch.cat([pairs.i, pairs.j])[by_distance].sort(stable=True)
    rank = torch.arange(len(node), device=node.device) - torch.searchsorted(node, node)
    kept = rank < count
    places = by_distance[order[kept]] % len(pairs.i)
    return node.new_full((pairs.nodes, count), -1).index_put_((node[kept], rank[kept]), places)


def certified(
    listed: Candidates, metric: Metric, dual: Tensor, scale: float, max_pairs: float
) -> tuple[Candidates, bool]:
    """The list with every radius at λ or more, and whether `dual` is still optimal on it."""
    nodes = metric.nodes
    dual = dual * (1 + 1e-12)  # a tie that rounding hides still counts
    if not (dual > scale * listed.radius).any():
        return listed, True
    # Take along the nodes that are nearly short, which saves a round.
    margin = _MARGIN / dual
    short = (dual + margin / 4 > scale * listed.radius).nonzero().view(-1)
    radius = listed.radius.index_put((short,), (dual + margin)[short] / scale)
    found = [short[:0]]
    total = 0
    for i, j in metric.within(short, radius):
        found.append(_key(i, j, nodes))
        total += len(i)
        _check_size(total // 2, nodes, max_pairs)
    keys = torch.cat(found).unique()
    for known in listed.keys:
        keys = keys[known[torch.searchsorted(known, keys).clamp_max_(len(known) - 1)] != keys]
    if not len(keys):
        return listed._replace(radius=radius), True
    new = _listed(metric, keys, radius, listed.floor)
    i = torch.cat([listed.pairs.i, new.pairs.i])
    j = torch.cat([listed.pairs.j, new.pairs.j])
    longer = new._replace(
        pairs=SparsePairs(nodes, i, j),
        z=torch.cat([listed.z, new.z]),
        keys=(*listed.keys, keys),
    )
    return longer, not (new.pairs.spread(dual).view(-1) > scale * new.z).any()


def _listed(metric: Metric, keys: Tensor, radius: Tensor, floor: float) -> Candidates:
    i = keys // metric.nodes
    j = keys % metric.nodes
    z = metric.between(i, j)
    if z.isnan().any():
        raise NodeError(NO_OVERLAP, [int(ends[z.isnan()][0]) for ends in (i, j)])
    z = z.masked_fill_(z <= floor, 0.0)
    return Candidates(
        pairs=SparsePairs(metric.nodes, i, j), z=z, radius=radius, keys=(keys,), floor=floor
    )


def _key(i: Tensor, j: Tensor, nodes: int) -> Tensor:
    return torch.minimum(i, j) * nodes + torch.maximum(i, j)


def _check_size(pairs: int, nodes: int, max_pairs: float) -> None:
    if pairs > max_pairs:
        raise TooDenseError(
            f"this graph of {nodes:,} nodes has over {max_pairs:,.0f} candidate edges, more than "
            "fit in memory; ask for a lower degree or a smaller beta, and merge identical nodes"
        )
