"""The paper's problem on given distances."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._admm import ADMMOptions
from .._admm.run import ADMMOutcome
from .._admm.solve import BYTES_PER_PAIR, solve_by_admm
from .._admm.step import ADMMState
from .._core.checks import check_fits, check_positive
from .._core.edges import EdgeList
from .._core.guard import guarded
from .._core.layout import Layout, node_counts, pair_mask
from .._core.operators import under_vmap
from .._core.precision import widest
from .._exact.problem import Edges, Inputs
from .._exact.solve import optimum
from .._graph import Graph
from .._signals.prepare import prepare_distances
from .method import Method

_LARGEST_COST = 1e140  # the square of a cost must stay finite
_LEAST_LOG_SCALE = -600.0  # and the scale above zero

Scalar = Tensor | float  # a number, or one for each graph as [graphs, 1, 1]


class Penalties(NamedTuple):
    alpha: Scalar
    beta: Scalar
    gamma: Scalar


class Solution(Graph):
    """The `Graph` that `solve` returns, with the paper's other variables.

    Attributes:
        state: The last `ADMMState` of `"admm"` or `"grass"`, which can start another solve.
        history: With `history=True`, the `residual`, `primal_residual`, `dual_residual`,
            `objective` and `rho` of each iteration, as `[..., iterations]`.
    """

    def __init__(
        self,
        z: Tensor,
        penalties: Penalties,
        layout: Layout,
        outcome: ADMMOutcome | None,
        **fields: Any,
    ) -> None:
        super().__init__(**fields)
        self._z = z
        self._penalties = tuple(penalties)
        self._layout = layout
        self.state = None
        if outcome is not None:
            self.state = ADMMState._make(map(layout.restore, outcome.state))
        self.history = None
        if outcome is not None and outcome.history is not None:
            self.history = {name: layout.restore(rows) for name, rows in outcome.history.items()}

    @property
    def k(self) -> Tensor:
        """An optimal K, `[..., nodes, nodes]`: −S/(2·nodes) times the identity if γ < 2, else 0.

        K is not unique. The one that the paper's iterations reached is `state.k`.
        """
        _, _, gamma = self._penalties
        level = self._smoothness() / (2 * node_counts(self._z, self._layout.mask).clamp_min(1))
        diagonal = -level * (gamma < 2) * self._real_nodes()
        return self._layout.restore(torch.diag_embed(diagonal.squeeze(-1)))

    @property
    def r(self) -> Tensor:
        """The optimal r, which is zero."""
        return torch.zeros_like(self.residual)

    @property
    def objective(self) -> Tensor:
        """The paper's objective at `adjacency`, `k` and `r`, one for each graph."""
        alpha, beta, gamma = self._penalties
        w = self.adjacency.reshape(self._z.shape).to(widest(self._z.device))
        degrees = w.sum(-1, keepdim=True).where(self._real_nodes(), 1.0)
        value = (
            _uncancelled(gamma) * self._smoothness()
            - alpha * degrees.log().sum(1, keepdim=True)
            + beta * w.square().sum((1, 2), keepdim=True) / 2
        )
        return self._layout.restore(value.view(-1))

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        changed = super()._map(function)
        changed._layout = changed._layout._replace(dtype=changed.residual.dtype)
        return changed

    def _blank(self) -> Graph:
        """A part is a plain graph, since the paper's variables are those of the whole batch."""
        return object.__new__(Graph)

    def _smoothness(self) -> Tensor:
        w = self.adjacency.reshape(self._z.shape)
        return (self._z * w.to(widest(w.device))).sum((1, 2), keepdim=True) / 4

    def _real_nodes(self) -> Tensor:
        return pair_mask(self._z, self._layout.mask).any(-1, keepdim=True)


def solve(
    z: Tensor,
    mask: Tensor | None = None,
    *,
    alpha: float | Tensor = 1.0,
    beta: float | Tensor = 1.0,
    gamma: float | Tensor = 1.0,
    regularizer: str = "low_rank",
    solver: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    admm: ADMMOptions | None = None,
    history: bool = False,
) -> Solution:
    """Solve the paper's problem on squared distances, differentiably in z, α, β and γ.

    The problem is::

        minimise    S + 2 tr K + r − α Σ log(degrees) + β ‖w‖² + γ h(K),     S = ½ zᵀw
        subject to  w ≥ 0,   r ≥ 0,   S + 2 tr K + r ≥ 0

    Here z and w count each pair once.

    Args:
        z: `[..., nodes, nodes]`, symmetric and non-negative. The diagonal is ignored.
        mask: `[..., nodes]`, False for padding.
        alpha, beta, gamma: Positive numbers, or tensors that broadcast to the batch shape.
        regularizer: h is the nuclear norm (`"low_rank"`) or the sum of the column norms
            (`"column_sparse"`). Both give the same graph.
        solver: `"compiled"` (a CPU kernel), `"newton"` or `"sparse"` (the same method in tensor
            operations), `"triton"` (a GPU kernel for up to 128 nodes), or the paper's `"admm"` or
            `"grass"`. `"auto"` picks one of the first three, by device and size.
        tol: The residual to reach. The default is 1e-8 in float64, and 1e-5 otherwise.
        max_iter: The default is 1,000 Newton steps, or 20,000 of the paper's iterations.
        admm: The options of `"admm"` and `"grass"`.
        history: Record every iteration of `"admm"` or `"grass"`.

    Example:
        >>> z = torch.tensor([[0.0, 1, 40], [1, 0, 1], [40, 1, 0]])
        >>> solve(z).edge_index.tolist()
        [[0, 1, 1, 2], [1, 0, 2, 1]]
    """
    method = Method(solver=solver, regularizer=regularizer, tol=tol, max_iter=max_iter, admm=admm)
    if history and not method.iterative:
        raise ValueError(f"solver={solver!r} keeps no history; use solver='admm' or 'grass'")
    return guarded(_solve, z, mask, Penalties(alpha, beta, gamma), method, history)


def _solve(z: Any, mask: Any, given: Penalties, method: Method, record: bool) -> Solution:
    distances = prepare_distances("z", z, mask)
    z = distances.x
    layout = distances.layout
    checked = {name: _penalty(name, value, layout, z) for name, value in given._asdict().items()}
    penalties = Penalties(**checked)
    _check_costs(z, _scale(penalties))
    if method.iterative and layout.nodes > 1 and len(z):
        check_fits(len(z), layout.nodes, BYTES_PER_PAIR, z.device)
        outcome, fields = iterate(z, layout, penalties, method, record)
        return Solution(z, penalties, layout, outcome, **fields)
    log_scale, gain = reduced(penalties, z)
    settings = method.settings(layout.dtype, metric="precomputed")
    found = optimum(Inputs(x=z, mask=layout.mask, log_factor=log_scale), settings)
    return Solution(z, penalties, layout, None, **graph_fields(found, gain, layout, settings.tol))


def _check_costs(z: Tensor, scale: Scalar) -> None:
    if not z.numel():
        return
    largest_scale = float(scale.detach().max()) if isinstance(scale, Tensor) else scale
    cost = float(z.detach().amax()) * largest_scale
    if cost > _LARGEST_COST:
        raise ValueError(f"z / sqrt(alpha * beta) reaches {cost:g}; rescale z, alpha or beta")


def reduced(penalties: Penalties, like: Tensor) -> tuple[Tensor, Scalar]:
    """The logarithm of the scale of the problem with α = β = 1, and the factor on its weights."""
    scale = _scale(penalties)
    gain = (penalties.alpha / penalties.beta) ** 0.5
    if isinstance(scale, Tensor):
        return scale.log().flatten().clamp_min(_LEAST_LOG_SCALE), gain
    log_scale = max(math.log(scale or math.ulp(0)), _LEAST_LOG_SCALE)
    return like.new_full((1,), log_scale, dtype=widest(like.device)), gain


def edge_list(found: Edges, gain: Scalar, layout: Layout) -> EdgeList:
    """The solver's edges in the caller's dtype, with their weights times the `gain`."""
    source, target = found.pairs.unbind()
    weight = found.weight
    if isinstance(gain, Tensor) and gain.ndim:
        graph_of_edge = source // max(layout.nodes, 1)
        weight = weight * gain.flatten()[graph_of_edge]
    elif isinstance(gain, Tensor) or gain != 1:
        weight = weight * gain
    return EdgeList(
        source=source,
        target=target,
        weight=weight.to(dtype=layout.dtype),
        shape=layout.shape,
        directed=(found.edge_index, found.place),
    )


def graph_fields(found: Edges, gain: Scalar, layout: Layout, tol: float) -> dict[str, Any]:
    """The arguments of `Graph`."""
    edges = edge_list(found, gain, layout)
    status = layout.status(found.iterations, found.residual, tol)
    # Under `vmap` the number of edges must not depend on the values.
    if under_vmap():
        return {"adjacency": edges.dense()} | status
    return {"adjacency": edges} | status


def iterate(
    z: Tensor, layout: Layout, penalties: Penalties, method: Method, record: bool = False
) -> tuple[ADMMOutcome, dict[str, Any]]:
    """Run the paper's iterations, and return their outcome and the arguments of `Graph`."""
    plan = method.admm_plan(layout.dtype)._replace(record=record)
    single = layout.dtype != torch.float64
    weights, outcome = solve_by_admm(z, layout.mask, penalties, plan, single)
    status = layout.status(outcome.iterations, outcome.residual, plan.tol)
    return outcome, {"adjacency": layout.restore(weights)} | status


def _uncancelled(gamma: Scalar) -> Scalar:
    """The part of the smoothness that K cannot cancel at a profit: min(1, γ/2)."""
    if isinstance(gamma, Tensor):
        return (gamma / 2).clamp_max(1)
    return min(gamma / 2, 1)


def _scale(penalties: Penalties) -> Scalar:
    """The factor from distances to the costs of the problem with α = β = 1."""
    return _uncancelled(penalties.gamma) / (2 * (penalties.alpha * penalties.beta) ** 0.5)


def _penalty(name: str, value: float | Tensor, layout: Layout, z: Tensor) -> float | Tensor:
    check_positive(name, value)
    if not isinstance(value, Tensor):
        return float(value)
    try:
        if value.numel() == 1:
            value = value.squeeze()
        return (
            value.to(z.device, widest(z.device)).broadcast_to(layout.shape[:-1]).reshape(-1, 1, 1)
        )
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}; pass one number, or one for each graph, "
            f"of shape {layout.shape[:-1]}"
        ) from None
