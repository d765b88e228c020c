"""Each baseline against an independent statement of its problem."""

import cvxpy as cp
import numpy as np
import pytest

from experiments.baselines import conic, log_degree
from experiments.baselines import signals as methods
from experiments.methods import distances
from glopss_torch import solve
from tests.support import assert_same, signals, squared

X = signals(7, 200).numpy()
Z = distances(signals(7, 200))
CAREFUL = conic.ACCURATE | {"max_step_fraction": 0.9}  # with longer steps, Clarabel can stall


@pytest.mark.parametrize(
    "learn",
    [
        lambda z: log_degree.pdgl(z / 4, maxit=50_000, tol=1e-10),
        lambda z: log_degree.after(log_degree.fdpg(z / 4), 300),
        lambda z: log_degree.after(log_degree.padmm(z / 4), 300),
        lambda z: conic.gsm(z, "low_rank", **CAREFUL).adjacency,
        lambda z: conic.gsm(z, "column_sparse", **CAREFUL).adjacency,
    ],
    ids=["PDGL", "FDPG", "pADMM-GL", "Gsm-LR", "Gsm-GL"],
)
def test_log_degree_solvers_agree_with_newton(learn, request):
    if request.node.callspec.id == "PDGL":
        pytest.importorskip("graph_learn")
    assert_same(learn(Z.numpy()), solve(Z), 1e-5)


def test_gsm_reports_its_time_limit_whatever_the_status(monkeypatch):
    solved = conic._solved
    monkeypatch.setattr(conic, "_solved", lambda problem, **_: solved(problem, solver="CLARABEL"))
    assert conic.gsm(Z.numpy(), "column_sparse", time_limit=0).timed_out
    assert not conic.gsm(Z.numpy(), "column_sparse").timed_out


def test_gl_sigrep_ends_where_neither_half_step_moves():
    x = X / 10
    weights = methods.gl_sigrep(x, 0.2, 0.1, rounds=60)
    y = np.linalg.solve(np.eye(7) + 0.2 * (np.diag(weights.sum(1)) - weights), x)
    laplacian = cp.Variable((7, 7), symmetric=True)
    objective = 0.2 * cp.trace(y @ y.T @ laplacian) + 0.1 * cp.sum_squares(laplacian)
    rules = [cp.trace(laplacian) == 7, cp.sum(laplacian, 1) == 0, cp.upper_tri(laplacian) <= 0]
    cp.Problem(cp.Minimize(objective), rules).solve("CLARABEL")
    assert_same(weights, np.diag(laplacian.value.diagonal()) - laplacian.value, 1e-3)


def test_jh_gsr_agrees_with_its_matrix_form():
    covariance = X @ X.T / np.trace(X @ X.T) * 7
    a = cp.Variable((7, 7), symmetric=True)
    p = cp.Variable((7, 7))
    misfit = cp.norm(covariance @ a + p - a @ covariance - p.T, "fro")
    objective = cp.norm1(a) + 10 * misfit + 30 * cp.sum(cp.norm(p, axis=0))
    rules = [a >= 0, cp.diag(a) == 0, cp.sum(a, 1) >= 1]
    cp.Problem(cp.Minimize(objective), rules).solve("CLARABEL")
    assert_same(conic.jh_gsr(X, 10, 30, rounds=1), a.value, 1e-2)


@pytest.mark.parametrize("latent", [False, True])
def test_graphical_lassos_agree_with_cvxpy(latent):
    if latent:
        pytest.importorskip("gglasso")
    sparse = cp.Variable((7, 7), symmetric=True)
    low = cp.Variable((7, 7), PSD=True)
    precision = sparse - low if latent else sparse
    objective = cp.trace(np.corrcoef(X) @ precision) - cp.log_det(precision) + 0.3 * cp.trace(low)
    cp.Problem(cp.Minimize(objective + 0.1 * cp.norm1(cp.upper_tri(sparse)))).solve("CLARABEL")
    scale = np.sqrt(sparse.value.diagonal())
    found = methods.latent_glasso(X, 0.05, 0.3, tol=1e-8) if latent else methods.glasso(X, 0.05, 0)
    assert_same(found, np.maximum(-sparse.value / np.outer(scale, scale), 0), 5e-3)


def test_correlation():
    a, b = (
        row - row.mean() for row in X[np.unravel_index(methods.correlation(X).argmax(), (7, 7)), :]
    )
    assert methods.correlation(X).max() == pytest.approx(a @ b / np.sqrt(a @ a * (b @ b)))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_fdpg_in_numba_is_fdpg(dtype):
    cost = squared(signals()).numpy() / 40
    expected = log_degree.after(log_degree.fdpg(cost), 40)
    assert_same(log_degree.compiled_fdpg(cost.astype(dtype), 40), expected, 1e-4)
