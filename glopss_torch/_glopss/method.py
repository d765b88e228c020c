"""The user's choice of solver: one of the exact ones, or the paper's iterations."""

from dataclasses import dataclass
from typing import Any

import torch

from .._admm import ADMMOptions
from .._admm.prox import SHRINK
from .._admm.run import ADMMPlan
from .._core.checks import check_choice, check_count, check_positive
from .._core.choices import SOLVERS
from .._exact.problem import Settings

_FEW_PAIRS = 2**20  # which tensor operations solve in about a second


def solver_for_one_call(pairs: int) -> str:
    """For a solve of that many padded pairs, by a program that may well make no other.

    The CPU kernel takes far longer to compile than small work takes without it. The choice does not
    look at the cache, so that the result is the same in every run.
    """
    return "newton" if pairs <= _FEW_PAIRS else "auto"


@dataclass(frozen=True)
class Method:
    """The user's choice of solver, and its options."""

    solver: str
    regularizer: str
    tol: float | None
    max_iter: int | None
    admm: ADMMOptions | None

    def __post_init__(self) -> None:
        check_choice("solver", self.solver, SOLVERS)
        check_choice("regularizer", self.regularizer, SHRINK)
        if self.tol is not None:
            check_positive("tol", self.tol)
        if self.max_iter is not None:
            check_count("max_iter", self.max_iter)
        if self.admm is not None and not (isinstance(self.admm, ADMMOptions) and self.iterative):
            raise ValueError(
                f"admm={self.admm!r} does not go with solver={self.solver!r}; "
                "pass ADMMOptions, with solver='admm' or 'grass'"
            )

    @property
    def iterative(self) -> bool:
        return self.solver in ("admm", "grass")

    def tolerance(self, dtype: torch.dtype) -> float:
        """The residual to reach, for a caller's dtype."""
        if self.tol:
            return float(self.tol)
        return 1e-8 if dtype == torch.float64 else 1e-5

    def settings(
        self,
        dtype: torch.dtype,
        by_degree: bool = False,
        degree: Any = None,
        metric: str = "euclidean",
        has_gaps: bool = False,
        balanced: bool = False,
    ) -> Settings:
        """Those of Newton's method, which also finds the scale for the paper's iterations."""
        max_iter = None if self.iterative else self.max_iter
        return Settings(
            solver="auto" if self.iterative else self.solver,
            single=dtype != torch.float64,
            tol=self.tolerance(dtype),
            max_iter=int(max_iter or 1000),
            by_degree=by_degree,
            degree=degree,
            metric=metric,
            has_gaps=has_gaps,
            balanced=balanced,
        )

    def admm_plan(self, dtype: torch.dtype) -> ADMMPlan:
        """How to run the paper's iterations."""
        return ADMMPlan(
            regularizer=self.regularizer,
            grouped=self.solver == "grass",
            options=self.admm or ADMMOptions(),
            tol=self.tolerance(dtype),
            max_iter=self.max_iter or 20_000,
        )
