"""Gradients against finite differences and against each other."""

import pytest
import torch
from torch.autograd import forward_ad, gradcheck
from torch.func import functional_call

from glopss_torch import GLOPSS, NeuralGLOPSS, UnrolledGLOPSS, solve
from tests.support import (
    BALANCED,
    DIFFERENTIABLE,
    EXACT,
    assert_same,
    assert_valid,
    each,
    signals,
    squared,
)

X = signals(7, 5)
DIRECTION = torch.randn(7, 7, generator=torch.Generator().manual_seed(1)).double()
TRAINABLE = {
    "density": lambda: GLOPSS(3, learnable=True, tol=1e-12),
    "penalties": lambda: GLOPSS(gamma=1.5, learnable=True, tol=1e-12),
    "balanced density": lambda: GLOPSS(3, balanced=True, learnable=True, tol=1e-12),
    "sparse density": lambda: GLOPSS(3, learnable=True, tol=1e-12, solver="sparse"),
    "sparse penalties": lambda: GLOPSS(gamma=1.5, learnable=True, tol=1e-12, solver="sparse"),
    "column_sparse": lambda: UnrolledGLOPSS(6),
    "low_rank": lambda: UnrolledGLOPSS(6, regularizer="low_rank"),
    "shared": lambda: UnrolledGLOPSS(6, shared=True),
    "neural": lambda: NeuralGLOPSS(2, channels=4),
}


def loss(estimator, x):
    return (estimator(x).adjacency * DIRECTION.to(x)).sum()


def gradient(estimator, x=X, scale=1.0):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(scale * loss(estimator, x), x)[0]


@each(DIFFERENTIABLE)
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"nan_policy": "omit"}], ids=str)
def test_gradcheck_in_x(make, options, device):
    exact = make in (EXACT | BALANCED).values()
    estimator = make(**options, **{"tol": 1e-12} if exact else {}).to(device)
    x = X.to(device)
    gaps = torch.zeros_like(x)
    gaps[2, 3] = torch.nan if "nan_policy" in options else 0
    assert gradcheck(
        lambda x: estimator(x + gaps).adjacency,
        x.clone().requires_grad_(),
        fast_mode=True,
        nondet_tol=1e-9 if x.is_cuda else 0.0,  # a GPU sums in any order
    )


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("gamma", [0.8, 2.5])
def test_gradcheck_in_z_and_the_penalties(solver, gamma):
    def solution(z, alpha, beta, gamma):
        found = solve(z + z.mT, alpha=alpha, beta=beta, gamma=gamma, solver=solver, tol=1e-12)
        return found.adjacency, found.objective, found.k

    inputs = [squared(X) / 2 + 0.1, *torch.tensor([1.2, 0.6, gamma], dtype=torch.float64)]
    assert gradcheck(solution, [value.clone().requires_grad_() for value in inputs], fast_mode=True)


@each(TRAINABLE)
def test_gradcheck_in_every_parameter(make):
    estimator = make().double()
    names, values = zip(*estimator.named_parameters(), strict=True)

    def weights(*values):
        return functional_call(estimator, dict(zip(names, values, strict=True)), X).adjacency

    assert gradcheck(weights, values, fast_mode=True)
    loss(estimator, X).backward()
    assert all(value.grad.any() for value in values)


@pytest.mark.parametrize("regularizer", ["low_rank", "column_sparse"])
def test_implicit_long_unrolling_and_finite_differences_agree(regularizer):
    unrolled = UnrolledGLOPSS(400, regularizer=regularizer, shared=True)
    implicit = gradient(unrolled.optimum)
    step = 1e-5 * torch.randn_like(X)
    assert_same(gradient(unrolled), implicit)
    difference = loss(unrolled.optimum, X + step) - loss(unrolled.optimum, X - step)
    assert float(difference / 2) == pytest.approx(float((implicit * step).sum()), rel=1e-3)


@pytest.mark.parametrize("solver", ["compiled", "newton", "sparse"])
@pytest.mark.parametrize("scale", [1e2, 1e4])
def test_the_gradient_on_stiff_raw_distances(solver, scale):
    estimator = GLOPSS(alpha=1.0, solver=solver, tol=1e-12)
    x = X * scale
    step = 1e-6 * scale * torch.randn_like(x)
    difference = loss(estimator, x + step) - loss(estimator, x - step)
    assert float(difference / 2) == pytest.approx(
        float((gradient(estimator, x) * step).sum()), rel=1e-3, abs=0
    )


@each(DIFFERENTIABLE)
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_gradient_scales_with_the_loss(make, scale):
    assert_same(gradient(make(), scale=scale) / scale, gradient(make()), 1e-9)


@each(DIFFERENTIABLE)
@pytest.mark.parametrize("graphs", [1, 2])
def test_backward_through_edge_weight(make, graphs):
    x = torch.stack([X, X.flip(0)][:graphs]).requires_grad_()
    (by_edges,) = torch.autograd.grad(make()(x).edge_weight.square().sum(), x)
    assert_same(by_edges, torch.autograd.grad(make()(x).adjacency.square().sum(), x)[0])


@each(DIFFERENTIABLE | TRAINABLE)
def test_training_after_inference_mode(make):
    estimator = make()
    with torch.inference_mode():
        estimator(X)
    assert gradient(estimator).any()


STEP = torch.randn(X.shape, generator=torch.Generator().manual_seed(2)).double()
# These alone have forward mode and second derivatives.
IN_PLAIN_OPERATIONS = (
    "primal-dual",
    "dual-gradient",
    "unrolled",
    "neural",
)


def tight(name):
    return DIFFERENTIABLE[name](**{"tol": 1e-12} if name in EXACT | BALANCED else {})


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_func_grad(name):
    estimator = tight(name)
    assert_same(torch.func.grad(lambda x: loss(estimator, x))(X), gradient(estimator))


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_forward_mode(name):
    def derivative():
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(loss(tight(name), forward_ad.make_dual(X, STEP))).tangent

    if name in IN_PLAIN_OPERATIONS:
        assert_same(derivative(), (gradient(tight(name)) * STEP).sum())
    else:
        with pytest.raises(NotImplementedError, match="jvp"):
            derivative()


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_second_derivative(name):
    estimator = tight(name)
    x = X.clone().requires_grad_()
    (first,) = torch.autograd.grad(loss(estimator, x), x, create_graph=True)
    if name in IN_PLAIN_OPERATIONS:
        change = gradient(estimator, X + 1e-6 * STEP) - gradient(estimator, X - 1e-6 * STEP)
        assert_same(torch.autograd.grad((first * STEP).sum(), x)[0], change / 2e-6, 1e-3)
    else:
        with pytest.raises(RuntimeError, match="no second derivative"):
            torch.autograd.grad((first * STEP).sum(), x)


@each(DIFFERENTIABLE)
def test_compile_around_a_model(make):
    estimator = make()
    x = X.clone().requires_grad_()
    torch.compiler.reset()
    torch.compile(lambda x: loss(estimator, 1 * x), backend="aot_eager")(x).backward()
    assert_same(x.grad, gradient(estimator), 1e-10)


@each(TRAINABLE)
@pytest.mark.parametrize("rate", [1e9, -1e9])
def test_weights_stay_valid_after_a_huge_step(make, rate):
    estimator = make()
    (rate * loss(estimator, X)).backward()
    torch.optim.Adam(estimator.parameters(), 1e3).step()
    assert_valid(estimator(X))
