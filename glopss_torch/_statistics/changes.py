"""When did the graph of one long table change, and at which nodes?

The whole table is tested first. If it has a change, it is divided there, and each part is tested.
"""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._core.checks import NodeError, as_tensor, check_count, check_positive
from .._core.precision import widest
from .._core.progress import progress_bar
from .._graph import Graph, with_names
from .._signals.named import in_time_order, split_names
from .._signals.prepare import prepare
from ..preprocessing import innovations, normal_scores
from .positions import exact_position, most_changed_first
from .segments import correlations, graphs_of_correlations, with_even_gaps
from .splits import Evidence, Plan, Split, clearest_split, least_length

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True)
class Change:
    """One change of a table's graph.

    Attributes:
        position: The first observation after it, counted from 0.
        p_value: Corrected for trying every node and every time of the stretch that it was found in.
        nodes: Two or more whose neighbours changed, the most changed first: indices or names.
        date: That of the `position`, if the table has dates.
        before, after: The graphs from the previous change up to this, and from this to the next.
    """

    position: int
    p_value: float
    nodes: list[Any]
    date: Any = None
    before: Graph | None = field(default=None, repr=False, compare=False)
    after: Graph | None = field(default=None, repr=False, compare=False)


class Changes(list[Change]):
    """The list that `find_changes` returns, in time order.

    Attributes:
        evidence: For the whole table and then each stretch that had a change: `positions`, the
            `scores` there, and the `threshold`.
        length: The observations of the table.
        dates: One for each observation, or None.
        graph: That of the whole table.
    """

    def __init__(
        self,
        changes: Iterable[Change],
        *,
        evidence: list[Evidence],
        length: int,
        dates: list[Any] | None,
        graph: Graph,
    ) -> None:
        super().__init__(changes)
        self.evidence = evidence
        self.length = length
        self.dates = dates
        self.graph = graph

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each change."""
        import pandas

        columns = ["position", "date", "p_value", "nodes"]
        if not self.dates:
            columns.remove("date")
        return pandas.DataFrame(
            [[getattr(change, name) for name in columns] for change in self], columns=columns
        )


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

    It looks at correlations within blocks, so a change of level or of units alone seldom counts.
    A change needs two blocks on each side, so one in the first or last tenth may be missed.

    Args:
        x: `[nodes, observations]` in time order, or a DataFrame, or a `Table`. Gaps are fine, but
            where one stretch has far more, the test uses only as many values elsewhere.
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
    if hasattr(x, "iloc"):
        x = in_time_order(x)
    dates = _dates(x)
    x, names = split_names(x)
    levels = _levels(as_tensor("x", x), names, block_length)
    news = normal_scores(innovations(levels))
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad(), progress_bar(0, "permutations", progress) as bar:
        plan = Plan(
            level=level,
            permutations=permutations,
            block_length=block_length,
            generator=generator,
            bar=bar,
        )
        thinned = with_even_gaps(levels)
        tested_news = news if thinned is levels else normal_scores(innovations(thinned))
        found, evidence = _search(thinned, tested_news, plan)
        return Changes(
            _described(found, news, names, dates),
            evidence=evidence,
            length=news.shape[1],
            dates=dates,
            graph=_graph(news, names),
        )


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


def _levels(x: Tensor, names: list[Any] | None, block_length: int | None) -> Tensor:
    """The checked table, as normal scores."""
    if x.ndim != 2 or len(x) < 3 or x.shape[1] < least_length(block_length):
        raise ValueError(
            f"x has shape {tuple(x.shape)}; pass one table of three nodes or more, "
            f"with at least {least_length(block_length)} observations"
        )
    try:
        prepare(x, None, standardize=False, nan_policy="omit")
    except NodeError as error:
        raise ValueError(error.named(names or range(len(x)))) from None
    return normal_scores(x.to(widest(x.device)))


def _search(levels: Tensor, news: Tensor, plan: Plan) -> tuple[list[Change], list[Evidence]]:
    """The changes in time order, and the evidence of the whole and of each stretch that had one."""
    changes: list[Change] = []
    evidence: list[Evidence] = []
    stretches = [(0, news.shape[1])]
    while stretches:
        start, end = stretches.pop(0)
        if end - start < least_length(plan.block_length):
            continue
        split, of_stretch = clearest_split(levels[:, start:end], news[:, start:end], start, plan)
        is_change = split.p_value <= plan.level
        if is_change or not evidence:
            evidence.append(of_stretch)
        if is_change:
            change = _change_at(split, news[:, start:end], start)
            changes.append(change)
            stretches += [(start, change.position), (change.position, end)]
    return sorted(changes, key=lambda change: change.position), evidence


def _change_at(split: Split, stretch: Tensor, start: int) -> Change:
    """The change where the split's inner side begins, in a stretch that begins at `start`."""
    x = stretch[:, : split.inside.stop]
    position = exact_position(x, split.inside.start, split.nodes)
    nodes = most_changed_first(split.nodes, x, position)
    return Change(position=start + position, p_value=split.p_value, nodes=nodes.tolist())


def _described(
    found: list[Change], news: Tensor, names: list[Any] | None, dates: list[Any] | None
) -> list[Change]:
    """With names, dates and graphs. Each is placed again, now that its neighbours are known."""
    cuts = [0, *(change.position for change in found), news.shape[1]]
    for place, change in enumerate(found, 1):
        start = cuts[place - 1]
        between = news[:, start : cuts[place + 1]]
        nodes = torch.tensor(change.nodes, device=news.device)
        cuts[place] = start + exact_position(between, cuts[place] - start, nodes)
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
