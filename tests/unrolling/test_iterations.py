"""The shipped iterations, and a user's own."""

import pytest
import torch
from torch import nn

from glopss_torch import UnrolledGLOPSS
from glopss_torch.plot import draw_errors, draw_settings
from glopss_torch.unrolling import ADMM, DualGradient, Iteration, PrimalDual, Unrolled
from tests.support import assert_same, signals

X = signals()
shipped = pytest.mark.parametrize("kind", [ADMM, PrimalDual, DualGradient])


class Descent(Iteration):
    def __init__(self, first_step=0.05):
        super().__init__()
        self.first_step = first_step
        self.size = nn.Parameter(torch.tensor(first_step))

    def start(self, problem):
        return problem.rough_dual()

    def step(self, problem, dual, layer):
        moved = dual - self.size * self.weights(problem, dual).sum(-1, keepdim=True)
        return (moved + (moved**2 + 4 * self.size).sqrt()) / 2

    def weights(self, problem, dual):
        return (dual + dual.mT - problem.cost).relu() * problem.pairs / 2


@shipped
@pytest.mark.parametrize("warm_start", [False, True])
def test_untrained_and_run_long_it_reaches_the_optimum(kind, warm_start):
    model = Unrolled(kind(warm_start=warm_start), 1500).requires_grad_(False)
    assert_same(model(X), model.optimum(X), 1e-6)


@shipped
def test_gradcheck(kind):
    model = Unrolled(kind(4))
    x = torch.randn(7, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: model(x).adjacency, x, fast_mode=True)


@shipped
def test_learned_values_stay_positive_and_can_be_read_and_drawn(kind):
    model = Unrolled(kind(3))
    for parameter in model.parameters():
        nn.init.constant_(parameter, -50)
    values = model.settings(torch.stack([X, 2 * X]))
    assert all(value.shape == (2, 3) and (value > 0).all() for value in values.values())
    assert len(draw_settings(model, X).axes) == len(values)


def test_the_papers_iteration_is_that_of_the_released_class():
    assert_same(Unrolled(ADMM(7))(X), UnrolledGLOPSS(7, warm_start=True, tol=None)(X), 1e-12)


def test_a_block_of_the_papers_iteration_can_be_replaced():
    class Halved(ADMM):
        def update_w(self, state, context):
            return super().update_w(state, context) / 2

    assert_same(Unrolled(Halved(1))(X), Unrolled(ADMM(1))(X).adjacency / 2)


def test_errors_are_drawn_for_every_layer():
    lines = draw_errors({"mine": Unrolled(Descent(), 5), "dual": Unrolled(DualGradient(8))}, X)
    assert [len(line.get_ydata()) for line in lines.axes[0].lines] == [5, 8]


def test_a_users_iteration_is_saved_and_needs_its_class_to_load(tmp_path):
    model = Unrolled(Descent(0.02), 6, degree=3)
    nn.init.constant_(model.iteration.size, 0.03)
    model.save(tmp_path / "mine.pt")
    assert_same(Unrolled.from_pretrained(tmp_path / "mine.pt", iteration=Descent)(X), model(X))
    with pytest.raises(ValueError, match="pass iteration=Descent"):
        Unrolled.from_pretrained(tmp_path / "mine.pt")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda w: w - 1, "negative .* after layer 0"),
        (lambda w: w / 0, "not finite after layer 0"),
        (lambda w: w[0], "after layer 0; return a tensor of the shape"),
    ],
)
def test_bad_weights_name_their_layer(spoil, message):
    class Spoiled(DualGradient):
        def weights(self, problem, state):
            return spoil(super().weights(problem, state))

    with pytest.raises(ValueError, match=message):
        Unrolled(Spoiled(3))(X)


def test_the_momentum_speeds_the_dual_gradient_up():
    x = signals(30)
    with_momentum = Unrolled(DualGradient(), num_layers=40)
    without = Unrolled(DualGradient(), num_layers=40)
    with torch.no_grad():
        without.iteration.schedule.log_steps[:, 1, 0] = -1000  # the least factor on its odds
        assert with_momentum(x).residual < without(x).residual / 2


def test_unrolled_glopss_holds_an_admm():
    model = UnrolledGLOPSS.from_pretrained(tol=None)
    assert isinstance(model.iteration, ADMM)
    assert_same(Unrolled(model.iteration)(signals()), model(signals()))
