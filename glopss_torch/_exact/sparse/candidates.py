"""The short list of pairs that may be edges.

Each node has a radius, such that every pair outside the list is at least radius_i + radius_j
apart. A pair is an edge only if its cost is below λ_i + λ_j. So if scale · radius ≥ λ at every
node, the optimum over the list is the optimum.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.checks import NodeError
from ..._signals.distances import NO_OVERLAP
from ..._signals.neighbours import COARSE, Metric
from ..tensor.pairs import SparsePairs

_MARGIN = 1.0  # a raised radius exceeds λ by this much of the node's mean weight, as λ will move
_PROBED_ROWS = 64


class TooDenseError(MemoryError):
    """The graph has more candidate pairs than the sparse solver may hold."""


class Candidates(NamedTuple):
    pairs: SparsePairs
    z: Tensor  # their squared distances
    radius: Tensor  # of each node
    keys: tuple[Tensor, ...]  # i · nodes + j of the pairs that each search added, sorted
    floor: float  # a distance up to this is rounding noise, and counts as zero


class Radii(NamedTuple):
    radius: Tensor  # of each node
    raised: Tensor  # the nodes for which that is more than the list's


def nearest_candidates(metric: Metric, count: int, floor: float, max_pairs: float) -> Candidates:
    """Each node's `count` nearest."""
    nodes = metric.nodes
    _check_size(nodes * count // 2, nodes, max_pairs)
    neighbours, bound = metric.nearest(count)
    node = torch.arange(nodes, device=bound.device)[:, None]
    radius = bound / 2 if count < nodes - 1 else bound + torch.inf
    return _listed(metric, _distinct(_key(node, neighbours, nodes)), radius, floor)


def given_candidates(nodes: int, pairs: Tensor, z: Tensor) -> Candidates:
    """Pairs that come with their distances. No other can be an edge, so the radii are infinite."""
    radius = z.new_full((nodes,), torch.inf)
    return Candidates(pairs=SparsePairs(nodes, *pairs), z=z, radius=radius, keys=(), floor=0.0)


def allowed_candidates(metric: Metric, pairs: Tensor, floor: float) -> Candidates:
    """As `given_candidates`, with the metric's distances."""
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


def ranked(listed: Candidates, count: int, largest: bool, compiled: bool) -> Tensor:
    """The places of each node's `count` nearest in the list, `[nodes, count]`, or else −1."""
    pairs = listed.pairs
    if compiled:
        from ..numba.products import smallest_listed

        values = -listed.z if largest else listed.z
        return smallest_listed(pairs.i, pairs.j, values, pairs.nodes, count)
    by_distance = listed.z.repeat(2).argsort(descending=largest)
    node, order = torch.cat([pairs.i, pairs.j])[by_distance].sort(stable=True)
    rank = torch.arange(len(node), device=node.device) - torch.searchsorted(node, node)
    kept = rank < count
    places = by_distance[order[kept]] % len(pairs.i)
    return node.new_full((pairs.nodes, count), -1).index_put_((node[kept], rank[kept]), places)


def unsure_radii(listed: Candidates, last: Tensor) -> Radii | None:
    """Radii that reach each node's `last` neighbour, if rounding may have hidden nearer ones.

    That takes a cluster so tight that even products in float64 cannot tell its points apart.
    """
    is_unsure = (last > 0) & (last * (1 - COARSE) > 2 * listed.radius)
    if not is_unsure.any():
        return None
    return Radii(last.where(is_unsure, listed.radius), is_unsure.nonzero().view(-1))


def wanted_radii(listed: Candidates, dual: Tensor, weight: Tensor, scale: float) -> Radii | None:
    """Radii past λ, from each node's usual `weight`. None if the list's own are at λ or more."""
    dual = dual * (1 + 1e-12)  # a tie that rounding hides still counts
    if not (dual > scale * listed.radius).any():
        return None
    # Take along the nodes that are nearly short, which saves a round.
    margin = (_MARGIN * weight).minimum(dual)
    short = (dual + margin / 4 > scale * listed.radius).nonzero().view(-1)
    return Radii(listed.radius.index_put((short,), (dual + margin)[short] / scale), short)


def would_swell(listed: Candidates, metric: Metric, wanted: Radii) -> bool:
    """Whether those radii would bring far more pairs than the list has, by a sample of nodes.

    Where all the nearest neighbours are a few hubs, the others' λ is too large to search by.
    """
    if not metric.may_have_hubs or len(wanted.raised) < 8 * _PROBED_ROWS:
        return False
    sample = wanted.raised[:: len(wanted.raised) // _PROBED_ROWS]
    ends = sum(len(i) for i, _ in metric.within(sample, wanted.radius))
    return ends / len(sample) * len(wanted.raised) > 3 * len(listed.z)


def with_likeliest(listed: Candidates, metric: Metric, dual: Tensor, count: int) -> Candidates:
    """The list with each node's `count` pairs of the least z_ij − `dual`_j, where hubs are few."""
    neighbours, bound = metric.nearest_beyond(count, dual)
    node = torch.arange(metric.nodes, device=bound.device)[:, None]
    return _extended(listed, metric, _key(node, neighbours, metric.nodes), dual + bound / 2)


def with_all_within(
    listed: Candidates, metric: Metric, wanted: Radii, max_pairs: float
) -> Candidates:
    """The list for those radii."""
    found = [wanted.raised[:0]]
    total = 0
    for i, j in metric.within(wanted.raised, wanted.radius):
        found.append(_key(i, j, metric.nodes))
        total += len(i)
        _check_size(total // 2, metric.nodes, max_pairs)
    return _extended(listed, metric, torch.cat(found), wanted.radius)


def gains_an_edge(listed: Candidates, known: int, dual: Tensor, scale: float) -> bool:
    """Whether a pair after the first `known` costs less than its two λ."""
    total = dual[listed.pairs.i[known:]] + dual[listed.pairs.j[known:]]
    return bool((total * (1 + 1e-12) > scale * listed.z[known:]).any())


def _extended(listed: Candidates, metric: Metric, keys: Tensor, radius: Tensor) -> Candidates:
    """With those of the keys that are new at its end, and with those radii."""
    keys = _distinct(keys)
    for known in listed.keys:
        keys = keys[known[torch.searchsorted(known, keys).clamp_max_(len(known) - 1)] != keys]
    if not len(keys):
        return listed._replace(radius=radius)
    new = _listed(metric, keys, radius, listed.floor)
    i = torch.cat([listed.pairs.i, new.pairs.i])
    j = torch.cat([listed.pairs.j, new.pairs.j])
    return new._replace(
        pairs=SparsePairs(metric.nodes, i, j),
        z=torch.cat([listed.z, new.z]),
        keys=(*listed.keys, keys),
    )


def _distinct(keys: Tensor) -> Tensor:
    """Sorted. NumPy sorts in vectors, several times as fast as torch does on a CPU."""
    if not keys.is_cpu:
        return keys.unique()
    return torch.from_numpy(np.sort(keys.numpy(), axis=None)).unique_consecutive()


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
