"""Do the graphs of two groups of tables differ, and where? A permutation test."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .._core.checks import check_choice, check_count
from .._core.progress import progress_bar
from .._datasets.group import (
    Measure,
    Nodes,
    TableGroup,
    matrix_of_pairs,
    measure_of,
    shares,
    upper_pairs,
)
from .._estimator.base import tags_of
from .._estimator.memory import block_lengths
from .._glopss.estimator import GLOPSS
from .._graph import Graph, with_names
from .._signals.prepare import prepare, usable_rows
from .permutations import LEVEL, Corrected, Relabellings, corrected_p_values, warn_if_too_small
from .traits import Traits, differences, without_memory

if TYPE_CHECKING:
    import pandas

_HELD_VALUES = 2**20  # of the statistics, or of the signals, of one chunk of relabellings
_LEAST_BLOCKS = 6  # in the shorter of two tables
_LEAST_VARIANCE = 1e-3  # of a difference, relative to what all tables together suggest


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` found. Matrices are `[nodes, nodes]` and symmetric.

    Attributes:
        p_value: Whether the groups' graphs differ at all.
        edge_p_values: For each pair, corrected for testing them all.
        node_p_values: For each node's edges together, corrected for testing all nodes.
        difference: The second group's mean less the first's, in what was tested.
        effect_size: That difference in standard deviations between tables (Cohen's d). It is NaN
            where each group is one table.
        first, second: The group graphs. A weight is the size of the group's mean, and `sign` has
            its sign if any is negative. `frequency` is the share of its tables that have the edge.
        names: Of the nodes, if the tables had names.
        smallest_p_value: That groups of these sizes, and this many permutations, can give.
        warnings: The reasons to doubt the result.
    """

    p_value: float
    edge_p_values: Tensor
    node_p_values: Tensor
    difference: Tensor
    effect_size: Tensor
    first: Graph
    second: Graph
    names: list[Any] | None
    smallest_p_value: float
    warnings: tuple[str, ...] = ()

    def to_pandas(self, level: float = 1.0) -> "pandas.DataFrame":
        """A row for each pair that either group has and whose p-value is at most `level`.

        The clearest difference comes first.
        """
        import pandas

        names = self.names or range(len(self.difference))
        is_edge = (self.first.adjacency + self.second.adjacency).triu(1) > 0
        i, j = (is_edge & (self.edge_p_values <= level)).nonzero().T
        matrices = {
            "first": _signed(self.first),
            "second": _signed(self.second),
            "difference": self.difference,
            "effect_size": self.effect_size,
            "p_value": self.edge_p_values,
        }
        frame = pandas.DataFrame(
            {
                "source": [names[node] for node in i.tolist()],
                "target": [names[node] for node in j.tolist()],
            }
            | {name: matrix[i, j].numpy(force=True) for name, matrix in matrices.items()}
        )
        frame = frame.sort_values("difference", key=abs, ascending=False, kind="stable")
        return frame.sort_values("p_value", kind="stable", ignore_index=True)

    def __repr__(self) -> str:
        edges = int((self.edge_p_values <= LEVEL).triu(1).sum())
        nodes = int((self.node_p_values <= LEVEL).sum())
        found = f"at {LEVEL}, {edges} edge(s) and {nodes} node(s) differ"
        return f"Comparison(p_value={self.p_value:.3g}; {found})"


def _signed(graph: Graph) -> Tensor:
    if graph.sign is None:
        return graph.adjacency
    return graph.adjacency * graph.sign


class _Relabelled(NamedTuple):
    """What a design gives the test. Rows have a value for each pair i < j."""

    first: Tensor  # [tables, pairs]
    second: Tensor
    tested: Tensor  # the pairs that can differ
    statistics: Iterator[Tensor]  # chunks of [relabellings, tested pairs]
    relabellings: Relabellings


def compare(
    first: Any,
    second: Any,
    *,
    estimator: Any = None,
    paired: bool = False,
    permutations: int = 5000,
    block_length: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Comparison:
    """Test whether the graphs of two groups of tables differ, and at which edges and nodes.

    Each table gets a graph, and the tables are shuffled between the groups. If each group is one
    table, blocks of observations are shuffled instead. An edge's p-value compares it with the
    largest difference of each shuffle, which corrects for testing all edges.

    By default it tests structure: `GLOPSS` on standardized signals, with each weight as a share of
    its nodes' totals. That does not see negative links. Groups that differ in length, gaps, memory
    or noise get different graphs for that reason alone, and it then warns. For several tables in
    each group, prefer `associate`, which has none of those faults.

    Two single tables that differ in memory are whitened before their blocks are shuffled.

    Args:
        first, second: `[tables, nodes, observations]`; or a list, a mapping or a dataset of
            tensors, DataFrames or `Table` objects, of any lengths; or one such table. Nodes
            that have names are matched by them. Gaps are fine.
        estimator: Test this estimator's weights instead. It may be any function
            from `[tables, nodes, observations]` to `[tables, nodes, nodes]`.
        paired: The tables at the same place of the two groups are of the same subject. Two
            mappings that share their keys are paired by key.
        permutations: How many shuffles to draw. If there are no more than this, all are used.
        block_length: For one table in each group. None takes a few times the signals' memory.
            What does not fill a block is left out of the test.
        seed: Decides the shuffles. The global generator is left alone.
        progress: Show a bar once the work has taken a few seconds.

    Example:
        >>> x = torch.randn(2, 20, 8, 200, generator=torch.Generator().manual_seed(0))
        >>> x[1, :, 5] += x[1, :, 2]
        >>> compare(x[0], x[1]).to_pandas()[["source", "target"]].values[0].tolist()
        [2, 5]
    """
    check_count("permutations", permutations)
    check_count("seed", seed, 0)
    check_choice("paired", paired, (False, True))
    groups = TableGroup(first, "the first group"), TableGroup(second, "the second group")
    if paired:
        groups = groups[0], groups[1].in_order_of(groups[0])
    nodes = groups[0].first_nodes()
    measure = _structure if estimator is None else measure_of(estimator)
    plan = Relabellings(
        num_first=len(groups[0]),
        num_second=len(groups[1]),
        is_paired=paired,
        permutations=permutations,
        seed=seed,
    )
    _check_design(plan, block_length)
    traits = Traits(), Traits()
    first_rows = _rows(groups[0], nodes, measure, traits[0], progress)
    second_rows = _rows(groups[1], nodes, measure, traits[1], progress)
    unlike = differences(*traits)
    if plan.num_first == plan.num_second == 1:
        tables = [group.table(0, nodes) for group in groups]
        standardizes = estimator is None or tags_of(estimator).standardizes
        is_live = torch.stack([usable_rows(x, standardizes) for x in tables]).all(0)
        tables = [x[is_live] for x in tables]
        if "memory" in unlike:  # their blocks could not be exchanged
            tables = without_memory(tables)
        if standardizes:
            tables = [prepare(x, None, standardize=True, nan_policy="omit").x[0] for x in tables]
        block_length = block_length or _block_length(tables, tags_of(estimator).reach)
        plan, statistics = _between_blocks(tables, measure, plan, block_length)
        i, j = upper_pairs(nodes.size, is_live.device)
        tested = is_live[i] & is_live[j]
        unlike = [trait for trait in unlike if trait == "gaps"]  # the shuffles keep the lengths
    else:
        tested, statistics = _between_tables(first_rows, second_rows, plan)
    warn_if_too_small(plan.smallest_p_value, is_limited_by_permutations=plan.total < plan.possible)
    is_blind = estimator is None or isinstance(estimator, GLOPSS)
    doubts = _doubts(unlike, is_blind and any(group.has_negative_links() for group in traits))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    evidence = _Relabelled(
        first=first_rows,
        second=second_rows,
        tested=tested,
        statistics=statistics,
        relabellings=plan,
    )
    return replace(_comparison(evidence, nodes, progress), warnings=tuple(doubts))


def _doubts(unlike: list[str], misses_negative_links: bool) -> list[str]:
    doubts = []
    if unlike:
        doubts.append(
            f"the groups differ in their tables' {' and '.join(unlike)}, which alone can make "
            "their graphs differ; use associate, which allows for that"
        )
    if misses_negative_links:
        doubts.append(
            "some nodes have a strong negative correlation, which this test cannot see; "
            "use associate, which keeps signs"
        )
    return doubts


def _structure(tables: Sequence[Tensor]) -> Tensor:
    of_rows = shares(measure_of(GLOPSS(standardize=True, nan_policy="omit"))(tables))
    return (of_rows + of_rows.mT) / 2


def _check_design(plan: Relabellings, block_length: int | None) -> None:
    is_single = plan.num_first == plan.num_second == 1
    if plan.is_paired and (is_single or plan.num_first != plan.num_second):
        raise ValueError(
            f"the groups have {plan.num_first} and {plan.num_second} table(s); "
            "for a paired test, give each the same subjects, two or more"
        )
    if block_length is not None:
        check_count("block_length", block_length)
        if not is_single:
            raise ValueError("`block_length` is for one table in each group; leave it out")


def _rows(
    group: TableGroup, nodes: Nodes, measure: Measure, traits: Traits, progress: bool
) -> Tensor:
    """`[tables, pairs]`. Each table is added to the `traits` on the way."""
    rows = []
    for x, row in group.rows(nodes, measure, progress):
        traits.add(x)
        rows.append(row)
    return torch.stack(rows)


def _between_tables(
    first: Tensor, second: Tensor, plan: Relabellings
) -> tuple[Tensor, Iterator[Tensor]]:
    """The pairs that vary, and their t-statistics under each relabelling."""
    values = second - first if plan.is_paired else torch.cat([first, second])
    if not (plan.is_paired):
        values = values - values.mean(0)
    size = values.norm(dim=0)
    tested = size > 1e-9 * (first.norm(dim=0) + second.norm(dim=0))
    values = values[:, tested] / size[tested]
    at_once = max(16, _HELD_VALUES // max(values.shape[1], len(values)))
    labels = (chunk.to(values) for chunk in plan.chunks(at_once))
    if plan.is_paired:
        return tested, _paired_t(values, labels)
    return tested, _welch_t(values, labels, plan)


def _paired_t(differences: Tensor, labels: Iterator[Tensor]) -> Iterator[Tensor]:
    """Each column of `differences` has length 1."""
    count = len(differences)
    for is_kept in labels:
        total = (2 * is_kept - 1) @ differences
        variance = (count - total.square()) / (count - 1)
        yield total * (variance + _LEAST_VARIANCE).rsqrt()


def _welch_t(values: Tensor, labels: Iterator[Tensor], plan: Relabellings) -> Iterator[Tensor]:
    """Each column of `values` is centred and has length 1. The groups' variances may differ."""
    squares = values.square()
    first = plan.num_first
    second = plan.num_second
    floor = _LEAST_VARIANCE * (1 / first + 1 / second) / len(values)
    for is_first in labels:
        total = is_first @ values  # that of the second group is its negative
        power = is_first @ squares
        of_first = (power - total.square() / first) / (first * max(first - 1, 1))
        of_second = (1 - power - total.square() / second) / (second * max(second - 1, 1))
        yield -total * (1 / first + 1 / second) * (of_first + of_second + floor).rsqrt()


def _block_length(tables: list[Tensor], reach: int) -> int:
    """A few times the signals' memory, if that leaves enough blocks."""
    memory = max(int(block_lengths(x, reach)) for x in tables)
    shorter = min(x.shape[1] for x in tables)
    return max(1, min(2 * memory - 1, shorter // _LEAST_BLOCKS))


def _between_blocks(
    tables: list[Tensor], measure: Measure, plan: Relabellings, block_length: int
) -> tuple[Relabellings, Iterator[Tensor]]:
    """The relabellings of two tables' blocks, and the difference of their graphs under each."""
    shorter = min(x.shape[1] for x in tables)
    if block_length > shorter:
        raise ValueError(
            f"a table has {shorter} observations; lower `block_length` to a part of that"
        )
    first, second = (x.unfold(1, block_length, block_length) for x in tables)
    plan = plan._replace(num_first=first.shape[1], num_second=second.shape[1])
    blocks = torch.cat([first, second.to(first)], 1)  # [nodes, blocks, observations]
    return plan, _differences(blocks, measure, plan)


def _differences(blocks: Tensor, measure: Measure, plan: Relabellings) -> Iterator[Tensor]:
    i, j = upper_pairs(len(blocks), blocks.device)
    for chunk in plan.chunks(max(1, _HELD_VALUES // (blocks.numel() + len(blocks) ** 2))):
        order = (~chunk).to(blocks.device).byte().argsort(stable=True)  # the first group's first
        sides = order.split([plan.num_first, plan.num_second], 1)
        try:
            first, second = (
                measure(list(blocks[:, side].flatten(2).transpose(0, 1))) for side in sides
            )
        except ValueError as error:
            raise ValueError(
                f"in a shuffle of the two tables' blocks, {str(error).split(': ', 1)[-1]}"
            ) from None
        yield (second - first)[:, i, j]


def _comparison(evidence: _Relabelled, nodes: Nodes, progress: bool) -> Comparison:
    first = evidence.first
    second = evidence.second
    i, j = upper_pairs(nodes.size, first.device)
    ends = torch.stack([i, j])[:, evidence.tested]
    whole, of_edges, of_nodes = _p_values(evidence, ends, nodes.size, progress)

    as_matrix = partial(matrix_of_pairs, nodes=nodes.size)

    def group_graph(rows: Tensor) -> Graph:
        mean = as_matrix(rows.mean(0))
        graph = Graph(mean.abs())
        graph.frequency = as_matrix((rows != 0).to(rows).mean(0))
        if (mean < 0).any():
            graph.sign = 1 - 2 * (mean < 0).to(mean)
        return graph if nodes.names is None else with_names(graph, nodes.names)

    difference = second.mean(0) - first.mean(0)
    spread = _spread(first, second, evidence.relabellings.is_paired)
    return Comparison(
        p_value=whole,
        edge_p_values=as_matrix(
            torch.ones_like(difference).masked_scatter(evidence.tested, of_edges), diagonal=1.0
        ),
        node_p_values=of_nodes,
        difference=as_matrix(difference),
        effect_size=as_matrix((difference / spread).where(evidence.tested, 0.0)),
        first=group_graph(first),
        second=group_graph(second),
        names=nodes.names,
        smallest_p_value=evidence.relabellings.smallest_p_value,
    )


def _p_values(evidence: _Relabelled, ends: Tensor, num_nodes: int, progress: bool) -> Corrected:
    """For the whole graph, for the tested pairs `ends`, and for the nodes."""
    like = evidence.first
    if not ends.numel():
        return Corrected(whole=1.0, of_pairs=like.new_ones(0), of_nodes=like.new_ones(num_nodes))
    with progress_bar(evidence.relabellings.total, "permutations", progress) as bar:

        def squares() -> Iterator[Tensor]:
            for statistics in evidence.statistics:
                yield statistics.square()
                bar.update(len(statistics))

        return corrected_p_values(squares(), ends, num_nodes)


def _spread(first: Tensor, second: Tensor, is_paired: bool) -> Tensor:
    """The standard deviation between tables: of the pairs' differences, or pooled."""
    groups = [second - first] if is_paired else [first, second]
    squares = torch.stack([(rows - rows.mean(0)).square().sum(0) for rows in groups]).sum(0)
    return (squares / (sum(map(len, groups)) - len(groups))).sqrt()
