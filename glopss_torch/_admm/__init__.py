"""The paper's iterations, and their options."""

from dataclasses import dataclass

from .._core.checks import check_choice, check_positive
from .step import ADMMState


@dataclass(frozen=True, kw_only=True)
class ADMMOptions:
    """Options of `solver="admm"` and `solver="grass"`. The defaults need no tuning.

    Attributes:
        rho: The penalty, or its first value if `adaptive`. None picks it from the distances.
        steps: `"auto"`, `"paper"` for the paper's bounds, or the steps on w, u, K and v.
        normalize: Divide the scalar constraint by ‖z/2‖, which allows far longer steps. It is
            off with `steps="paper"`, whose bounds are for the constraint as printed.
        adaptive: Double or halve ρ when the primal and dual residuals are out of balance.
        start: The first iterate, such as the `state` of an earlier solution. None is zero.
    """

    rho: float | None = None
    steps: str | tuple[float, float, float, float] = "auto"
    normalize: bool = True
    adaptive: bool = False
    start: ADMMState | None = None

    def __post_init__(self) -> None:
        if self.rho is not None:
            check_positive("rho", self.rho)
        if isinstance(self.steps, str):
            check_choice("steps", self.steps, ("auto", "paper"))
            return
        if not isinstance(self.steps, tuple | list) or len(self.steps) != 4:
            raise ValueError(f"steps={self.steps!r} is not four numbers; pass one for w, u, K, v")
        for size in self.steps:
            check_positive("steps", size)
