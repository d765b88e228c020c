"""First-order solvers of  minimise aᵀw − Σ log(Bw) + ‖w‖².  `cost` is a, as a square matrix.

FDPG and pADMM-GL yield every iterate, so that a benchmark can stop them at the first one that is
good enough, and charge them nothing for finding out.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numba
import numpy as np
from scipy.spatial.distance import squareform


def pdgl(cost: np.ndarray, **options: float) -> np.ndarray:
    """Kalofolias (2016), from the package graph-structure-learning."""
    from graph_learn.smooth_learning import gsp_learn_graph_log_degrees

    pairs = squareform(cost, checks=False)
    return gsp_learn_graph_log_degrees(pairs / 2, 1.0, 1.0, **options)


def fdpg(cost: np.ndarray) -> Iterator[np.ndarray]:
    """Saboksayr and Mateos: accelerated proximal gradient on the dual, with adaptive restart."""
    nodes = len(cost)
    half_cost = cost / 2 + np.diag(np.full(nodes, np.inf))
    w = np.empty_like(cost)
    lipschitz = nodes - 1.0
    ones = np.ones(nodes)
    dual = ahead = 0.5 + cost.min(1, initial=np.inf, where=~np.eye(nodes, dtype=bool)) / 2
    momentum = 1.0
    while True:
        half = ahead / 2
        np.subtract(half, half_cost, out=w)
        w += half[:, None]
        yield np.maximum(w, 0, out=w)
        moved = ahead - w @ ones / lipschitz
        new = (moved + np.sqrt(moved * moved + 4 / lipschitz)) / 2
        change = new - dual
        if (ahead - new) @ change > 0:
            momentum = 1.0
        previous = momentum
        momentum = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        dual = new
        ahead = new + (previous - 1) / momentum * change


def padmm(cost: np.ndarray) -> Iterator[np.ndarray]:
    """Wang et al.: linearised ADMM on the blocks w and u = Bw, with the ρ that we use ourselves."""
    nodes = len(cost)
    nearest = cost.min(1, initial=np.inf, where=~np.eye(nodes, dtype=bool))
    rho = 0.8 * np.exp(np.log((nearest + np.sqrt(nearest**2 + 4)) / 4).mean()) / math.sqrt(nodes)
    tau = 0.99 / (2 * (nodes - 1))
    shift = tau / rho * cost + np.diag(np.full(nodes, np.inf))
    shrink = 1 / (1 + 2 * tau / rho)
    w = np.zeros_like(cost)
    ones = np.ones(nodes)
    u, degrees, dual = np.zeros((3, nodes))  # the dual is divided by ρ
    while True:
        error = tau * (degrees - u - dual)
        w -= shift
        w -= error
        w -= error[:, None]
        np.maximum(w, 0, out=w)
        w *= shrink
        yield w
        degrees = w @ ones
        moved = degrees - dual
        u = (moved + np.sqrt(moved * moved + 4 / rho)) / 2
        dual = u - moved


def after(iterates: Iterator[np.ndarray], steps: int) -> np.ndarray:
    return next(islice(iterates, steps - 1, None))


def steps_to(iterates: Iterator[np.ndarray], exact: np.ndarray, error: float, limit: int) -> int:
    """How many iterations come within a relative `error` of `exact`, or else `limit`."""
    goal = error * np.linalg.norm(exact)
    near = (
        step
        for step, w in enumerate(islice(iterates, limit), 1)
        if np.linalg.norm(w - exact) <= goal
    )
    return next(near, limit)


@numba.njit(fastmath=True, error_model="numpy")
def compiled_fdpg(cost: np.ndarray, steps: int) -> np.ndarray:
    """The iterate of `fdpg` after that many steps, in Numba, as our own kernel is."""
    nodes = len(cost)
    one = cost.dtype.type(1)
    half_cost = cost * (one / (one + one))
    dual = np.empty(nodes, cost.dtype)
    for i in range(nodes):
        half_cost[i, i] = 1e30
        dual[i] = 0.5 + half_cost[i].min()
    half = (dual / 2).astype(cost.dtype)
    new = dual.copy()
    momentum = 1.0
    for _ in range(steps - 1):
        restart = 0.0
        for i in range(nodes):
            degree = one - one
            own = half[i]
            zero = one - one
            for j in range(nodes):
                degree += max(own + half[j] - half_cost[i, j], zero)
            moved = 2 * own - degree / (nodes - 1)
            new[i] = (moved + math.sqrt(moved * moved + 4 / (nodes - 1))) / 2
            restart += (2 * own - new[i]) * (new[i] - dual[i])
        previous = 1.0 if restart > 0 else momentum
        momentum = (1 + math.sqrt(1 + 4 * previous**2)) / 2
        for i in range(nodes):
            half[i], dual[i] = (new[i] + (previous - 1) / momentum * (new[i] - dual[i])) / 2, new[i]
    for i in range(nodes):
        for j in range(nodes):
            half_cost[i, j] = max(half[i] + half[j] - half_cost[i, j], 0)
    return half_cost
