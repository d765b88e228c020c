"""Find what would make a table's graph misleading."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._core.checks import as_mask, as_tensor, listing
from .._core.layout import Layout
from .._signals.common_causes import common_causes
from .._signals.named import split_names
from . import faults

_LEAST_OBSERVATIONS = 10
_MESSAGES = {
    "independent": "all {count} nodes show no more dependence than chance, so any edge may be "
    "noise; collect more observations, or check that the nodes were measured at the same times",
    "trend": "{count} nodes ({nodes}) follow a trend or a random walk, which makes unrelated nodes "
    "look alike",
    "outlier": "observation(s) {rows}, counted from 0, dominate {count} node(s) ({nodes}) and can "
    "make or break their edges; mend them if they are errors",
    "duplicate": "nodes {nodes} are the same signal up to scale and offset, so their edges say "
    "nothing new; keep one of them",
    "total": "node {first} is the sum of others ({others}), or their mean, so its edges say "
    "nothing new and it distorts theirs; drop it",
}
_WAYS_ROUND = {
    "trend": "; --method auto and --method table allow for that, and so does "
    "preprocessing.innovations",
    "outlier": ". --method auto and --method table allow for them, and so does "
    "preprocessing.normal_scores",
}


@dataclass(frozen=True)
class Finding:
    """A reason to doubt a graph. As text, it gives the cause, the nodes or rows, and the remedy.

    Attributes:
        kind: `"independent"`, `"trend"`, `"outlier"`, `"duplicate"`, `"total"`, `"outage"`,
            `"repeats"`, `"shift"` or `"cycle"`.
        message: That text.
        nodes: The rows of `x` concerned.
        observations: The columns of `x` concerned, which are a table's rows, the worst first.
        graph: The place in a batch, or `()`.
    """

    kind: str
    message: str
    nodes: tuple[int, ...] = ()
    observations: tuple[int, ...] = ()
    graph: tuple[int, ...] = ()

    def __str__(self) -> str:
        return self.message


def diagnose(
    x: Any, mask: Tensor | None = None, *, names: Sequence[str] | None = None
) -> list[Finding]:
    """Check signals, `[..., nodes, signals]`, for what would mislead an estimator.

    It looks for no more dependence than chance, trends or random walks, single observations that
    dominate, duplicate nodes, and a node that is the sum of others. It also looks for what nodes
    can share without a link: an outage, repeated rows, a shift of level or a cycle. Gaps are fine.
    It needs ten observations.
    Beyond 2,000 nodes it does not test dependence, and finds only exact duplicates.

    Args:
        x: Such signals, or a DataFrame or a `Table`.
        mask: `[..., nodes]`, False for padding.
        names: One for each node, for the messages.

    Example:
        >>> x = torch.randn(10, 200, generator=torch.Generator().manual_seed(0))
        >>> [finding.kind for finding in diagnose(x.cumsum(1))]
        ['independent', 'trend']
    """
    x, own_names = split_names(x)
    x = as_tensor("x", x)
    names = own_names if names is None else list(names)
    if names is not None and (len(names),) != tuple(x.shape[-2:-1]):
        raise ValueError(f"there are {len(names)} names; pass one for each row of x")
    return [finding for of_graph in findings(x, mask, [names]) for finding in of_graph]


@torch.no_grad()
def findings(
    x: Tensor, mask: Tensor | None, names: Sequence[Sequence[Any] | None]
) -> list[list[Finding]]:
    """For each graph of a batch. The `names` are for each graph, or one entry for all."""
    if x.ndim < 2:
        raise ValueError(f"x has shape {tuple(x.shape)}; pass [..., nodes, signals]")
    layout = Layout(shape=tuple(x.shape[:-1]), dtype=x.dtype, mask=None)
    mask = as_mask(mask, x.shape[:-1], x.device)
    if mask is not None:
        x = x.where(mask[..., None], 0.0)
    x = x.cpu().double()
    if x.isinf().any():
        raise ValueError(f"x{x.isinf().nonzero()[0].tolist()} is infinite; make it NaN")
    x = x.reshape(layout.graphs, *x.shape[-2:])
    found: list[list[Finding]] = [[] for _ in x]
    if x.shape[-1] < _LEAST_OBSERVATIONS or x.shape[1] < 2 or not len(x):
        return found
    unit = faults.centred_rows(x)
    checks = {
        "independent": faults.independent(x),
        "trend": faults.trends(unit),
        "outlier": faults.outliers(unit, counts=(~x.isnan()).sum(-1, keepdim=True)),
        "duplicate": faults.duplicates(unit),
        "total": faults.totals(x),
    }
    for kind, check in checks.items():
        for fault in check:
            finding = Finding(
                kind=kind,
                message=_message(kind, fault, names[fault.graph % len(names)]),
                nodes=tuple(fault.nodes),
                observations=tuple(fault.observations),
                graph=layout.locate(fault.graph),
            )
            found[fault.graph].append(finding)
    for graph, table in enumerate(x):
        for kind, message, observations in common_causes(table):
            place = layout.locate(graph)
            found[graph].append(Finding(kind, message, observations=observations, graph=place))
    return found


def allowed_for(finding: Finding) -> Finding:
    """The finding as it reads when the method in use is already the way round it."""
    if finding.kind not in _WAYS_ROUND:
        return finding
    cause = finding.message.removesuffix(_WAYS_ROUND[finding.kind])
    return replace(finding, message=f"{cause}. This method allows for that")


def _message(kind: str, fault: faults.Fault, names: Sequence[Any] | None) -> str:
    called = [repr(names[node]) if names else str(node) for node in fault.nodes]
    cause = _MESSAGES[kind].format(
        nodes=listing(called),
        first=listing(called[:1]),
        others=listing(called[1:]),
        count=len(called),
        rows=listing(fault.observations),
    )
    return cause + _WAYS_ROUND.get(kind, "")
