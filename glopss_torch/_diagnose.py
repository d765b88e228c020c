"""Find what would make a table's graph misleading."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ._core.checks import as_mask, as_tensor
from ._core.layout import Layout
from .preprocessing import innovations, normal_scores

# The thresholds were set on simulated tables; `python -m experiments trust` measures them.
_LEAST_OBSERVATIONS = 10
_MAX_NODES = 2000  # for the checks that compare all pairs
_SAME = 1e-5  # 1 − |correlation| of duplicates, which leaves room for rounding in a file
_DOMINANT, _EXTREME = 0.1, 7.5  # an outlier's part of its node's variance; its deviations
_SLOW_WAVES = 3  # the half-waves over the whole table that count as a trend
_SHIFTS = 30
_HELD = 2**22  # values of shifted copies
_NAMED = 8


@dataclass(frozen=True)
class Finding:
    """A reason to doubt a graph. As text, it gives the cause, the nodes or rows, and the remedy.

    Attributes:
        kind: `"independent"`, `"trend"`, `"outlier"` or `"duplicate"`.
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
    x: Tensor, mask: Tensor | None = None, *, names: Sequence[str] | None = None
) -> list[Finding]:
    """Check signals, `[..., nodes, signals]`, for four faults. No estimator calls this.

    It looks for no more dependence than chance, trends or random walks, single observations that
    dominate, and duplicate nodes. Gaps are fine. It needs ten observations. Beyond 2,000 nodes it
    does not test dependence, and finds only exact duplicates.

    Args:
        mask: `[..., nodes]`, False for padding.
        names: One for each node, for the messages.

    Example:
        >>> x = torch.randn(10, 200, generator=torch.Generator().manual_seed(0))
        >>> [finding.kind for finding in diagnose(x.cumsum(1))]
        ['independent', 'trend']
    """
    labels = None if names is None else [list(names)]
    if labels and (len(labels[0]),) != tuple(x.shape[-2:-1]):
        raise ValueError(f"there are {len(labels[0])} names; pass one for each row of x")
    return [finding for each in findings(x, mask, labels) for finding in each]


@torch.no_grad()
def findings(
    x: Tensor, mask: Tensor | None, names: Sequence[Sequence[str] | None] | None
) -> list[list[Finding]]:
    """For each graph of a batch. The `names` are for each graph, or one list for all."""
    x = as_tensor("x", x)
    if x.ndim < 2:
        raise ValueError(f"x has shape {tuple(x.shape)}; pass [..., nodes, signals]")
    layout, mask = Layout(tuple(x.shape[:-1]), x.dtype, None), as_mask(mask, x.shape[:-1], x.device)
    x = (x if mask is None else x.where(mask[..., None], 0.0)).cpu().double()
    if (infinite := x.isinf()).any():
        raise ValueError(f"x{infinite.nonzero()[0].tolist()} is infinite; make it NaN")
    x = x.reshape(layout.graphs, *x.shape[-2:])
    found: list[list[Finding]] = [[] for _ in x]
    if x.shape[-1] < _LEAST_OBSERVATIONS or x.shape[1] < 2 or not len(x):
        return found
    unit = _unit_rows(x)
    checks = {
        "independent": _independent(x),
        "trend": _trends(unit),
        "outlier": _outliers(unit, (~x.isnan()).sum(-1, keepdim=True)),
        "duplicate": _duplicates(unit),
    }
    for kind, faults in checks.items():
        for graph, nodes, rows in faults:
            own = names and names[graph % len(names)]
            called = _some([repr(own[node]) if own else node for node in nodes])
            message = _MESSAGES[kind].format(nodes=called, count=len(nodes), rows=_some(rows))
            found[graph].append(
                Finding(kind, message, tuple(nodes), tuple(rows), layout.locate(graph))
            )
    return found


_MESSAGES = {
    "independent": "all {count} nodes show no more dependence than chance, so any edge may be "
    "noise; collect more observations, or check that the nodes were measured at the same times",
    "trend": "{count} nodes ({nodes}) follow a trend or a random walk, which makes unrelated nodes "
    "look alike; --method auto allows for that, and so does preprocessing.innovations",
    "outlier": "observation(s) {rows}, counted from 0, dominate {count} node(s) ({nodes}) and can "
    "make or break their edges; mend them if they are errors. --method auto allows for them, and "
    "so does preprocessing.normal_scores",
    "duplicate": "nodes {nodes} are the same signal up to scale and offset, so their edges say "
    "nothing new; keep one of them",
}

_Faults = Iterator[tuple[int, list[int], list[int]]]  # the graph, its nodes, its observations


def _some(items: Sequence[object]) -> str:
    return ", ".join(map(str, items[:_NAMED])) + ", ..." * (len(items) > _NAMED)


def _indices(chosen: Tensor) -> list[int]:
    return chosen.nonzero().view(-1).tolist()


def _unit_rows(x: Tensor) -> Tensor:
    """Centred and of length 1, with zeros for gaps and for a constant node."""
    x = x - x.nan_to_num(torch.inf).amin(-1, keepdim=True)
    x = (x - x.nanmean(-1, keepdim=True)).nan_to_num_()
    return x.div_(x.norm(dim=-1, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny))


def _independent(x: Tensor) -> _Faults:
    """Compare what is new in each observation with copies whose nodes are shifted at random."""
    if x.shape[1] > _MAX_NODES:
        return
    unsure = torch.arange(len(x), device=x.device)
    for part in [x[:, :100, :500], x] if x[0].numel() > 50_000 else [x]:  # a corner usually tells
        news = _unit_rows(normal_scores(innovations(part[unsure])).float())
        found, varies = _dependence(news), news.any(-1)
        # Far beyond anything that chance gives, so no copies are needed.
        open_ = (found[:, 0] < 7) | (varies.sum(1) < 2)
        unsure, news, found, varies = unsure[open_], news[open_], found[open_], varies[open_]
        if not len(unsure):
            return
    _, nodes, length = news.shape
    generator = torch.Generator().manual_seed(0)
    lags = torch.rand(_SHIFTS, _MAX_NODES, generator=generator, device="cpu")[:, :nodes] * length
    windows, rows = news.repeat(1, 1, 2).unfold(2, length, 1), torch.arange(nodes, device=x.device)
    at_once = max(1, _HELD // (len(news) * nodes * max(length, nodes)))
    chance = torch.cat(
        [_dependence(windows[:, rows, some]) for some in lags.long().split(at_once)], 1
    )
    excess = (found - chance.mean(1)) / chance.std(1).clamp_min(1e-9)
    beyond = (excess > excess.new_tensor([4.0, 3.0, 2.8])).any(1)
    for place in _indices(~beyond & (varies.sum(1) > 1)):
        yield int(unsure[place]), _indices(varies[place]), []


def _dependence(unit: Tensor) -> Tensor:
    """The largest correlation in standard errors, their sum of squares, and their sum."""
    z = unit @ unit.mT * math.sqrt(unit.shape[-1])
    z.diagonal(0, -2, -1).zero_()
    z = z.flatten(-2)
    return torch.stack([z.abs().amax(-1), z.square().sum(-1), z.sum(-1)], -1)


def _trends(unit: Tensor) -> _Faults:
    """Nodes whose slowest waves hold far more than their short-term memory accounts for."""
    length = unit.shape[-1]
    time = (torch.arange(length, dtype=unit.dtype, device=unit.device) + 0.5) * math.pi / length
    waves = torch.stack([(k * time).cos() for k in range(1, _SLOW_WAVES + 1)]) * (2 / length) ** 0.5
    slow = unit @ waves.T
    fraction, rest = slow.square().sum(-1), unit - slow @ waves
    rho = (rest[..., 1:] * rest[..., :-1]).sum(-1) / (1 - fraction).clamp_min(1e-12)
    expected = _SLOW_WAVES / length * (1 + rho.clamp(0, 0.999)) / (1 - rho.clamp(0, 0.999))
    excess = fraction / (1 - fraction).clamp_min(1e-12) / expected
    drifts = ((fraction > 0.15) & (excess > 8)) | (fraction > max(0.7, 15 / length))
    clear = ((fraction > 0.3) & (excess > 30)) | (fraction > max(0.9, 20 / length))
    # A few slow nodes among many are to be expected, unless they leave no doubt.
    many = drifts.sum(1) >= (unit.any(-1).sum(1) / 3).clamp_min(2)
    for graph in _indices(many | (clear.sum(1) >= 2)):
        yield graph, _indices(drifts[graph]), []


def _outliers(unit: Tensor, counts: Tensor) -> _Faults:
    part = unit.square()
    dominant = part > (_EXTREME**2 / (counts + _EXTREME**2)).clamp_min(_DOMINANT)
    for graph in _indices(dominant.flatten(1).any(1)):
        weight = (part[graph] * dominant[graph]).sum(0)
        rows = weight.argsort(descending=True, stable=True)[: int(weight.count_nonzero())]
        yield graph, _indices(dominant[graph].any(1)), rows.tolist()


def _duplicates(unit: Tensor) -> _Faults:
    if unit.shape[1] <= _MAX_NODES:
        same = (unit @ unit.mT).abs_() > 1 - _SAME
        labels = same.long().argmax(-1)  # the first node that each is the same as
    else:
        labels = torch.stack(
            [each.round(decimals=9).unique(dim=0, return_inverse=True)[1] for each in unit]
        )
    labels = labels.where(unit.any(-1), -1 - torch.arange(unit.shape[1], device=unit.device))
    ordered, order = labels.sort(stable=True)
    for graph in _indices((ordered.diff() == 0).any(1)):
        sizes = ordered[graph].unique_consecutive(return_counts=True)[1]
        ends = sizes.cumsum(0)
        for size, end in zip(sizes[sizes > 1].tolist(), ends[sizes > 1].tolist(), strict=True):
            yield graph, order[graph, end - size : end].tolist(), []
