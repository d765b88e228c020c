"""The gradient of the optimum, from the optimality conditions alone.

With g the gradient in the edges' weights, solve (B Bᵀ + 2 diag(Bw)²) y = B g over the edges. The
gradient in their costs is then (Bᵀy − g) / 2, whichever solver found w.
"""

import torch
from torch import Tensor

from .._core.precision import double
from .newton.pairs import SparsePairs

REFINEMENTS = 8
ACCURACY = 1e-6  # of the linear system, relative to its terms; short of it, backward raises
WELL_CURVED = 1e-3  # above this curvature at every node, one solve is accurate
LEAST_CURVATURE = 1e-9  # below this, rounding decides y along the Hessian's null space
INACCURATE = (
    "the gradient cannot be computed accurately: the distances are too large for alpha and "
    "beta. Rescale the signals, or ask for a degree."
)


def solve_tolerance(single: bool) -> float:
    return 1e-6 if single else 1e-10


def cost_gradient(
    ends: Tensor, weight: Tensor, grad: Tensor, owner: Tensor, single: bool
) -> Tensor:
    """For the edges `ends` of a whole batch at once. `owner` is each node's graph."""
    pairs = SparsePairs(len(owner), *ends)

    def by_graph(values: Tensor, how: str) -> Tensor:
        """Each node gets the `how` of its graph's values."""
        values, graph = values.view(-1), owner.to(values.device)
        reduced = values.scatter_reduce(0, graph, values, how, include_self=False)
        return reduced[graph].view(1, -1, 1)

    def solve(curvature: Tensor, rhs: Tensor, rtol: float) -> Tensor:
        """At one size for all graphs, so that each is as accurate as if it were alone."""
        size = by_graph(rhs.abs(), "amax").clamp_min(torch.finfo(rhs.dtype).tiny)
        return pairs.solve(weight.to(rhs).view(1, -1, 1), curvature, rhs / size, rtol) * size

    degrees = pairs.degrees(weight)
    curvature, result = torch.where(degrees > 0, 2 * degrees.square(), 1.0), -grad.view(1, -1, 1)
    if not (curvature < WELL_CURVED).any():
        result, curvature = (result.float(), curvature.float()) if single else (result, curvature)
        y = solve(curvature, -pairs.degrees(result), solve_tolerance(single))
        return (result + pairs.spread(y)).view(-1).to(grad) / 2

    # Lifting tiny curvatures by one common factor leaves y as it is; refinement does the rest.
    result, curvature = double(result), double(curvature)
    pairs = SparsePairs(len(owner), *ends.to(result.device))
    lift = LEAST_CURVATURE / by_graph(curvature, "amin")
    lifted = curvature.maximum((curvature * lift).clamp_max(1e5 * LEAST_CURVATURE))

    # Bᵀy − g cancels on a stiff graph, so it is carried as state, as the slack is in Newton.
    y, error = torch.zeros_like(curvature), -pairs.degrees(result)
    for _ in range(REFINEMENTS):
        step = solve(lifted, error, solve_tolerance(False))
        y, result = y + step, result + pairs.spread(step)
        error = -pairs.degrees(result) - curvature * y
        terms = pairs.degrees(result.abs()) + (curvature * y).abs()
        if not (error.abs() > ACCURACY * by_graph(terms, "amax")).any():
            return result.view(-1).to(grad) / 2
    raise RuntimeError(INACCURATE)
