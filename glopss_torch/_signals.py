"""From the caller's `x` to checked, flat, float64 signals."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._checks import NodeError, as_mask, as_tensor
from ._layout import Layout, node_counts

_LARGEST = 1e60  # the solvers square squared distances, and that must stay finite in float64


class Signals(NamedTuple):
    x: Tensor  # [graphs, nodes, signals]; zero on padding, NaN in gaps
    layout: Layout
    has_gaps: bool


def prepare(x: Any, mask: Any, *, standardize: bool, nan_policy: str) -> Signals:
    x = as_tensor("x", x)
    if x.ndim < 2 or x.shape[-1] == 0:
        raise ValueError(
            f"x has shape {tuple(x.shape)}; pass [..., nodes, signals] with at least one signal"
        )
    mask = as_mask(mask, x.shape[:-1], x.device)
    layout = Layout(tuple(x.shape[:-1]), x.dtype, None)
    x = x.reshape(layout.graphs, *x.shape[-2:]).double()
    if mask is not None:
        layout = layout._replace(mask=mask.reshape(x.shape[:2]))
        x = x.where(mask.reshape(*x.shape[:2], 1), 0.0)
    if x.numel() == 0:
        return Signals(x, layout, False)

    largest = float(x.detach().abs().amax())
    has_gaps = not largest <= _LARGEST
    if has_gaps:
        _refuse(x.isinf().any(-1), layout, "node {} has an infinite value; remove or replace it")
        if nan_policy == "raise":
            remedy = "fill it, or pass nan_policy='omit'"
            _refuse(x.isnan().any(-1), layout, "node {} has a NaN; " + remedy)
        _refuse(x.isnan().all(-1), layout, "node {} has no observation; drop or mask it")
        too_large = (x.abs() > _LARGEST).any(-1)
        _refuse(too_large, layout, f"node {{}} has a value above {_LARGEST:g}; rescale the signals")
    elif 0 < largest < 1 / _LARGEST:
        raise ValueError(f"every value of x is below {1 / _LARGEST:g}; rescale the signals")
    return Signals(_standardize(x, layout) if standardize else x, layout, has_gaps)


def _standardize(x: Tensor, layout: Layout) -> Tensor:
    seen = ~x.isnan()
    constant = x.where(seen, -torch.inf).amax(-1) == x.where(seen, torch.inf).amin(-1)
    _refuse(
        constant if layout.mask is None else constant & layout.mask,
        layout,
        "node {} is constant, so it cannot be standardized; drop it, or do not standardize",
    )
    count = seen.sum(-1, keepdim=True)
    x = x.where(seen, 0.0)
    centred = (x - x.sum(-1, keepdim=True) / count) * seen
    variance = centred.square().sum(-1, keepdim=True) / count
    return (centred * (variance + constant[..., None]).rsqrt()).where(seen, torch.nan)


def _refuse(faulty: Tensor, layout: Layout, problem: str) -> None:
    if faulty.any():
        graph, node = faulty.nonzero()[0].tolist()
        raise NodeError(problem, [node], layout.locate(graph))


def common_observations(signals: Signals) -> Tensor:
    """How many observations a pair of nodes has in common, on average, `[graphs, 1, 1]`."""
    x, layout, has_gaps = signals
    if not has_gaps:
        return x.new_full((len(x), 1, 1), x.shape[-1])
    nodes = node_counts(x, layout.mask)
    seen = nodes - x.isnan().sum(1, keepdim=True)
    return (
        (seen * (seen - 1)).sum(-1, keepdim=True) / (nodes * (nodes - 1)).clamp_min(1)
    ).clamp_min(1)
