"""Methods that start from the signals, `[nodes, signals]`, and return a score for each pair."""

import contextlib
import io
import warnings

import numpy as np
from scipy.spatial.distance import pdist, squareform
from sklearn.covariance import graphical_lasso
from sklearn.exceptions import ConvergenceWarning

from .conic import incidence


def correlation(x: np.ndarray) -> np.ndarray:
    return _edges(np.corrcoef(x))


def glasso(x: np.ndarray, penalty: float, ridge: float = 1e-2) -> np.ndarray:
    """Positive partial correlations. The `ridge` lets it take smooth, nearly singular, signals."""
    covariance = np.corrcoef(x) + ridge * np.eye(len(x))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            return _partial(graphical_lasso(covariance, penalty, enet_tol=1e-6)[1])
        except FloatingPointError:  # coordinate descent gives up on some real tables
            return _by_gglasso(covariance, penalty)


def latent_glasso(
    x: np.ndarray, penalty: float, rank_penalty: float, tol: float = 1e-4
) -> np.ndarray:
    """Chandrasekaran, Parrilo and Willsky: a sparse precision less a low-rank one, by gglasso."""
    return _by_gglasso(np.corrcoef(x), penalty, tol, latent=True, mu1=rank_penalty)


def gl_sigrep(
    x: np.ndarray, alpha: float, beta: float, rounds: int = 8, steps: int = 100
) -> np.ndarray:
    """Dong et al. (2016): ‖X − Y‖² + α tr(YᵀLY) + β‖L‖² with tr L = nodes, in L and Y by turns."""
    nodes = len(x)
    y = x
    degrees = incidence(nodes)
    spread = degrees.T.tocsr()
    w = np.full(degrees.shape[1], 1 / (nodes - 1))
    for _ in range(rounds):
        cost = alpha / (2 * beta) * pdist(y, "sqeuclidean")
        ahead = w
        inertia = (np.sqrt(nodes) - 1) / (np.sqrt(nodes) + 1)  # the condition number is `nodes`
        for _ in range(steps):
            gradient = cost + spread @ (degrees @ ahead) + 2 * ahead
            previous = w
            w = _onto_simplex(ahead - gradient / (2 * nodes), nodes / 2)
            ahead = w + inertia * (w - previous)
        y = np.linalg.solve(np.eye(nodes) + alpha * (np.diag(degrees @ w) - squareform(w)), x)
    return squareform(w)


def _by_gglasso(
    covariance: np.ndarray, penalty: float, tol: float = 1e-4, **options: float
) -> np.ndarray:
    from gglasso.solver.single_admm_solver import ADMM_SGL

    with contextlib.redirect_stdout(io.StringIO()):
        start = np.eye(len(covariance))
        solution, _ = ADMM_SGL(covariance, penalty, start, tol=tol / 100, rtol=tol, **options)
    return _partial(solution["Theta"])


def _onto_simplex(point: np.ndarray, total: float) -> np.ndarray:
    levels = (np.sort(point)[::-1].cumsum() - total) / np.arange(1, len(point) + 1)
    return np.maximum(point - levels.max(), 0)


def _partial(precision: np.ndarray) -> np.ndarray:
    scale = np.sqrt(precision.diagonal())
    return _edges(-precision / np.outer(scale, scale))


def _edges(scores: np.ndarray) -> np.ndarray:
    return np.maximum(scores + scores.T, 0) / 2 * (1 - np.eye(len(scores)))
