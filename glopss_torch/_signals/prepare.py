"""From the caller's `x` to checked signals or distances."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.checks import NodeError, as_mask, as_tensor, is_sparse
from .._core.layout import Layout, node_counts, pair_mask
from .._core.operators import WAITS_FOR_DEVICE, is_traced, vmap_in_turn
from .._core.precision import double, widest
from .._core.sparse import as_dense, entries_of

_LARGEST = 1e60  # the solvers square squared distances, and that must stay finite in float64
ASYMMETRY = 1e-4  # relative; float32 distances from a matrix product are no more symmetric
_STRIP = 256  # rows compared with their columns at once; a whole transpose would miss the cache


class Listed(NamedTuple):
    """The distances of the only pairs that can be edges."""

    pairs: Tensor  # [2, pairs] of rows through the batch; sorted, distinct, the lower row first
    distances: Tensor  # in the widest dtype


class Signals(NamedTuple):
    given: Tensor  # [..., nodes, signals], in float32 or float64; zero on padding, NaN in gaps
    layout: Layout
    has_gaps: bool
    listed: Listed | None = None  # sparse distances, for which `given` only has the shape

    @property
    def x(self) -> Tensor:
        """With a flat batch, `[graphs, nodes, signals]`."""
        return _flat(self.given)

    def double(self) -> "Signals":
        """In float64, and so on the CPU if the device has none."""
        given = double(self.given)
        mask = self.layout.mask
        layout = self.layout._replace(mask=None if mask is None else mask.to(given.device))
        return self._replace(given=given, layout=layout)


def prepare(x: Any, mask: Any, *, standardize: bool, nan_policy: str) -> Signals:
    """Check the caller's signals, `[..., nodes, signals]`."""
    x = as_dense("x", entries_of("x", x)) if is_sparse(x) else as_tensor("x", x)
    if x.ndim < 2 or x.shape[-1] == 0:
        raise ValueError(
            f"x has shape {tuple(x.shape)}; pass [..., nodes, signals] with at least one signal"
        )
    layout = layout_of(x, mask)
    x = single_at_least(x)
    if layout.mask is not None:
        x = x.where(layout.unflatten(layout.mask)[..., None], 0.0)
    if is_traced(x):
        x = x + _check(
            x.detach(),
            mask=layout.mask,
            shape=layout.shape,
            distances="",
            standardize=standardize,
            nan_policy=nan_policy,
        )
        has_gaps = nan_policy == "omit"
    else:
        has_gaps = _check_signals(x, layout, standardize, nan_policy)
    if standardize:
        x = _standardize(x)
    return Signals(given=x, layout=layout, has_gaps=has_gaps)


def prepare_distances(name: str, z: Any, mask: Any) -> Signals:
    """Squared distances in the place of signals, exactly symmetric and zero on padding."""
    z = as_tensor(name, z)
    if z.ndim < 2 or z.shape[-1] != z.shape[-2]:
        raise ValueError(f"{name} has shape {tuple(z.shape)}; pass [..., nodes, nodes]")
    layout = layout_of(z, mask)
    z = _flat(single_at_least(z))
    if layout.mask is not None:
        z = z.where(pair_mask(z, layout.mask), 0.0)
    traced = is_traced(z)
    if traced:
        z = z + _check(
            z.detach(),
            mask=layout.mask,
            shape=layout.shape,
            distances=name,
            standardize=False,
            nan_policy="raise",
        )
    if traced or not _check_distances(name, z.detach(), layout):
        z = (z / 2 + z.mT / 2).where(pair_mask(z, None), 0.0)
    return Signals(given=layout.unflatten(z), layout=layout, has_gaps=False)


def common_observations(signals: Signals) -> Tensor:
    """How many observations a pair of nodes has in common, on average, `[graphs, 1, 1]`."""
    x = signals.x
    if not signals.has_gaps:
        return x.new_full((len(x), 1, 1), x.shape[-1])
    nodes = node_counts(x, signals.layout.mask)
    seen = nodes - x.isnan().sum(1, keepdim=True)
    seen_pairs = (seen * (seen - 1)).sum(-1, keepdim=True)
    pairs = (nodes * (nodes - 1)).clamp_min(1)
    return (seen_pairs / pairs).clamp_min(1)


def constant_rows(x: Tensor) -> Tensor:
    """Whether each row has one value, gaps aside, `[..., nodes]`. A row of gaps has none."""
    return x.nan_to_num(-torch.inf).amax(-1) == x.nan_to_num(torch.inf).amin(-1)


def dead_rows(x: Tensor) -> Tensor:
    """Whether each row is constant or empty, `[..., nodes]`."""
    return constant_rows(x) | x.isnan().all(-1)


def usable_rows(x: Tensor, standardizes: bool) -> Tensor:
    """Whether an estimator takes each row. It refuses an empty one, and perhaps a constant one."""
    return ~dead_rows(x) if standardizes else ~x.isnan().all(-1)


def for_cosines(x: Tensor) -> Tensor:
    """Each row at length 1, where its gaps count as its other entries do. Zeros stay."""
    x = x.to(widest(x.device))
    seen = ~x.isnan()
    x = x.where(seen, 0.0)
    power = x.square().sum(-1, keepdim=True) * x.shape[-1] / seen.sum(-1, keepdim=True)
    return (x * power.where(power > 0, 1.0).rsqrt()).where(seen, torch.nan)


def layout_of(x: Tensor, mask: Any) -> Layout:
    """How the caller has `x`, `[..., nodes, signals]`."""
    layout = Layout(shape=tuple(x.shape[:-1]), dtype=x.dtype, mask=None)
    mask = as_mask(mask, layout.shape, x.device)
    if mask is None:
        return layout
    return layout._replace(mask=mask.reshape(layout.graphs, layout.nodes))


def single_at_least(x: Tensor) -> Tensor:
    """In float32, unless it is in float64."""
    return x if x.dtype in (torch.float32, torch.float64) else x.float()


def _flat(x: Tensor) -> Tensor:
    return x.unsqueeze(0) if x.ndim == 2 else x.flatten(0, -3)


def _standardize(x: Tensor) -> Tensor:
    x = x.to(widest(x.device))
    seen = ~x.isnan()
    count = seen.sum(-1, keepdim=True)
    x = x.where(seen, 0.0)
    centred = (x - x.sum(-1, keepdim=True) / count) * seen
    variance = centred.square().sum(-1, keepdim=True) / count
    return (centred * variance.where(variance > 0, 1.0).rsqrt()).where(seen, torch.nan)


@torch.library.custom_op("glopss::check", mutates_args=(), tags=WAITS_FOR_DEVICE)
def _check(
    x: Tensor,
    mask: Tensor | None,
    shape: Sequence[int],
    distances: str,
    standardize: bool,
    nan_policy: str,
) -> Tensor:
    """The checks of signals, or of the `distances` of that name. Adding its zero keeps it run."""
    layout = Layout(shape=tuple(shape), dtype=x.dtype, mask=mask)
    if distances:
        _check_distances(distances, x, layout)
    else:
        _check_signals(x, layout, standardize, nan_policy)
    return x.new_zeros(())


_check.register_fake(lambda x, *options: x.new_empty(()))
vmap_in_turn(_check)


def _check_signals(x: Tensor, layout: Layout, standardize: bool, nan_policy: str) -> bool:
    """Raise for a faulty node, and say whether there are gaps."""

    def refuse(faulty: Tensor, problem: str) -> None:
        faulty = faulty.reshape(layout.graphs, layout.nodes)
        if layout.mask is not None:
            faulty = faulty & layout.mask
        if faulty.any():
            graph, node = faulty.nonzero()[0].tolist()
            raise NodeError(problem, [node], layout.locate(graph))

    if not x.numel():
        return False
    least, most = x.detach().aminmax()
    largest = max(-least.item(), most.item())
    has_gaps = not largest <= _LARGEST  # a NaN fails that test; the other causes are refused here
    if has_gaps:
        refuse(x.isinf().any(-1), "node {} has an infinite value; remove or replace it")
        if nan_policy == "raise":
            refuse(x.isnan().any(-1), "node {} has a NaN; fill it, or pass nan_policy='omit'")
        refuse(x.isnan().all(-1), "node {} has no observation; drop or mask it")
        too_large = (x.abs() > _LARGEST).any(-1)
        refuse(too_large, f"node {{}} has a value above {_LARGEST:g}; rescale the signals")
    elif 0 < largest < 1 / _LARGEST:
        raise ValueError(f"every value of x is below {1 / _LARGEST:g}; rescale the signals")
    if standardize:
        refuse(
            constant_rows(x),
            "node {} is constant, so it cannot be standardized; drop it, or do not standardize",
        )
    return has_gaps


def _check_distances(name: str, z: Tensor, layout: Layout) -> bool:
    """Raise for a faulty entry, and say whether `z` can be used as it is."""
    if not z.numel():
        return True
    least, most = torch.stack(z.detach().aminmax()).tolist()
    strips = (
        (z[:, i:, i : i + _STRIP], z[:, i : i + _STRIP, i:]) for i in range(0, z.shape[1], _STRIP)
    )
    if least >= 0 and most < torch.inf and all(torch.equal(a, b.mT) for a, b in strips):
        return True
    z = z.where(pair_mask(z, None), 0.0)
    tolerance = ASYMMETRY * (z + z.mT + z.mean((1, 2), keepdim=True)).abs()
    for faulty, remedy in (
        (~z.isfinite(), "distances must be finite"),
        (z < 0, "pass squared distances, clamped at zero"),
        ((z - z.mT).abs() > tolerance, f"{name} must be symmetric, so pass (z + z.mT) / 2"),
    ):
        if faulty.any():
            graph, i, j = faulty.nonzero()[0].tolist()
            place = [*layout.locate(graph), i, j]
            raise ValueError(f"{name}{place} is {float(z[graph, i, j]):g}; {remedy}")
    return False
