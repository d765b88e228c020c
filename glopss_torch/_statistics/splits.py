"""The permutation test for a change within one stretch of a table.

The stretch is cut into a few long blocks. For each split of those in two, each node's neighbourhood
on one side is compared with that on the other. Shuffles of the blocks say how much they differ by
chance. An edge has two ends, so a split is scored by the two nodes that differ most.
"""

from itertools import combinations, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._estimator.memory import block_lengths
from .permutations import p_values
from .segments import likeness

# Few, long blocks. Real signals drift more slowly than their autocorrelation shows, and only blocks
# that outlast the drift can be shuffled. More than this gain little power.
_MOST_BLOCKS = 24
_LEAST_BLOCKS = 12
_LEAST_SIDE = 2  # blocks on either side of a split
_LEAST_BLOCK_LENGTH = 2
_MIDDLE_STEP = 3  # blocks between the ends that are tried for a change that later goes back
_MIDDLE_HANDICAP = 0.5  # deviations; such splits are many, and would drown the plain ones
_ORDERS_AT_ONCE = 50


class Plan(NamedTuple):
    level: float
    permutations: int
    block_length: int | None
    generator: torch.Generator
    bar: Any


class Evidence(NamedTuple):
    """Of one stretch that was tested."""

    positions: list[int]
    scores: list[float]  # of the two nodes that change most at each, in deviations above chance
    threshold: float  # that a score must pass


class Split(NamedTuple):
    """The clearest split of a stretch."""

    inside: range  # the observations on its later or inner side, counted within the stretch
    p_value: float
    nodes: Tensor  # the two that differ most, and any other that is significant alone


def least_length(block_length: int | None) -> int:
    """The fewest observations that a stretch needs."""
    return _LEAST_BLOCKS * (block_length or _LEAST_BLOCK_LENGTH)


def clearest_split(levels: Tensor, news: Tensor, start: int, plan: Plan) -> tuple[Split, Evidence]:
    """Test a stretch of signals and of their innovations, each `[nodes, observations]`.

    `start` is the stretch's place in the whole table, from which the evidence counts.
    """
    count = _num_blocks(news, plan.block_length)
    cuts = [news.shape[1] * block // count for block in range(count + 1)]
    lengths = [end - first for first, end in pairwise(cuts)]
    splits = _splits(count)
    of_nodes = _scores(likeness(levels, lengths) + likeness(news, lengths), splits, plan)
    of_splits = of_nodes.topk(2).values.mean(-1)  # [orders, splits]
    observed = of_splits[0]
    by_chance = of_splits.amax(1)

    best = int(observed.argmax())
    split = Split(
        inside=range(cuts[splits[best].start], cuts[splits[best].stop]),
        p_value=float(p_values(observed, by_chance)[best]),
        nodes=_changed_nodes(of_nodes[0, best], of_nodes.amax((1, 2)), plan.level),
    )
    plain = [place for place, blocks in enumerate(splits) if blocks.stop == count]
    evidence = Evidence(
        positions=[start + cuts[splits[place].start] for place in plain],
        scores=observed[plain].tolist(),
        threshold=float(by_chance.quantile(1 - plan.level, interpolation="higher")),
    )
    return split, evidence


def _changed_nodes(scores: Tensor, by_chance: Tensor, level: float) -> Tensor:
    is_of_best_two = scores >= scores.topk(2).values[-1]
    return (is_of_best_two | (p_values(scores, by_chance) <= level)).nonzero().view(-1)


def _num_blocks(x: Tensor, block_length: int | None) -> int:
    shortest = block_length or max(4 * int(block_lengths(x)) - 2, _LEAST_BLOCK_LENGTH)
    return min(max(x.shape[1] // shortest, _LEAST_BLOCKS), _MOST_BLOCKS)


def _splits(count: int) -> list[range]:
    """The blocks on one side of each split: all from some block on, or some in the middle."""
    onward = [range(start, count) for start in range(_LEAST_SIDE, count - _LEAST_SIDE + 1)]
    ends = range(_MIDDLE_STEP, count - _LEAST_SIDE + 1, _MIDDLE_STEP)
    return onward + [range(start, end) for start, end in combinations(ends, 2)]


def _scores(alike: Tensor, splits: list[range], plan: Plan) -> Tensor:
    """`[orders, splits, nodes]`: the distances, in deviations above each node's usual one."""
    distances = _distances(_without_nearby(alike), splits, plan)
    scores = (distances - distances.mean((0, 1))) / distances.std((0, 1)).clamp_min(1e-12)
    is_middle = scores.new_tensor([[split.stop < alike.shape[-1]] for split in splits])
    return scores - _MIDDLE_HANDICAP * is_middle


def _without_nearby(alike: Tensor) -> Tensor:
    """With each block's likeness to itself, and to the next, at the mean of its kind.

    One odd block is no change. And a burst that straddles a cut makes two neighbours alike, which
    no shuffle would repeat, so it would raise a false alarm.
    """
    places = torch.arange(alike.shape[-1], device=alike.device)
    apart = (places[:, None] - places).abs()

    def mean_over(pairs: Tensor) -> Tensor:
        return (alike * pairs).sum((1, 2), keepdim=True) / pairs.sum()

    return alike.where(apart > 1, mean_over(apart > 1)).where(apart > 0, mean_over(apart == 0))


def _distances(alike: Tensor, splits: list[range], plan: Plan) -> Tensor:
    """How far each node's mean neighbourhood on one side is from the other's.

    The result is `[orders, splits, nodes]`, and the first order of the blocks is the true one.
    """
    count = alike.shape[-1]
    is_inside = alike.new_tensor([[block in split for block in range(count)] for split in splits])
    contrasts = torch.nn.functional.normalize(is_inside - is_inside.mean(1, keepdim=True))
    keys = torch.rand(plan.permutations + 1, count, generator=plan.generator, device="cpu")
    orders = keys.argsort()
    orders[0] = torch.arange(count, device="cpu")
    plan.bar.total += len(orders)
    squared = []
    for chunk in orders.to(alike.device).split(_ORDERS_AT_ONCE):
        shuffled = contrasts[:, chunk].transpose(0, 1)
        outer = shuffled[..., :, None] * shuffled[..., None, :]
        squared.append(outer.flatten(-2) @ alike.flatten(-2).T)
        plan.bar.update(len(chunk))
    # The cube root makes a sum of squares nearly normal, so that no node's tail decides the test.
    return torch.cat(squared).clamp_min(0) ** (1 / 3)
