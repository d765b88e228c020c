"""What every estimator has in common."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn

from .._core.checks import NodeError, check_choice
from .._core.guard import guarded
from .._core.layout import padded_rows, pair_mask, size_groups
from .._graph import Graph
from .._signals.prepare import Signals, prepare

Pairs = Tensor | Graph | None  # an `edge_index` in the numbering of the result, or a graph

_ASYMMETRY = 1e-5  # of the weights from `estimate`, relative to the largest


class Estimator(nn.Module):
    """The base of the modules that turn signals into a `Graph`. A call stores nothing.

    To add one, override `estimate`. Its public attributes of plain types count as its options.

    Args:
        standardize: Centre and scale each node's signal first. A constant node is an error.
        nan_policy: `"raise"`, or `"omit"` to use the observations that each pair has in common.
    """

    def __init__(self, *, standardize: bool = False, nan_policy: str = "raise") -> None:
        super().__init__()
        check_choice("standardize", standardize, (False, True))
        check_choice("nan_policy", nan_policy, ("raise", "omit"))
        self.standardize, self.nan_policy = standardize, nan_policy

    def forward(
        self, x: Tensor, mask: Tensor | None = None, *, prior: Pairs = None, allowed: Pairs = None
    ) -> Graph:
        """Learn the graph of `x`, `[..., nodes, signals]`. `mask` is False on padded nodes.

        `prior` and `allowed` are for `GLOPSS`.
        """
        if prior is not None or allowed is not None:
            raise ValueError(
                f"{type(self).__name__} takes no prior or allowed pairs; "
                "use GLOPSS, with any solver but 'admm' and 'grass'"
            )
        return guarded(lambda x: self._estimate(self._prepare(x, mask)), x)

    def estimate(self, x: Tensor, mask: Tensor) -> Tensor:
        """Override this to add an estimator. Call the module itself to use one.

        Args:
            x: `[graphs, nodes, signals]`, checked, in float64, and standardized if that was asked
                for. It is zero on padding, and has NaN only under `nan_policy="omit"`.
            mask: `[graphs, nodes]`, False for padding.

        Returns:
            Symmetric, non-negative weights, `[graphs, nodes, nodes]`. The diagonal and the padding
            are ignored.
        """
        raise NotImplementedError(f"{type(self).__name__} has no `estimate`; override it")

    def reset_parameters(self) -> None:
        """Undo all training. Frozen parameters, those that need no gradient, stay."""
        reset_unless_frozen(self, self._reset)

    def _reset(self) -> None:
        pass

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._options().items())

    def _options(self) -> dict[str, Any]:
        """The constructor's arguments that decide the result."""
        plain = (bool, int, float, str, tuple, type(None))
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {n: v for n, v in public.items() if isinstance(v, plain) and n != "training"}

    def _input_options(self) -> dict[str, Any]:
        return {"standardize": self.standardize, "nan_policy": self.nan_policy}

    def _prepare(self, x: Tensor, mask: Tensor | None) -> Signals:
        return prepare(x, mask, standardize=self.standardize, nan_policy=self.nan_policy)

    def _estimate(self, signals: Signals) -> Graph:
        x, layout, _ = signals.double()
        mask = x.new_ones(x.shape[:2], dtype=torch.bool) if layout.mask is None else layout.mask
        weights, name = self.estimate(x, mask), f"{type(self).__name__}.estimate"
        if getattr(weights, "shape", None) != (shape := (*mask.shape, layout.nodes)):
            raise ValueError(f"{name} must return a tensor of shape {shape}")
        weights = weights.to(x).where(pair_mask(x, mask), 0.0)
        if weights.numel():
            asymmetry = (weights - weights.mT).abs().amax() > _ASYMMETRY * weights.amax()
            if asymmetry or not (weights.isfinite() & (weights >= 0)).all():
                raise ValueError(f"{name} must return finite, symmetric weights of zero or more")
        given = None if layout.mask is None else layout.restore(layout.mask)
        return Graph(layout.restore((weights + weights.mT) / 2), mask=given)

    def _edges(self, x: Tensor, batch: Tensor, **known: Any) -> tuple[Tensor, Tensor]:
        """`edge_index` and `edge_weight` of a ragged batch, `[nodes, signals]`."""
        return padded_edges(self, x, batch, **known)


def padded_edges(
    estimator: Callable[..., Graph], x: Tensor, batch: Tensor, **known: Any
) -> tuple[Tensor, Tensor]:
    """The edges of a ragged batch, from one call for each group of similar sizes."""
    if known:
        raise ValueError(
            f"{type(estimator).__name__} takes no {' or '.join(known)} pairs for a batch; "
            "use GLOPSS, with any solver but 'admm' and 'grass'"
        )
    _, owner, counts = batch.unique(return_inverse=True, return_counts=True)
    order, sizes, parts = owner.argsort(stable=True), counts.tolist(), []
    for group in reversed(size_groups(sizes)):
        places, mask = padded_rows(list(accumulate(sizes, initial=0)), group, x.device)
        rows = order[places]
        try:
            index, weight = estimator(x[rows], mask).edges()
        except NodeError as error:
            raise NodeError(error.problem, rows[error.graph][[*error.nodes]].tolist()) from None
        parts.append(((rows.flatten() if mask is None else rows[mask])[index], weight))
    index, weight = (torch.cat(part, -1) for part in zip(*parts, strict=True))
    order = (index[0] * len(x) + index[1]).argsort()
    return index[:, order], weight[order]


def reset_unless_frozen(module: nn.Module, reset: Callable[[], object]) -> None:
    frozen = [(each, each.clone()) for each in module.parameters() if not each.requires_grad]
    reset()
    for parameter, value in frozen:
        parameter.copy_(value)


def positive(log_value: Tensor, limit: Tensor | float) -> Tensor:
    """About exp(`log_value`), but within exp(±`limit`), so no optimiser step can overflow it."""
    return (limit * (log_value / limit).tanh()).exp()
