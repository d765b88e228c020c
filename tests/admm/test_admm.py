"""The paper's iterations against dense matrices, and how fast they converge."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import squareform

from experiments.baselines.conic import incidence
from experiments.harness import draw
from experiments.methods import distances
from experiments.paper.problems import errors, iterations_to
from glopss_torch import ADMMOptions, ADMMState, ConvergenceWarning, solve
from glopss_torch.synthetic import FAMILIES
from tests.support import assert_same, signals, squared

Z = squared(signals(5)) / 10


def reference_step(x, dual, steps, rho, penalties, regularizer, grouped, normalize):
    """x_j ← prox(x_j − τ_j M_jᵀ(Ax − λ/ρ)) for the blocks w, u, vec K and v, with A written out."""
    (alpha, beta, gamma) = penalties
    half_z = squareform(Z.numpy()) / 2
    scale = 1 / np.linalg.norm(half_z) if normalize else 1
    blocks = [
        np.vstack([scale * half_z, incidence(5).toarray()]),
        np.vstack([np.zeros(5), -np.eye(5)]),
        np.vstack([2 * scale * np.eye(5).ravel(), np.zeros((5, 25))]),
        np.vstack([[scale, -scale], np.zeros((5, 2))]),
    ]
    x = list(x)
    dual = dual / np.r_[scale, np.ones(5)]

    def prox_k(k, t):
        k = k.reshape(5, 5) - 2 * t * np.eye(5)
        if regularizer == "column_sparse":
            return (k * np.maximum(1 - gamma * t / np.linalg.norm(k, axis=0), 0)).ravel()
        u, s, vh = np.linalg.svd(k)
        return (u * np.maximum(s - gamma * t, 0) @ vh).ravel()

    proxes = [
        lambda w, t: np.maximum(w - t * half_z, 0) / (1 + 2 * beta * t),
        lambda u, t: (u + np.sqrt(u**2 + 4 * alpha * t)) / 2,
        prox_k,
        lambda v, t: np.maximum(v - [t, 0], 0),
    ]
    for group in [(0, 3), (2, 1)] if grouped else [(0,), (1,), (2,), (3,)]:
        error = np.hstack(blocks) @ np.concatenate(x) - dual / rho
        for j in group:
            x[j] = proxes[j](x[j] - steps[j] * blocks[j].T @ error, steps[j] / rho)
    return x, (dual - rho * np.hstack(blocks) @ np.concatenate(x)) * np.r_[scale, np.ones(5)]


def flat(state):
    w, u, k, v, scalar, degrees = (part.numpy() for part in state)
    return [squareform(w, checks=False), u, k.ravel(), v], np.r_[scalar, degrees]


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("regularizer", ["low_rank", "column_sparse"])
@pytest.mark.parametrize("solver", ["admm", "grass"])
def test_one_step_equals_dense_matrices(solver, regularizer, normalize):
    shapes = [(5, 5), (5,), (5, 5), (2,), (), (5,)]
    start = ADMMState(*(torch.rand(shape).double() for shape in shapes))
    start = start._replace(w=start.w + start.w.T)
    steps = (0.002, 0.8, 0.04, 0.003)
    options = ADMMOptions(rho=0.7, steps=steps, start=start, normalize=normalize)
    with pytest.warns(ConvergenceWarning):
        found = solve(
            Z,
            alpha=1.2,
            beta=0.4,
            gamma=1.5,
            solver=solver,
            regularizer=regularizer,
            admm=options,
            max_iter=1,
        )
    expected = reference_step(
        *flat(start), steps, 0.7, (1.2, 0.4, 1.5), regularizer, solver == "grass", normalize
    )
    (blocks, dual) = flat(found.state)
    (expected_blocks, expected_dual) = expected
    assert all(block.any() for block in blocks)
    np.testing.assert_allclose(np.concatenate(blocks), np.concatenate(expected_blocks), atol=1e-12)
    np.testing.assert_allclose(dual, expected_dual, atol=1e-12)


@pytest.mark.parametrize(("nodes", "most"), [(20, 150), (50, 300), (107, 500)])
@pytest.mark.parametrize("family", FAMILIES[:3])
def test_untuned_iterations_converge_linearly(family, nodes, most):
    history = errors(distances(draw("test", 5, family, nodes).x), 3 * most // 2)
    assert iterations_to(history, 1e-5).median() <= most
    marks = [iterations_to(history, goal).median() for goal in (1e-2, 1e-4, 1e-6)]
    assert 0.5 < (marks[2] - marks[1]) / (marks[1] - marks[0]) < 2


@pytest.mark.parametrize("solver", ["admm", "grass"])
@pytest.mark.parametrize(
    "options", [{"steps": "paper"}, {"normalize": False}, {"adaptive": True, "rho": 50.0}], ids=str
)
def test_every_option_reaches_the_optimum(solver, options):
    assert_same(solve(Z, solver=solver, admm=ADMMOptions(**options)), solve(Z))


def test_the_adaptive_penalty_rescues_a_bad_one():
    fixed, adaptive = (
        solve(Z, solver="admm", admm=ADMMOptions(rho=20.0, adaptive=on), history=True)
        for on in (False, True)
    )
    assert adaptive.iterations < fixed.iterations / 2
    assert adaptive.history["rho"][-1] < 20 == fixed.history["rho"][-1]


def test_history_and_restart():
    found = solve(torch.stack([Z, 3 * Z]), solver="admm", history=True)
    assert found.history["residual"].shape == (2, found.iterations.max())
    assert_same(found.history["residual"][:, -1], found.residual)
    assert_same(found.history["objective"][:, -1], found.objective)
    again = solve(torch.stack([Z, 3 * Z]), solver="admm", admm=ADMMOptions(start=found.state))
    assert again.iterations.max() <= 3


def test_bad_options():
    with pytest.raises(ValueError, match="not four numbers"):
        ADMMOptions(steps=(1, 2))
    with pytest.raises(ValueError, match=r"start\.w has shape"):
        solve(Z[:3, :3], solver="admm", admm=ADMMOptions(start=solve(Z, solver="admm").state))
    with pytest.raises(FloatingPointError, match="diverged"):
        solve(Z, solver="admm", admm=ADMMOptions(steps=(9, 9, 9, 9)))
