"""The paper's problem on given distances."""

from typing import Any

import torch
from torch import Tensor

from ._checks import as_mask, as_tensor, check_positive
from ._graph import EdgeList, Graph
from ._guard import guarded
from ._layout import Layout, node_counts, pair_mask
from ._solvers.admm import ADMMOptions, ADMMOutcome
from ._solvers.admm_step import ADMMState
from ._solvers.exact import Method, Optimum, Penalties, Source, reduction, solve_penalised
from ._solvers.neighbours import MatrixMetric

_ASYMMETRY = 1e-4  # relative; float32 distances from a matrix product are no more symmetric
_STRIP = 256  # rows compared with their columns at once; a whole transpose would miss the cache
_FLOAT32_COST, _FLOAT64_COST = 1e15, 1e140  # the square of a cost must stay finite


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
        optimum: Optimum,
        outcome: ADMMOutcome | None,
    ) -> None:
        super().__init__(**layout.fields(*optimum))
        self._z, self._penalties, self._layout = z, penalties, layout
        self.state = None if outcome is None else ADMMState(*map(layout.restore, outcome.state))
        self.history = None
        if outcome is not None and outcome.history is not None:
            self.history = {name: layout.restore(rows) for name, rows in outcome.history.items()}

    @property
    def k(self) -> Tensor:
        """An optimal K, `[..., nodes, nodes]`: −S/(2·nodes) times the identity if γ < 2, else 0.

        K is not unique. The one that the paper's iterations reached is `state.k`.
        """
        real = self._real_nodes()
        level = self._smoothness() / (2 * node_counts(self._z, self._layout.mask).clamp_min(1))
        diagonal = -level * (self._penalties[2] < 2) * real
        return self._layout.restore(torch.diag_embed(diagonal.squeeze(-1)))

    @property
    def r(self) -> Tensor:
        """The optimal r, which is zero."""
        return torch.zeros_like(self.residual)

    @property
    def objective(self) -> Tensor:
        """The paper's objective at `adjacency`, `k` and `r`, one for each graph."""
        alpha, beta, gamma = self._penalties
        w = self.adjacency.reshape(self._z.shape).double()
        degrees = w.sum(-1, keepdim=True).where(self._real_nodes(), 1.0)
        value = (
            2 * reduction(1.0, 1.0, gamma)[0] * self._smoothness()
            - alpha * degrees.log().sum(1, keepdim=True)
            + beta * w.square().sum((1, 2), keepdim=True) / 2
        )
        return self._layout.restore(value.view(-1))

    def _member(self, edges: EdgeList, **fields: Tensor) -> Graph:
        return Graph(edges, **fields)

    def _smoothness(self) -> Tensor:
        w = self.adjacency.reshape(self._z.shape)
        return (self._z.double() * w).sum((1, 2), keepdim=True) / 4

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

        minimise    S + 2 tr K + r − α Σ log(degrees) + β ‖w‖² + γ h(K),     S = ½ zᵀw
        subject to  w ≥ 0,   r ≥ 0,   S + 2 tr K + r ≥ 0

    Here z and w count each pair once.

    Args:
        z: `[..., nodes, nodes]`, symmetric and non-negative. The diagonal is ignored.
        mask: `[..., nodes]`, False for padding.
        alpha, beta, gamma: Positive numbers, or tensors that broadcast to the batch shape.
        regularizer: h is the nuclear norm (`"low_rank"`) or the sum of the column norms
            (`"column_sparse"`). Both give the same graph.
        solver: `"auto"`, `"newton"`, `"sparse"`, `"admm"` or `"grass"`.
        tol: The residual to reach. The default is 1e-8 in float64, and 1e-5 otherwise.
        max_iter: The default is 1,000 Newton steps, or 20,000 of the paper's iterations.
        admm: The options of `"admm"` and `"grass"`.
        history: Record every iteration of `"admm"` or `"grass"`.

    Example:
        >>> z = torch.tensor([[0.0, 1, 40], [1, 0, 1], [40, 1, 0]])
        >>> solve(z).edge_index.tolist()
        [[0, 1, 1, 2], [1, 0, 2, 1]]
    """
    method = Method(solver, regularizer, tol, max_iter, admm)
    if history and not method.iterative:
        raise ValueError(f"solver={solver!r} keeps no history; use solver='admm' or 'grass'")
    return guarded(_solve, z, mask, (alpha, beta, gamma), method, history)


def _solve(z: Any, mask: Any, given: Penalties, method: Method, record: bool) -> Solution:
    z = as_tensor("z", z)
    if z.ndim < 2 or z.shape[-1] != z.shape[-2]:
        raise ValueError(f"z has shape {tuple(z.shape)}; pass [..., nodes, nodes]")
    layout = Layout(tuple(z.shape[:-1]), z.dtype, None)
    mask = as_mask(mask, layout.shape, z.device)
    z = z.reshape(layout.graphs, layout.nodes, layout.nodes)
    if z.dtype != torch.float64:
        z = z.float()
    if mask is not None:
        layout = layout._replace(mask=mask.reshape(z.shape[:2]))
        z = z.where(pair_mask(z, layout.mask), 0.0)
    alpha, beta, gamma = given
    penalties = (
        _penalty("alpha", alpha, layout, z),
        _penalty("beta", beta, layout, z),
        _penalty("gamma", gamma, layout, z),
    )
    if z.numel():
        z = _checked(z, layout, reduction(*penalties)[0])

    def metric(graph: int, kept: Tensor | None) -> MatrixMetric:
        return MatrixMetric(z[graph] if kept is None else z[graph][kept[:, None], kept])

    result = solve_penalised(Source(layout, z, lambda: z, metric), penalties, method, record)
    return Solution(z, penalties, layout, *result)


def _penalty(name: str, value: float | Tensor, layout: Layout, z: Tensor) -> float | Tensor:
    check_positive(name, value)
    if not isinstance(value, Tensor):
        return float(value)
    try:
        value = value.squeeze() if value.numel() == 1 else value
        return value.to(z.device).double().broadcast_to(layout.shape[:-1]).reshape(-1, 1, 1)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}; pass one number, or one for each graph, "
            f"of shape {layout.shape[:-1]}"
        ) from None


def _symmetric(z: Tensor) -> bool:
    if z.shape[1] <= _STRIP or not z.is_cpu:
        return torch.equal(z, z.mT)
    return all(
        torch.equal(z[:, i:, i : i + _STRIP], z[:, i : i + _STRIP, i:].mT)
        for i in range(0, z.shape[1], _STRIP)
    )


def _checked(z: Tensor, layout: Layout, scale: float | Tensor) -> Tensor:
    """`z`, exactly symmetric, in a dtype that can hold its costs."""
    values = z.detach()
    least, most = map(float, values.aminmax())
    if not (_symmetric(values) and least >= 0 and most < torch.inf):
        values = values.where(pair_mask(z, None), 0.0)
        slop = _ASYMMETRY * (values + values.mT + values.mean((1, 2), keepdim=True)).abs()
        for faulty, remedy in (
            (~values.isfinite(), "distances must be finite"),
            (values < 0, "pass squared distances, clamped at zero"),
            ((values - values.mT).abs() > slop, "z must be symmetric, so pass (z + z.mT) / 2"),
        ):
            if faulty.any():
                graph, i, j = faulty.nonzero()[0].tolist()
                place = [*layout.locate(graph), i, j]
                raise ValueError(f"z{place} is {float(values[graph, i, j]):g}; {remedy}")
        z = (z / 2 + z.mT / 2).where(pair_mask(z, None), 0.0)
        most = float(values.amax())
    cost = most * (float(scale.detach().max()) if isinstance(scale, Tensor) else scale)
    if cost > _FLOAT64_COST:
        raise ValueError(f"z / sqrt(alpha * beta) reaches {cost:g}; rescale z, alpha or beta")
    return z.double() if cost > _FLOAT32_COST else z
