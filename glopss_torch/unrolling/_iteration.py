"""The problem that an iteration solves, and the one loop that runs every iteration."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._admm.step import ADMMProblem, make_problem
from .._core.checks import check_choice, check_count
from .._core.construction import RemembersArguments
from ._frozen import rough_solution

Z_PER_COST = 4  # with γ = 1, the paper's cost is z/4


class Problem(NamedTuple):
    """Minimise Σ cost·w − Σ log(degree) + Σ w² over w ≥ 0, with each pair counted once.

    A node's degree is the sum of its row of w. At the optimum, w = [λᵢ + λⱼ − cost]₊ / 2, where
    λ is 1 / degree. The costs are scaled so that λ and the degrees are of the order of 1.

    Attributes:
        cost: `[graphs, nodes, nodes]`, symmetric, and zero where `pairs` is False.
        pairs: Booleans of that shape, False on the diagonal and on padding.
    """

    cost: Tensor
    pairs: Tensor

    @property
    def num_nodes(self) -> Tensor:
        """The real nodes of each graph, but at least two, `[graphs, 1, 1]`."""
        return self.pairs.any(-1, keepdim=True).sum(1, keepdim=True).clamp_min(2).to(self.cost)

    def rough_dual(self) -> Tensor:
        """A guess of λ to start from, `[graphs, nodes, 1]`. It costs a few iterations' work."""
        return rough_solution(as_admm_problem(self)).dual


def as_admm_problem(problem: Problem) -> ADMMProblem:
    """The paper's form of the same problem."""
    return make_problem(Z_PER_COST * problem.cost, problem.pairs.any(-1))


class Iteration(RemembersArguments):
    """One step of a solver, which owns what is learned. Override `start`, `step` and `weights`.

    `Unrolled` runs it in the dtype and on the device of the signals. A call must store nothing on
    the module, so whatever the layers share belongs in the state.

    Example:
        >>> class Descent(Iteration):  # on λ
        ...     def start(self, problem):
        ...         return problem.rough_dual()
        ...
        ...     def step(self, problem, dual, layer):
        ...         degrees = self.weights(problem, dual).sum(-1, keepdim=True)
        ...         moved = dual - degrees / problem.num_nodes
        ...         return (moved + (moved**2 + 4 / problem.num_nodes).sqrt()) / 2
        ...
        ...     def weights(self, problem, dual):
        ...         return (dual + dual.mT - problem.cost).relu() * problem.pairs / 2
        >>> from glopss_torch.unrolling import Unrolled
        >>> bool(Unrolled(Descent(), num_layers=300)(torch.randn(12, 30)).residual < 1e-3)
        True
    """

    def start(self, problem: Problem) -> Any:
        """The first state: a tensor, or a named tuple of them."""
        raise NotImplementedError(f"{type(self).__name__} has no `start`; override it")

    def step(self, problem: Problem, state: Any, layer: int) -> Any:
        """The next state. `layer` counts from 0."""
        raise NotImplementedError(f"{type(self).__name__} has no `step`; override it")

    def weights(self, problem: Problem, state: Any) -> Tensor:
        """The graph of a state, `[graphs, nodes, nodes]`, finite and not negative.

        It is averaged with its transpose, and ignored where `problem.pairs` is False.
        """
        raise NotImplementedError(f"{type(self).__name__} has no `weights`; override it")

    def settings(self, problem: Problem) -> dict[str, Tensor]:
        """Override this to have values read and drawn: by name, each `[graphs, layers]`."""
        return {}

    def forward(self, problem: Problem, num_layers: int, every_layer: bool) -> "Run":
        """Run the layers. Nothing here waits for the device."""
        kept = []
        extremes = []
        state = self.start(problem)
        for layer in range(num_layers):
            state = self.step(problem, state, layer)
            weights = self.weights(problem, state)
            self._check_shape(weights, problem, layer)
            weights = weights.where(problem.pairs, 0.0)
            if weights.numel():
                extremes.append(torch.stack(weights.detach().aminmax()))
            if every_layer or layer == num_layers - 1:
                kept.append(weights)
        return Run(weights=kept, extremes=torch.stack(extremes) if extremes else None)

    def _check_shape(self, weights: Any, problem: Problem, layer: int) -> None:
        if not isinstance(weights, Tensor) or weights.shape != problem.cost.shape:
            found = tuple(weights.shape) if isinstance(weights, Tensor) else type(weights).__name__
            raise ValueError(
                f"{type(self).__name__}.weights gave {found} after layer {layer}; "
                f"return a tensor of the shape of problem.cost, {tuple(problem.cost.shape)}"
            )


class Run(NamedTuple):
    weights: list[Tensor]  # after each layer, or after the last alone
    extremes: Tensor | None  # the least and the largest weight of each layer, [layers, 2]


class ShippedIteration(Iteration):
    """An iteration with values for each of `num_layers` layers, or with one set for all."""

    def __init__(self, num_layers: int | None, warm_start: bool) -> None:
        super().__init__()
        if num_layers is not None:
            check_count("num_layers", num_layers)
        check_choice("warm_start", warm_start, (False, True))
        self.num_layers = num_layers
        self.warm_start = warm_start

    def extra_repr(self) -> str:
        return f"num_layers={self.num_layers}, warm_start={self.warm_start}"

    def _place(self, layer: int) -> int:
        """Which set of values a layer uses."""
        return 0 if self.num_layers is None else layer


def by_graph_and_layer(values: dict[str, Tensor]) -> dict[str, Tensor]:
    """From `[layers, graphs, 1, 1]` to the shape that `Iteration.settings` returns."""
    return {name: value.flatten(1).T for name, value in values.items()}
