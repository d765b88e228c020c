"""The gradient of the optimum, from the optimality conditions alone.

With g the gradient in the edges' weights, solve (B Bᵀ + 2 diag(Bw)² / α) y = B g over the edges.
The gradient in their costs is then (Bᵀy − g) / 2, whichever solver found w. That in a node's log α
is minus its λ times the sum of those over its edges.
"""

import torch
from torch import Tensor

from .._core.precision import double
from .constants import SETTLED
from .tensor.pairs import DENSE, SparsePairs

REFINEMENTS = 8
ACCURACY = 1e-6  # of the linear system, relative to its terms; short of it, backward raises
WELL_CURVED = 1e-3  # above this curvature at every node, one solve is accurate
EVEN = 100.0  # and if no weighted degree of a balanced graph is this many times another
LEAST_CURVATURE = 1e-9  # below this, rounding decides y along the Hessian's null space
# Up to these, the system is factorised as padded matrices, in a few operators. Conjugate gradients
# would take hundreds.
_DENSE_NODES = 512
_DENSE_PAIRS = 2**25
INACCURATE = (
    "the gradient cannot be computed accurately: the distances are too large for alpha and "
    "beta. Rescale the signals, or ask for a degree."
)


def solve_tolerance(single: bool) -> float:
    """Of conjugate gradients, for a caller in float32 or in float64."""
    return 1e-6 if single else 1e-10


def cost_gradient(
    ends: Tensor,
    weight: Tensor,
    grad: Tensor,
    owner: Tensor,
    single: bool,
    alpha: Tensor | None = None,
) -> Tensor:
    """The gradient in the costs of the edges `ends`, `[2, edges]`, of a whole batch at once.

    `grad` is that in their `weight`, `owner` is each node's graph, and `alpha` is each node's α
    if the graphs are balanced.
    """
    if not len(weight):
        return torch.zeros_like(grad)
    pairs = SparsePairs(len(owner), i=ends[0], j=ends[1])
    degrees = pairs.degrees(weight)
    curvature = torch.where(degrees > 0, 2 * degrees.square(), 1.0)
    upstream = grad.view(1, -1, 1)
    unit = None
    if alpha is not None:
        curvature = curvature / alpha.view_as(curvature)
        unit = degrees
    if (curvature < WELL_CURVED).any() or (unit is not None and not _is_even(unit, owner)):
        found = _refined(ends, double(curvature), double(upstream), owner, unit)
        return found.view(-1).to(grad) / 2
    if single:
        upstream = upstream.float()
        curvature = curvature.float()
    rhs = pairs.degrees(upstream)
    y = _by_factorisation(pairs, curvature, rhs, owner)
    if y is None:
        rtol = solve_tolerance(single)
        if unit is not None:
            rtol /= EVEN
        y = _by_conjugate_gradients(pairs, curvature, rhs, owner, rtol)
    return (pairs.spread(y) - upstream).view(-1).to(grad) / 2


def _is_even(degrees: Tensor, owner: Tensor) -> bool:
    return not ((degrees > 0) & (EVEN * degrees < _by_graph(degrees, owner, "amax"))).any()


def _by_factorisation(
    pairs: SparsePairs, curvature: Tensor, rhs: Tensor, owner: Tensor
) -> Tensor | None:
    """y, `[1, nodes, 1]`. None if the padded matrices would be too large."""
    sorted_owner, order = owner.sort(stable=True)
    ranks = torch.arange(len(owner), device=owner.device)
    ranks -= torch.searchsorted(sorted_owner, sorted_owner)
    last_graph, last_rank = torch.stack([sorted_owner[-1], ranks.amax()]).tolist()
    graphs = last_graph + 1
    size = last_rank + 1
    if size > _DENSE_NODES or graphs * size**2 > _DENSE_PAIRS:
        return None
    column = torch.empty_like(ranks).index_copy_(0, order, ranks)
    row = column.add(owner, alpha=size)
    upper = rhs.new_zeros(graphs * size, size)
    upper[row[pairs.i], column[pairs.j]] = upper.new_ones(())
    upper = upper.view(graphs, size, size)
    edges = upper + upper.mT

    def padded(values: Tensor, filling: float) -> Tensor:
        flat = values.new_full((graphs * size,), filling).index_copy_(0, row, values.view(-1))
        return flat.view(graphs, size, 1)

    def solve(values: Tensor) -> Tensor:
        return (
            DENSE.solve(edges, diagonal, padded(values, 0.0), rtol=None)
            .reshape(-1)[row]
            .view_as(rhs)
        )

    diagonal = padded(curvature, 1.0)
    y = solve(rhs)
    # One refinement, since a nearly bipartite graph costs a factorisation in float32 its digits.
    return y + solve(rhs - pairs.degrees(pairs.spread(y)) - curvature * y)


def _by_conjugate_gradients(
    pairs: SparsePairs, curvature: Tensor, rhs: Tensor, owner: Tensor, rtol: float
) -> Tensor:
    """At one size for all graphs, so that each is as accurate as if it were alone."""
    size = _by_graph(rhs.abs(), owner, "amax").clamp_min(torch.finfo(rhs.dtype).tiny)
    all_edges = rhs.new_ones(1, len(pairs.i), 1)
    return pairs.solve_iteratively(all_edges, curvature, rhs / size, rtol) * size


def _refined(
    ends: Tensor, curvature: Tensor, upstream: Tensor, owner: Tensor, unit: Tensor | None
) -> Tensor:
    """Bᵀy − g on a stiff graph. It cancels, so it is carried as state, like Newton's slack.

    Any `unit` is the factor that brings each node's equation to one size with the others.
    """
    unit = torch.ones_like(curvature) if unit is None else unit.to(curvature)
    i, j = ends.to(curvature.device)
    owner = owner.to(curvature.device)
    pairs = SparsePairs(len(owner), i, j)
    # Lifting tiny curvatures by one common factor leaves y as it is; refinement does the rest.
    lift = LEAST_CURVATURE / _by_graph(curvature, owner, "amin")
    lifted = curvature.maximum((curvature * lift).clamp_max(1e5 * LEAST_CURVATURE))
    y = torch.zeros_like(curvature)
    result = -upstream
    error = pairs.degrees(upstream)
    for _ in range(REFINEMENTS):
        step = _by_conjugate_gradients(pairs, lifted, error, owner, solve_tolerance(single=False))
        y = y + step
        result = result + pairs.spread(step)
        error = -pairs.degrees(result) - curvature * y
        terms = pairs.degrees(result.abs()) + (curvature * y).abs()
        error = error.masked_fill(error.abs() < SETTLED * terms, 0.0)
        if not (unit * error.abs() > ACCURACY * _by_graph(unit * terms, owner, "amax")).any():
            return result
    raise RuntimeError(INACCURATE)


def _by_graph(values: Tensor, owner: Tensor, how: str) -> Tensor:
    """Each node gets the `how` of its graph's values."""
    values = values.view(-1)
    return values.scatter_reduce(0, owner, values, how, include_self=False)[owner].view(1, -1, 1)
