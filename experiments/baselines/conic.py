"""Problems that are handed to a conic solver through CVXPY."""

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.spatial.distance import squareform

# Far tighter than Clarabel's defaults: w is only as accurate as the root of the duality gap.
ACCURATE: dict[str, Any] = {
    "solver": "CLARABEL",
    "tol_gap_abs": 1e-14,
    "tol_gap_rel": 1e-14,
    "tol_feas": 1e-12,
    "accept_unknown": True,  # the last iterate, where it can make no more progress
}


class Conic(NamedTuple):
    adjacency: np.ndarray
    objective: float
    timed_out: bool


def incidence(nodes: int) -> sparse.csr_array:
    """B, which takes the weights of pairs to the degrees of nodes."""
    ends = np.concatenate(np.triu_indices(nodes, 1))
    return sparse.csr_array((np.ones(len(ends)), (ends, np.tile(np.arange(len(ends) // 2), 2))))


def gsm(
    z: np.ndarray,
    regularizer: str,
    penalties: tuple[float, float, float] = (1.0, 1.0, 1.0),
    **solver: Any,
) -> Conic:
    """Gsm-GL and Gsm-LR (Buciulea et al. 2022): the paper's problem whole, K and r included."""
    nodes = len(z)
    (alpha, beta, gamma) = penalties
    w = cp.Variable(nodes * (nodes - 1) // 2, nonneg=True)
    k = cp.Variable((nodes, nodes))
    r = cp.Variable(nonneg=True)
    linear = squareform(z, checks=False) / 2 @ w + 2 * cp.trace(k) + r
    size = cp.normNuc(k) if regularizer == "low_rank" else cp.sum(cp.norm(k, axis=0))
    barrier = cp.sum(cp.log(incidence(nodes) @ w))
    objective = linear - alpha * barrier + beta * cp.sum_squares(w) + gamma * size
    problem = _solved(cp.Problem(cp.Minimize(objective), [linear >= 0]), **solver)
    # The status does not tell: near the optimum, Clarabel calls a stop "inaccurate" instead.
    timed_out = problem.solver_stats.solve_time >= solver.get("time_limit", np.inf)
    return Conic(squareform(_weights(w)), problem.value, timed_out)


def jh_gsr(x: np.ndarray, mu: float, gamma: float, rounds: int = 2) -> np.ndarray:
    """Navarro et al. (2024), for one graph: A nearly commutes with the covariance, up to P."""
    nodes = len(x)
    covariance = x @ x.T / np.square(x).sum() * len(x)
    upper = cp.Variable(nodes * (nodes - 1) // 2, nonneg=True)
    hidden = cp.Variable((nodes, nodes))
    half = cp.vec_to_upper_tri(upper, strict=True)
    one_side = covariance @ (half + half.T) + hidden
    fit = mu * cp.norm(one_side - one_side.T, "fro") + gamma * cp.sum(cp.norm(hidden, axis=0))
    prices = cp.Parameter(upper.size, value=np.ones(upper.size))
    problem = cp.Problem(cp.Minimize(2 * prices @ upper + fit), [incidence(nodes) @ upper >= 1])
    for _ in range(rounds):
        _solved(problem, solver="SCS", eps=1e-5)
        prices.value = 0.3 / (_weights(upper) + 0.1)
    return squareform(_weights(upper))


def log_degree_layer(nodes: int) -> Any:
    """The reduced problem as a `cvxpylayers` layer, from the costs of pairs to their weights."""
    from cvxpylayers.torch import CvxpyLayer

    w = cp.Variable(nodes * (nodes - 1) // 2)
    cost = cp.Parameter(w.size)
    objective = cost @ w - cp.sum(cp.log(incidence(nodes) @ w)) + cp.sum_squares(w)
    return CvxpyLayer(cp.Problem(cp.Minimize(objective), [w >= 0]), [cost], [w])


def _weights(variable: cp.Variable) -> np.ndarray:
    if variable.value is None:
        raise RuntimeError("the conic solver found no solution")
    return np.maximum(variable.value, 0)


def _solved(problem: cp.Problem, **solver: Any) -> cp.Problem:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # callers measure the error
        problem.solve(**solver)
    return problem
