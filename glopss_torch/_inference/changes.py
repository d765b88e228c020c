"""When did the graph of one long table change, and at which nodes?

A stretch of the table is cut into a few long blocks. For each split of those in two, each node's
neighbourhood on one side is compared with that on the other. Shuffles of the blocks say how much
they differ by chance. If a node stands out, the stretch is divided there, and each part is tested.
"""

import warnings
from dataclasses import dataclass, field, replace
from itertools import combinations, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .._core.checks import NodeError, as_tensor, check_count, check_positive
from .._core.precision import widest
from .._core.progress import progress_bar
from .._estimators.memory import block_lengths
from .._graph import Graph, with_names
from .._signals.named import split_names
from .._signals.prepare import prepare
from ..preprocessing import innovations, normal_scores
from .permutations import p_values
from .segments import correlations, graphs_of_correlations, likeness

if TYPE_CHECKING:
    import pandas

# Few, long blocks. Real signals drift more slowly than their autocorrelation shows, and only blocks
# that outlast the drift can be shuffled. More than this gain little power.
_MOST_BLOCKS = 24
_LEAST_BLOCKS = 12
_LEAST_SIDE = 2  # blocks on either side of a split
_LEAST_BLOCK_LENGTH = 2
_MIDDLE_STEP = 3  # blocks between the ends that are tried for a change that later goes back
_MIDDLE_HANDICAP = 0.5  # deviations; such splits are many, and would drown the plain ones
_ORDERS_AT_ONCE = 50
_RIDGE = 0.1  # of the regressions that place a change exactly


@dataclass(frozen=True)
class Change:
    """One change of a table's graph.

    Attributes:
        position: The first observation after it, counted from 0.
        p_value: Corrected for trying every node and every time of the stretch that it was found in.
        nodes: Those whose neighbours changed, the most changed first: their indices or names.
        date: That of the `position`, if the table has dates.
        before, after: The graphs from the previous change up to this, and from this to the next.
    """

    position: int
    p_value: float
    nodes: list[Any]
    date: Any = None
    before: Graph | None = field(default=None, repr=False, compare=False)
    after: Graph | None = field(default=None, repr=False, compare=False)


class Evidence(NamedTuple):
    """Of one stretch that was tested."""

    positions: list[int]
    scores: list[float]  # of the node that changes most at each, in deviations above chance
    threshold: float  # that a score must pass


class Changes(list[Change]):
    """The list that `find_changes` returns, in time order.

    Attributes:
        evidence: For the whole table and then each stretch that had a change: `positions`, the
            `scores` there, and the `threshold`.
        length: The observations of the table.
        dates: One for each observation, or None.
        graph: That of the whole table.
    """

    evidence: list[Evidence]
    length: int
    dates: list[Any] | None
    graph: Graph

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each change."""
        import pandas

        columns = ["position", *(["date"] if self.dates else []), "p_value", "nodes"]
        return pandas.DataFrame(
            [[getattr(change, name) for name in columns] for change in self], columns=columns
        )


class _Plan(NamedTuple):
    level: float
    permutations: int
    block_length: int | None
    generator: torch.Generator
    bar: Any


def find_changes(
    x: Any,
    *,
    level: float = 0.05,
    permutations: int = 999,
    block_length: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Changes:
    """Find the times at which some nodes of one long table got other neighbours.

    It looks at correlations within blocks, so a change of level or of units alone is no
    change. A change within about a twelfth of a stretch from its end is not found.

    Args:
        x: `[nodes, observations]` in time order, or a DataFrame, or a `Table`. Gaps are fine.
        level: The chance of any false alarm in a table whose graph never changes.
        permutations: Shuffles of the blocks, for each stretch.
        block_length: The fewest observations that are shuffled as a unit. A stretch has 12 to 24
            blocks, and None chooses by the signals' memory.
        seed: Decides the shuffles. The global generator is left alone.
        progress: Show a bar once the work has taken a few seconds.

    Example:
        >>> x = torch.randn(9, 1200, generator=torch.Generator().manual_seed(0))
        >>> x = x[:8] + x[1:]  # a chain
        >>> x[[1, 6], 700:] = x[[6, 1], 700:]
        >>> [abs(change.position - 700) < 10 for change in find_changes(x)]
        [True]
    """
    _check_options(level, permutations, block_length, seed)
    dates = _dates(x)
    x, names = split_names(x)
    levels = _levels(as_tensor("x", x), names, block_length)
    news = normal_scores(innovations(levels))
    generator = torch.Generator().manual_seed(seed)
    found: list[Change] = []
    changes = Changes()
    changes.evidence = []
    with torch.no_grad(), progress_bar(0, "permutations", progress) as bar:
        plan = _Plan(level, permutations, block_length, generator, bar)
        stretches = [range(news.shape[1])]
        while stretches:
            stretch = stretches.pop(0)
            evidence, change = _test(levels, news, stretch, plan)
            if change is not None or not changes.evidence:
                changes.evidence.append(evidence)
            if change is not None:
                found.append(change)
                parts = range(stretch.start, change.position), range(change.position, stretch.stop)
                stretches += [part for part in parts if len(part) >= _least_length(block_length)]
        changes += _described(sorted(found, key=lambda change: change.position), news, names, dates)
        changes.graph = _graph(news, names)
    changes.length = news.shape[1]
    changes.dates = dates
    return changes


def _check_options(level: float, permutations: int, block_length: int | None, seed: int) -> None:
    check_positive("level", level)
    if level >= 1:
        raise ValueError(f"level={level!r} is out of range; pass a chance under 1, such as 0.05")
    check_count("permutations", permutations)
    check_count("seed", seed, 0)
    if block_length is not None:
        check_count("block_length", block_length)
    if 1 / (permutations + 1) > level:
        warnings.warn(
            f"{permutations} permutations are too few for any p-value to reach {level}",
            stacklevel=3,
        )


def _dates(x: Any) -> list[Any] | None:
    """A `Table`'s, or a DataFrame's index unless that is plain numbers."""
    if hasattr(x, "iloc"):
        return None if x.index.dtype.kind in "iuf" else list(x.index)
    return getattr(x, "times", None)


def _least_length(block_length: int | None) -> int:
    return _LEAST_BLOCKS * (block_length or _LEAST_BLOCK_LENGTH)


def _levels(x: Tensor, names: list[Any] | None, block_length: int | None) -> Tensor:
    """The checked table, as normal scores."""
    if x.ndim != 2 or len(x) < 3 or x.shape[1] < _least_length(block_length):
        raise ValueError(
            f"x has shape {tuple(x.shape)}; pass one table of three nodes or more, "
            f"with at least {_least_length(block_length)} observations"
        )
    try:
        prepare(x, None, standardize=False, nan_policy="omit")
    except NodeError as error:
        raise ValueError(error.named(names or range(len(x)))) from None
    return normal_scores(x.to(widest(x.device)))


def _test(
    levels: Tensor, news: Tensor, stretch: range, plan: _Plan
) -> tuple[Evidence, Change | None]:
    """The evidence within a stretch, and its clearest change if that is significant."""
    x = news[:, stretch.start : stretch.stop]
    count = _num_blocks(x, plan.block_length)
    cuts = [len(stretch) * block // count for block in range(count + 1)]
    splits = _splits(count)
    lengths = [end - start for start, end in pairwise(cuts)]
    level_blocks = levels[:, stretch.start : stretch.stop].split(lengths, 1)
    alike = likeness(list(level_blocks)) + likeness(list(x.split(lengths, 1)))
    distances = _distances(_without_nearby(alike), splits, plan)
    scores = (distances - distances.mean((0, 1))) / distances.std((0, 1)).clamp_min(1e-12)
    scores -= scores.new_tensor([[_MIDDLE_HANDICAP * (split.stop < count)] for split in splits])
    largest = scores.amax((1, 2))  # of each permutation
    observed = scores[0]  # [splits, nodes]
    plain = [place for place, split in enumerate(splits) if split.stop == count]
    evidence = Evidence(
        positions=[stretch.start + cuts[splits[place].start] for place in plain],
        scores=observed[plain].amax(1).tolist(),
        threshold=float(largest.quantile(1 - plan.level, interpolation="higher")),
    )
    p_of_nodes = p_values(observed, largest)
    if p_of_nodes.min() > plan.level:
        return evidence, None
    best = int(observed.amax(1).argmax())
    nodes = (p_of_nodes[best] <= plan.level).nonzero().view(-1)
    split = splits[best]
    position = _exact_position(x[:, : cuts[split.stop]], cuts[split.start], nodes)
    nodes = _most_changed_first(nodes, x[:, :position], x[:, position : cuts[split.stop]])
    return evidence, Change(stretch.start + position, float(p_of_nodes.min()), nodes.tolist())


def _most_changed_first(nodes: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """By how far their correlations moved. The test's scores level off, and cannot rank them."""
    moved = (correlations(after) - correlations(before)).norm(dim=1)
    return nodes[moved[nodes].argsort(descending=True)]


def _num_blocks(x: Tensor, block_length: int | None) -> int:
    shortest = block_length or max(4 * int(block_lengths(x)) - 2, _LEAST_BLOCK_LENGTH)
    return min(max(x.shape[1] // shortest, _LEAST_BLOCKS), _MOST_BLOCKS)


def _splits(count: int) -> list[range]:
    """The blocks on one side of each split: all from some block on, or some in the middle."""
    onward = [range(start, count) for start in range(_LEAST_SIDE, count - _LEAST_SIDE + 1)]
    ends = range(_MIDDLE_STEP, count - _LEAST_SIDE + 1, _MIDDLE_STEP)
    return onward + [range(start, end) for start, end in combinations(ends, 2)]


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


def _distances(alike: Tensor, splits: list[range], plan: _Plan) -> Tensor:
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


def _exact_position(x: Tensor, rough: int, nodes: Tensor) -> int:
    """The observation up to which the nodes follow the others as before the `rough` one."""
    margin = max(2, x.shape[1] // (2 * _MOST_BLOCKS))
    position = rough
    for _ in range(2):  # the second time, each side is fitted on its own observations alone
        before = _surprise(x, slice(0, position), nodes)
        after = _surprise(x, slice(position, None), nodes)
        gain = (after - before).cpu().cumsum(0)  # CUDA's is not deterministic
        position = margin + int(gain[margin - 1 : len(gain) - margin].argmax())
    return position


def _surprise(x: Tensor, fitted_on: slice, nodes: Tensor) -> Tensor:
    """For each observation, −log of the nodes' likelihood given the others, but for a constant.

    Its tails are those of Student's t, so that no spike decides a position.
    """
    part = x[:, fitted_on]
    centred = (x - part.nanmean(1, keepdim=True).nan_to_num()).nan_to_num()
    covariance = centred[:, fitted_on] @ centred[:, fitted_on].T / part.shape[1]
    ridge = _RIDGE * covariance.diagonal().mean() + len(x) / part.shape[1] + 1e-9
    precision = torch.linalg.inv(
        covariance + ridge * torch.eye(len(x), dtype=x.dtype, device=x.device)
    )
    residuals = precision[nodes] @ centred / precision[nodes, nodes][:, None]
    variances = residuals[:, fitted_on].square().mean(1, keepdim=True) + 1e-6
    surprise = variances.log() / 2 + 3 * (residuals.square() / (4 * variances)).log1p()
    return surprise.where(~x[nodes].isnan(), 0.0).sum(0)


def _described(
    found: list[Change], news: Tensor, names: list[Any] | None, dates: list[Any] | None
) -> list[Change]:
    """With names, dates and graphs. Each is placed again, now that its neighbours are known."""
    cuts = [0, *(change.position for change in found), news.shape[1]]
    for place, change in enumerate(found, 1):
        start = cuts[place - 1]
        between = news[:, start : cuts[place + 1]]
        nodes = torch.tensor(change.nodes, device=news.device)
        cuts[place] = start + _exact_position(between, cuts[place] - start, nodes)
    graphs = [_graph(news[:, start:end], names) for start, end in pairwise(cuts)]
    return [
        replace(
            change,
            position=position,
            nodes=change.nodes if names is None else [names[node] for node in change.nodes],
            date=dates[position] if dates else None,
            before=before,
            after=after,
        )
        for change, position, (before, after) in zip(
            found, cuts[1:], pairwise(graphs), strict=False
        )
    ]


def _graph(news: Tensor, names: list[Any] | None) -> Graph:
    graph = graphs_of_correlations(correlations(news))
    return graph if names is None else with_names(graph, names)
