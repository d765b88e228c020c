"""From a batch as the caller has it to graphs that stand one after another, without padding."""

import math
import warnings
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from .known import NamedPairs, ends_of, named_pairs, renumbered
from .problem import LEFT_OUT_NODES, Inputs, RaggedBatch, Settings


class LinedUp(NamedTuple):
    batch: RaggedBatch
    members: Tensor | None  # the caller's row of each of its nodes; None if none has moved
    owner: Tensor  # the graph of each of the caller's rows; as in `Edges`, it may be left out


def line_up(inputs: Inputs, settings: Settings) -> LinedUp:
    """Leave out the padding and the nodes that can have no edge, and sort the rest by graph."""
    *shape, nodes, _ = inputs.x.shape
    rows = inputs.x.flatten(0, -2) if shape else inputs.x
    has_pairs = inputs.prior is not None or inputs.allowed is not None
    is_regular = inputs.mask is None and inputs.batch is None
    if is_regular and not has_pairs and settings.metric == "euclidean":
        graphs = math.prod(shape)
        batch = RaggedBatch(
            x=rows,
            starts=[graph * nodes for graph in range(graphs + 1)],
            settings=settings,
            log_factor=_for_each(inputs.log_factor, graphs),
        )
        owner = _regular_owners(inputs.x) if settings.differentiable else LEFT_OUT_NODES
        return LinedUp(batch=batch, members=None, owner=owner)

    owner, graphs = _owners(inputs)
    is_kept = None if inputs.mask is None else inputs.mask.flatten()
    if settings.metric == "cosine":
        is_kept = rows.nan_to_num().any(-1)  # padding is zero too
    allowed = None
    if inputs.allowed is not None and inputs.distances is not None:
        return _with_distances(inputs, settings, owner, graphs)
    if inputs.allowed is not None:
        allowed = ends_of(_named("allowed", inputs.allowed, inputs, owner, graphs).keys, len(rows))
        is_kept = _has_allowed_pair(allowed, is_kept, owner)
    members, starts = _by_graph(owner, graphs, is_kept)
    has_moved = is_kept is not None or inputs.batch is not None
    batch = RaggedBatch(
        x=rows.index_select(0, members) if has_moved else rows,
        starts=starts,
        settings=settings,
        log_factor=_for_each(inputs.log_factor, graphs),
        columns=members % max(nodes, 1) if settings.precomputed else None,
        allowed=None if allowed is None else renumbered(allowed, members, len(rows)).pairs,
    )
    if inputs.prior is not None and inputs.prior_factor is not None:
        named = _named("prior", inputs.prior, inputs, owner, graphs)
        prior = renumbered(ends_of(named.keys, len(rows)), members, len(rows))
        factor = named.mean(inputs.prior_factor)[prior.kept]
        batch = batch._replace(prior=prior.pairs, prior_factor=factor)
    return LinedUp(batch=batch, members=members, owner=owner)


def _by_graph(owner: Tensor, graphs: int, is_kept: Tensor | None) -> tuple[Tensor, list[int]]:
    """The kept rows in the order of their graphs, and where each graph starts among them."""
    members = owner.argsort(stable=True)
    if is_kept is not None:
        members = members[is_kept[members]]
    sizes = owner.new_zeros(graphs).index_add_(0, owner[members], torch.ones_like(members))
    return members, list(accumulate(sizes.tolist(), initial=0))


def _with_distances(inputs: Inputs, settings: Settings, owner: Tensor, graphs: int) -> LinedUp:
    """For pairs that come with their distances. A long list is not copied if no node moves."""
    pairs = inputs.allowed
    distances = inputs.distances
    assert pairs is not None
    assert distances is not None
    has_pair = torch.zeros_like(owner, dtype=torch.bool).index_fill_(0, pairs.flatten(), True)
    members, starts = _by_graph(owner, graphs, has_pair)
    if not torch.equal(members, torch.arange(len(owner), device=owner.device)):
        pairs, kept = renumbered(pairs, members, len(owner))
        distances = distances[kept]
    batch = RaggedBatch(
        x=distances.new_zeros(len(members), 1),
        starts=starts,
        settings=settings,
        log_factor=_for_each(inputs.log_factor, graphs),
        allowed=pairs,
        distances=distances,
    )
    return LinedUp(batch=batch, members=members, owner=owner)


def _owners(inputs: Inputs) -> tuple[Tensor, int]:
    """Each row's graph, and the number of graphs."""
    if inputs.batch is not None:
        labels, owner = inputs.batch.unique(return_inverse=True)
        return owner, len(labels)
    return _regular_owners(inputs.x), math.prod(inputs.x.shape[:-2])


def _regular_owners(x: Tensor) -> Tensor:
    """Each row's graph, for `x` of `[..., nodes, features]`."""
    *shape, nodes, _ = x.shape
    graphs = math.prod(shape)
    if graphs == 1:
        return torch.zeros(nodes, dtype=torch.long, device=x.device)
    return torch.arange(graphs, device=x.device).repeat_interleave(nodes)


def _for_each(log_factor: Tensor | None, graphs: int) -> Tensor | None:
    return None if log_factor is None else log_factor.expand(graphs)


def _named(name: str, index: Tensor, inputs: Inputs, owner: Tensor, graphs: int) -> NamedPairs:
    """The user's pairs, with a warning if they seem to be meant for every graph of a batch."""
    named = named_pairs(name, index, inputs.mask, owner)
    if graphs > 1 and len(named.keys) and not owner[named.keys // len(owner)].any():
        warnings.warn(
            f"{name} names nodes of the first graph only, so the other {graphs - 1} get no such "
            "pairs: nodes are numbered through the whole batch. For one set of pairs in every "
            "graph, pass Graph(adjacency.expand(graphs, nodes, nodes))",
            stacklevel=2,
        )
    return named


def _has_allowed_pair(allowed: Tensor, is_kept: Tensor | None, owner: Tensor) -> Tensor:
    is_usable = allowed[0] != allowed[1]
    if is_kept is not None:
        is_usable &= is_kept[allowed].all(0)
    ends = allowed[:, is_usable].flatten()
    return torch.zeros_like(owner, dtype=torch.bool).index_fill_(0, ends, True)
