"""Does the graph go with a group or a score, after allowing for covariates?"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._core.checks import check_count
from .._core.precision import widest
from .._core.progress import progress_bar
from .._datasets.group import Measure, Nodes, TableGroup, matrix_of_pairs, measure_of, upper_pairs
from .._signals.prepare import dead_rows, prepare
from .permutations import LEVEL, Corrected, corrected_p_values, warn_if_too_small
from .residuals import without_noise
from .segments import correlations

if TYPE_CHECKING:
    import pandas

    from .design import Design
    from .linear import Model

_HELD_VALUES = 2**19  # of the statistics of one chunk of permutations, which then stay in cache
_LEAST_AT_ONCE = 64  # permutations; fewer leave the products waiting for memory
_LEAST_NODES = 4  # under which noise could explain any correlations


@dataclass(frozen=True, eq=False, repr=False)
class Association:
    """What `associate` found. Matrices are `[nodes, nodes]` and symmetric.

    Attributes:
        p_value: Whether the graph is associated with the outcome at all.
        edge_p_values: For each pair, corrected for testing them all.
        edge_q_values: For each pair, the false discovery rate of the list that ends with it. Use
            these to locate an effect that is spread over many pairs.
        node_p_values: For each node's pairs together, corrected for testing all nodes.
        effect: The change in what was tested, for one unit of a score. For two groups it is the
            second less the first. For more, it is the largest such difference between any two. It
            is NaN for a pair that a whole group lacks.
        mean: Each pair's mean correlation, or its mean value from the estimator.
        names: Of the nodes, if the tables had names.
        groups: In sorted order, or None for a score.
    """

    p_value: float
    edge_p_values: Tensor
    edge_q_values: Tensor
    node_p_values: Tensor
    effect: Tensor
    mean: Tensor
    names: list[Any] | None
    groups: list[Any] | None

    def to_pandas(self, level: float = 1.0) -> "pandas.DataFrame":
        """A row for each pair whose p-value is at most `level`. The clearest comes first."""
        import pandas

        names = pandas.Index(self.names or range(len(self.effect)), tupleize_cols=False)
        i, j = (self.edge_p_values <= level).triu(1).nonzero().T
        matrices = {
            "mean": self.mean,
            "effect": self.effect,
            "p_value": self.edge_p_values,
            "q_value": self.edge_q_values,
        }
        ends = {"source": names[i.tolist()], "target": names[j.tolist()]}
        values = {name: matrix[i, j].numpy(force=True) for name, matrix in matrices.items()}
        frame = pandas.DataFrame(ends | values)
        frame = frame.sort_values("effect", key=abs, ascending=False, kind="stable")
        return frame.sort_values(["p_value", "q_value"], kind="stable", ignore_index=True)

    def __repr__(self) -> str:
        edges = int((self.edge_p_values <= LEVEL).triu(1).sum())
        nodes = int((self.node_p_values <= LEVEL).sum())
        found = f"at {LEVEL}, {edges} edge(s) and {nodes} node(s)"
        return f"Association(p_value={self.p_value:.3g}; {found})"


def associate(
    tables: Any,
    outcome: Any,
    covariates: Any = None,
    subjects: Any = None,
    *,
    estimator: Any = None,
    permutations: int = 5000,
    seed: int = 0,
    progress: bool = True,
) -> Association:
    """Test whether the tables' links go with a group or a score, and at which edges and nodes.

    By default it tests each pair's correlation, less what noise on its two nodes would explain. So
    the tables may differ in length, gaps, memory and noise. The price is that a node whose links
    all weaken in step looks like a noisy one. This uses no graph solver.

    Args:
        tables: `[tables, nodes, observations]`; or a list, a mapping or a dataset of tensors,
            DataFrames or `Table` objects, of any lengths. Nodes that have names are matched by
            them. A node that is absent, empty or constant in a table costs only its pairs there.
        outcome: A value for each table. Numbers are a score, and anything else names groups.
        covariates: A DataFrame or an array with a row for each table, of numbers or words.
        subjects: A label for each table. A subject's tables that have the same outcome count as
            one. If the outcome varies within subjects, it is tested within them.
        estimator: Test this estimator's weights as they are. It may be any function from
            `[tables, nodes, observations]` to `[tables, nodes, nodes]`.
        permutations: How many to draw.
        seed: Decides them. The global generator is left alone.
        progress: Show a bar once the work has taken a few seconds.

    Where `tables` is a mapping, the arguments that have an index are matched to it by key.

    Example:
        >>> x = torch.randn(40, 8, 200, generator=torch.Generator().manual_seed(0))
        >>> x[20:, 5] -= 0.5 * x[20:, 2]
        >>> found = associate(x, ["control"] * 20 + ["patient"] * 20).to_pandas(0.05)
        >>> found[["source", "target"]].values.tolist(), bool(found.effect[0] < 0)
        ([[2, 5]], True)
    """
    from .design import make_design, means_by  # which load pandas
    from .linear import effects, make_model

    check_count("permutations", permutations)
    check_count("seed", seed, 0)
    group = TableGroup(tables, "the study")
    design = make_design(outcome, covariates, subjects, group.keys, len(group))
    by_chance = design.smallest_p_value()
    by_count = 1 / (permutations + 1)
    warn_if_too_small(max(by_chance, by_count), is_limited_by_permutations=by_count > by_chance)
    nodes = group.all_nodes()
    if estimator is None and nodes.size < _LEAST_NODES:
        raise ValueError(
            f"among {nodes.size} nodes, noise cannot be told from links; pass {_LEAST_NODES} or "
            "more, or an estimator"
        )
    measure = _correlations if estimator is None else measure_of(estimator)
    rows = _rows(group, nodes, measure, progress)
    tested = without_noise(rows, nodes.size) if estimator is None else rows
    values = means_by(design.unit_of_table.to(rows.device), tested)
    model = make_model(values, design, is_weighted=estimator is None)
    ends = torch.stack(upper_pairs(nodes.size, rows.device))[:, model.tested]
    found, q_values = _test(model, design, ends, nodes.size, permutations, seed, progress)

    def on_all_pairs(p_values: Tensor) -> Tensor:
        ones = torch.ones_like(rows[0])
        return as_matrix(ones.masked_scatter(model.tested, p_values.to(ones)), diagonal=1.0)

    as_matrix = partial(matrix_of_pairs, nodes=nodes.size)
    return Association(
        p_value=found.whole,
        edge_p_values=on_all_pairs(found.of_pairs),
        edge_q_values=on_all_pairs(q_values),
        node_p_values=found.of_nodes,
        effect=as_matrix(effects(values, design)),
        mean=as_matrix(rows.nanmean(0)),
        names=nodes.names,
        groups=design.groups,
    )


def _correlations(tables: Sequence[Tensor]) -> Tensor:
    """The checks refuse a dead node, and the group then leaves it out."""
    standardized = [prepare(x, None, standardize=True, nan_policy="omit").given for x in tables]
    return torch.stack([correlations(x).to(tables[0].device) for x in standardized])


def _rows(group: TableGroup, nodes: Nodes, measure: Measure, progress: bool) -> Tensor:
    """`[tables, pairs]`, which is NaN where a pair has too few observations or a dead node."""
    rows = []
    for x, row in group.rows(nodes, measure, progress):
        seen = (~x.isnan() & ~dead_rows(x)[:, None]).to(row.device, torch.float32)
        common = (seen @ seen.T)[upper_pairs(nodes.size, row.device)]
        rows.append(row.to(widest(row.device)).where(common >= 3, torch.nan))
    return torch.stack(rows)


def _test(
    model: "Model",
    design: "Design",
    ends: Tensor,
    num_nodes: int,
    permutations: int,
    seed: int,
    progress: bool,
) -> tuple[Corrected, Tensor]:
    """The corrected p-values, and the false discovery rates of the tested pairs."""
    from .linear import histogram, q_values

    if not ends.numel():
        ones = model.basis.new_ones(num_nodes)
        return Corrected(whole=1.0, of_pairs=ones[:0], of_nodes=ones), ones[:0]
    at_once = max(_LEAST_AT_ONCE, _HELD_VALUES // max(model.residuals.shape))
    observed = []
    counts = []

    def squares() -> Iterator[Tensor]:
        for orders in design.orders(permutations, seed, at_once):
            t_squared = model.t_squared(orders)
            observed.append(t_squared[0].clone())
            counts.append(histogram(t_squared))
            bar.update(len(orders))
            yield t_squared

    with progress_bar(permutations + 1, "permutations", progress) as bar:
        found = corrected_p_values(squares(), ends, num_nodes)
    return found, q_values(observed[0], torch.stack(counts).sum(0), permutations + 1)
