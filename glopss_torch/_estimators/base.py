"""What every estimator has in common."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor, nn

from .._checks import check_choice
from .._graph import Graph
from .._guard import guarded
from .._signals import Signals, prepare


class Estimator(nn.Module, ABC):
    """The base of the modules that turn signals into a `Graph`. A call stores nothing.

    Args:
        standardize: Centre and scale each node's signal first. A constant node is an error.
        nan_policy: `"raise"`, or `"omit"` to use the observations that each pair has in common.
    """

    def __init__(self, *, standardize: bool = False, nan_policy: str = "raise") -> None:
        super().__init__()
        check_choice("standardize", standardize, (False, True))
        check_choice("nan_policy", nan_policy, ("raise", "omit"))
        self.standardize, self.nan_policy = standardize, nan_policy

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Graph:
        """Learn the graph of `x`, `[..., nodes, signals]`. `mask` is False on padded nodes."""
        return guarded(lambda x: self._estimate(self._prepare(x, mask)), x)

    def reset_parameters(self) -> None:
        """Undo all training."""

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._options().items())

    def _options(self) -> dict[str, Any]:
        """The constructor's arguments that decide the result."""
        return {"standardize": self.standardize, "nan_policy": self.nan_policy}

    def _prepare(self, x: Tensor, mask: Tensor | None) -> Signals:
        return prepare(x, mask, standardize=self.standardize, nan_policy=self.nan_policy)

    @abstractmethod
    def _estimate(self, signals: Signals) -> Graph: ...


def positive(log_value: Tensor, limit: Tensor | float) -> Tensor:
    """About exp(`log_value`), but within exp(±`limit`), so no optimiser step can overflow it."""
    return (limit * (log_value / limit).tanh()).exp()
