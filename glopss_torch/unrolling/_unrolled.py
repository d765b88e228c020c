"""Any iteration as an estimator."""

from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._core.checks import check_count, check_positive, warn_unconverged
from .._core.construction import accepted_by, plain_attributes, rebuild, stored_construction
from .._core.guard import guarded
from .._core.layout import Layout
from .._core.options import Option, or_none
from .._core.parameters import call_like
from .._estimator.base import INPUT_OPTIONS, takes_tables
from .._glopss.solve import solve
from .._graph import Graph
from .._signals.distances import distinct_distances
from .._signals.prepare import Signals
from ._admm import ADMM
from ._dual_gradient import DualGradient
from ._frozen import costs
from ._iteration import Z_PER_COST, Iteration, Run, ShippedIteration
from ._layered import Trainable, layer_distances, working_dtype
from ._primal_dual import PrimalDual
from ._scaled import Scaled, scaled

_SHIPPED_ITERATIONS = {kind.__name__: kind for kind in (ADMM, PrimalDual, DualGradient)}
_DEFAULT_LAYERS = 20
# Steps change only the path, but α, β and γ move its end. Near the optimum, the optimiser's noise
# in them would undo all that the steps gain, so there they learn at this fraction of the rate.
_PENALTY_RATE = 0.01


class Unrolled(Trainable):
    """A fixed number of steps of an `Iteration`, as a trainable estimator.

    It scales the distances for a degree, handles batches, masks and dtypes, and joins far outliers
    itself. A graph's `residual` is a proven, cautious bound on its relative distance to `optimum`.

    `from_pretrained` runs no stored code, so pass it your class, or an instance of it:
    `Unrolled.from_pretrained(path, iteration=Mine)`.

    Args:
        iteration: Such as `DualGradient(20)`, or one of your own.
        num_layers: The number of steps. The default is the iteration's own `num_layers`, or 20.
        degree: Sets the scale of the distances as in `GLOPSS`, but by the closed form alone.
        tol: If the residual is above this, `converged` is False, and in evaluation mode a warning
            follows.
        standardize, nan_policy: As in `Estimator`.

    Example:
        >>> model = Unrolled(DualGradient(), num_layers=200)
        >>> x = torch.randn(12, 40, dtype=torch.float64)
        >>> torch.allclose(model(x).adjacency, model.optimum(x).adjacency, atol=1e-6)
        True
    """

    _declared: ClassVar[dict[str, Option]] = {
        "num_layers": Option(check_count),
        "degree": Option(or_none(check_positive)),
        "tol": Option(or_none(check_positive)),
        **INPUT_OPTIONS,
    }
    _bytes_per_pair = 120

    def __init__(
        self,
        iteration: Iteration,
        num_layers: int | None = None,
        *,
        degree: float | None = None,
        tol: float | None = None,
        standardize: bool = False,
        nan_policy: str = "raise",
    ) -> None:
        super().__init__(standardize=standardize, nan_policy=nan_policy)
        if not isinstance(iteration, Iteration):
            raise TypeError(f"iteration={iteration!r} is no Iteration; pass one, such as ADMM(20)")
        self._hold(iteration)
        if num_layers is None:
            num_layers = getattr(iteration, "num_layers", None) or _DEFAULT_LAYERS
        self.num_layers = num_layers
        self.degree = degree
        self.tol = tol
        Unrolled._apply_options(self)
        made = {name: value for name, value in iteration.state_dict().items() if not is_lazy(value)}
        self._initial = {name: value.clone() for name, value in made.items()}

    @takes_tables
    def distances(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """The rescaled squared distances that the layers see. `solve` of them is their optimum."""
        signals = self._prepare(x, mask).double()
        cost = costs(distinct_distances(signals), signals.layout.mask, self.degree)
        return signals.layout.restore(Z_PER_COST * cost)

    @takes_tables
    def optimum(self, x: Tensor, mask: Tensor | None = None) -> Graph:
        """The exact solution of the problem that the layers are given."""
        return solve(self.distances(x, mask), mask)

    @takes_tables
    def settings(self, x: Tensor, mask: Tensor | None = None) -> dict[str, Tensor]:
        """By name, the values that each layer uses on these signals, as `[..., layers]`."""
        return guarded(lambda x: self._settings(self._prepare(x, mask).double()), x)

    def _apply_options(self) -> None:
        most = self.iteration.num_layers if isinstance(self.iteration, ShippedIteration) else None
        if most is not None and self.num_layers > most:
            raise ValueError(
                f"num_layers={self.num_layers} is more than the {most} that have values; "
                "build it with more, or with values that all layers share"
            )

    def _reset(self) -> None:
        """By the iteration's own `reset_parameters`, or else to the values that it came with."""
        if hasattr(self.iteration, "reset_parameters"):
            self.iteration.reset_parameters()  # type: ignore[operator]
        else:
            self.iteration.load_state_dict(self._initial, strict=False)

    def _hold(self, iteration: Iteration) -> None:
        self.iteration = iteration

    def _options(self) -> dict[str, Any]:
        if "iteration" not in self._modules:  # a subclass's own options describe it
            return super()._options()
        name = type(self.iteration).__name__
        iteration = {"iteration": name, "iteration_options": plain_attributes(self.iteration)}
        return iteration | super()._options()

    def _rate_factors(self, target: str) -> dict[nn.Parameter, float]:
        iteration = self.iteration
        if target == "optimum" and isinstance(iteration, ShippedIteration) and iteration.warm_start:
            return {iteration.get_parameter("schedule.log_penalties"): _PENALTY_RATE}
        return {}

    def _stored_options(self) -> dict[str, Any]:
        return super()._stored_options() | stored_construction(self.iteration, "iteration_")

    @classmethod
    def _from_options(cls, stored: dict[str, Any], given: dict[str, Any]) -> Self:
        if "iteration" in stored:
            iteration = _iteration_from(stored, given.get("iteration"))
            given = given | accepted_by(cls, {"iteration": iteration})
        plain = {name: value for name, value in stored.items() if not name.startswith("iteration_")}
        return super()._from_options(plain, given)

    def _estimate(self, signals: Signals) -> Graph:
        graph = super()._estimate(signals)
        if not self.training and self.tol is not None:
            remedy = "These layers do not suit these signals; use GLOPSS, or train on their like."
            warn_unconverged(graph.converged, graph.residual, self.tol, remedy)
        return graph

    def _run(self, signals: Signals, every_layer: bool) -> list[Graph]:
        signals = signals.double()
        self._check_fits(signals)
        problem = self._scaled(signals)
        weights = self._weights(problem, every_layer)
        first_depth = self.num_layers + 1 - len(weights)
        return [
            self._graph(problem, w, depth, signals.layout)
            for depth, w in enumerate(weights, first_depth)
        ]

    def _scaled(self, signals: Signals) -> Scaled:
        z, mask = layer_distances(signals)
        return scaled(z, mask, self.degree, working_dtype(signals.layout))

    def _weights(self, problem: Scaled, every_layer: bool) -> list[Tensor]:
        """The checked weights of the layers, without the outliers."""
        seen = problem.for_layers
        run = call_like(seen.cost, self.iteration, seen, self.num_layers, every_layer)
        _check_weights(run, type(self.iteration).__name__)
        return [(w + w.mT) / 2 for w in run.weights]

    def _graph(self, problem: Scaled, w: Tensor, depth: int, layout: Layout) -> Graph:
        w = problem.with_outliers(w)
        residual = problem.error_bound(w)
        iterations = torch.full_like(residual, depth, dtype=torch.long)
        status = layout.status(iterations, residual, self.tol)
        return Graph(layout.restore_matrix(w), **status)

    def _settings(self, signals: Signals) -> dict[str, Tensor]:
        values = self._values_by_layer(self._scaled(signals))
        shape = signals.layout.graphs, self.num_layers
        return {
            name: signals.layout.restore(value[..., : self.num_layers].expand(shape))
            for name, value in values.items()
        }

    def _values_by_layer(self, problem: Scaled) -> dict[str, Tensor]:
        seen = problem.for_layers
        return call_like(seen.cost, self.iteration, seen, method="settings")


def _check_weights(run: Run, name: str) -> None:
    if run.extremes is None:
        return
    for layer, (least, largest) in enumerate(run.extremes.tolist()):
        if not (least > -torch.inf and largest < torch.inf):
            raise ValueError(
                f"{name}.weights is not finite after layer {layer}; "
                "take smaller steps, or look for a division by zero on padding"
            )
        if least < 0:
            raise ValueError(
                f"{name}.weights is negative ({least:.3g}) after layer {layer}; "
                "return the weights after a relu"
            )


def _iteration_from(stored: dict[str, Any], given: Any) -> Iteration:
    """The caller's instance, or the caller's class or a shipped one with the stored options."""
    name = stored["iteration"]
    iteration = _SHIPPED_ITERATIONS.get(name) if given is None else given
    if iteration is None:
        raise ValueError(
            f"these weights are for the iteration {name}, and loading runs no stored code; "
            f"pass iteration={name}"
        )
    if isinstance(iteration, Iteration):
        return iteration
    try:
        return rebuild(iteration, stored["iteration_options"], stored.get("iteration_call"), {})
    except TypeError as error:
        raise ValueError(
            f"{name} cannot be built from its stored attributes ({error}); "
            f"pass an instance, iteration={name}(...)"
        ) from error
