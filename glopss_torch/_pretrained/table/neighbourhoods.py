"""A table of thousands of nodes, as overlapping neighbourhoods that the network can take.

A quick screen measures every pair. A node whose best partner does not stand out among all the pairs
searched is left alone. Every other node is the centre of one neighbourhood, which holds its closest
partners too, and a pair's beliefs are their mean over the neighbourhoods of its two nodes.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.progress import progress_bar
from ...preprocessing import innovations, normal_scores
from ..general.inputs import unit_rows
from .beliefs import Beliefs, standardized
from .inputs import MAX_LAG, has_time_order

_SIZE = 140  # nodes of a neighbourhood, which is near the most that training showed the network
_PARTNERS = 10  # of each centre that its neighbourhood must hold
_BY_CHANCE = 0.3  # the pairs of a table of noise that are expected to pass the screen
_ORDER_PROBE = 300  # nodes that are tested for time order at once


class Neighbourhood(NamedTuple):
    nodes: list[int]  # the centres first
    num_centres: int


def by_neighbourhoods(
    x: Tensor,
    learn: Callable[[Tensor], Beliefs],
    dtype: torch.dtype,
    whole_up_to: int,
    progress: bool,
) -> Beliefs:
    """The beliefs, `[1, nodes, nodes]`, of one table, `[nodes, observations]`.

    `learn` gives those of some of its rows. It gets all that matter at once if they are no more
    than `whole_up_to`.
    """
    nodes = standardized(x).nan_to_num().any(-1).nonzero().view(-1)
    parts = [Neighbourhood(list(range(len(nodes))), len(nodes))]
    if len(nodes) > whole_up_to:
        evidence, least = _screen(x[nodes])
        stands_out = evidence.amax(1) > least
        nodes = nodes[stands_out]
        evidence = evidence[stands_out][:, stands_out]
        parts = [Neighbourhood(list(range(len(nodes))), len(nodes))]
        if len(nodes) > whole_up_to:
            parts = list(_cover(evidence.cpu(), least))
    if len(nodes) < 2:
        parts = []

    # Sums of the probabilities, less one half for those whose default is a half.
    edge, direction, positive, count = x.new_zeros(4, len(x), len(x), dtype=dtype)
    with progress_bar(len(parts), "neighbourhoods", progress) as bar:
        for part in parts:
            members = nodes[part.nodes]
            beliefs = learn(x[members])
            centres = slice(part.num_centres)
            entries = members[centres, None], members
            edge[entries] += beliefs.edge[0, centres]
            direction[entries] += beliefs.direction[0, centres] - 0.5
            positive[entries] += beliefs.positive[0, centres] - 0.5
            count[entries] += 1
            bar.update()
    count = (count + count.T).clamp_min_(1)
    return Beliefs(
        edge=((edge + edge.T) / count)[None],
        direction=(0.5 + (direction - direction.T) / count)[None],
        positive=(0.5 + (positive + positive.T) / count)[None],
    )


def _screen(x: Tensor) -> tuple[Tensor, float]:
    """Each pair's strongest correlation at any lag, in standard errors, and the bar to clear.

    The bar rises with the number of pairs and lags, so that chance passes about as rarely in a
    table of any size.
    """
    scores = normal_scores(x)
    probes = unit_rows(scores).split(_ORDER_PROBE)
    is_ordered = any(bool(has_time_order(probe[None])) for probe in probes)
    if is_ordered:
        scores = normal_scores(innovations(scores))
    unit = unit_rows(scores)
    length = unit.shape[-1]
    evidence = unit @ unit.T
    evidence.abs_()
    lags = range(1, MAX_LAG + 1) if is_ordered else range(0)
    for lag in lags:
        torch.maximum(evidence, (unit[:, :-lag] @ unit[:, lag:].T).abs_(), out=evidence)
    evidence = evidence.maximum(evidence.T).fill_diagonal_(0)
    if is_ordered:  # what memory is left widens a correlation; this is Bartlett's formula
        power = torch.fft.fft(unit).abs().square() / length
        smooth = torch.nn.functional.avg_pool1d(power, max(1, length // 32))
        evidence /= (smooth @ smooth.T * (length**2 / smooth.shape[1])).clamp_min_(1).sqrt_()
    tests = len(x) * (len(x) - 1) / 2 * (1 + 2 * len(lags))
    least = -float(torch.special.ndtri(unit.new_tensor(_BY_CHANCE / tests / 2)))
    return evidence.clamp_max_(1 - 1e-9).atanh_().mul_(math.sqrt(max(length - 3, 1))), least


def _cover(evidence: Tensor, least: float) -> Iterator[Neighbourhood]:
    """Grow each neighbourhood from the best-linked node that is not yet a centre.

    No choice depends on the order of the nodes, but for exact ties.
    """
    strengths, closest = evidence.topk(_PARTNERS)
    needs = [
        [node, *partners[row > least].tolist()]
        for node, (row, partners) in enumerate(zip(strengths, closest, strict=True))
    ]
    priority = strengths.sum(1)
    is_waiting = torch.ones_like(priority, dtype=torch.bool)
    while is_waiting.any():
        centres: list[int] = []
        members: dict[int, None] = {}
        pull = 1e-9 * priority  # towards the centres so far
        while is_waiting.any():
            node = int(pull.where(is_waiting, -1.0).argmax())
            grown = members | dict.fromkeys(needs[node])
            if len(grown) > _SIZE:
                break
            members = grown
            centres.append(node)
            is_waiting[node] = False
            pull = pull + (evidence[node] - least).relu()
        others = [node for node in members if node not in centres]
        yield Neighbourhood(nodes=centres + others, num_centres=len(centres))
