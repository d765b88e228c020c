"""A user's own iteration or estimator keeps its arguments, its buffers and its dtype."""

import sys
import warnings

import pytest
import torch
from torch import nn

from glopss_torch import GLOPSS, Bootstrap, Estimator, NeuralGLOPSS, TableGLOPSS, UnrolledGLOPSS
from glopss_torch.unrolling import Iteration, Unrolled
from tests.support import ROOT, assert_same, finish, launch, signals

X = signals()


class Damped(Iteration):
    def __init__(self, rate=0.1, squash=torch.relu, network=nn.Identity):
        super().__init__()
        self._rate = rate
        self._squash = squash
        self.network = network()

    def start(self, problem):
        return problem.rough_dual()

    def step(self, problem, dual, layer):
        push = self.network(dual.flatten(0, 1)).view_as(dual)
        return dual + self._rate * push.tanh()

    def weights(self, problem, dual):
        return self._squash(dual + dual.mT - problem.cost) * problem.pairs


class Projected(Estimator):
    def __init__(self, width=2.0, lazy=False):
        super().__init__()
        self.width = width**2  # the same name, and another value
        self.project = nn.LazyLinear(3) if lazy else nn.Linear(40, 3)

    def estimate(self, x, mask):
        points = self.project(x)
        return (-(points[:, :, None] - points[:, None]).square().sum(-1) / self.width).exp()


def test_an_iteration_comes_back_with_its_arguments(tmp_path):
    model = Unrolled(Damped(0.5), 3)
    model.save(tmp_path / "model.pt")
    assert_same(Unrolled.from_pretrained(tmp_path / "model.pt", iteration=Damped)(X), model(X))


def test_an_argument_that_cannot_be_stored_asks_for_an_instance(tmp_path):
    Unrolled(Damped(squash=torch.abs), 3).save(tmp_path / "model.pt")
    with pytest.raises(ValueError, match=r"'squash'.*pass an instance"):
        Unrolled.from_pretrained(tmp_path / "model.pt", iteration=Damped)


def test_a_file_without_arguments_warns_of_the_defaults(tmp_path):
    Unrolled(Damped(), 3).save(tmp_path / "model.pt")
    stored = torch.load(tmp_path / "model.pt")
    del stored["glopss_torch"]["options"]["iteration_call"]
    torch.save(stored, tmp_path / "model.pt")
    with pytest.warns(UserWarning, match="'rate'.*default"):
        Unrolled.from_pretrained(tmp_path / "model.pt", iteration=Damped)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_estimator_with_a_linear_layer_trains_and_loads(lazy, dtype, tmp_path):
    model = Projected(3.0, lazy)
    model.standardize = True
    graph = model(X.to(dtype))
    graph.edge_weight.sum().backward()
    assert graph.adjacency.dtype == dtype
    assert model.project.weight.dtype == torch.float32
    assert model.project.weight.grad.any()
    model.save(tmp_path / "model.pt")
    assert_same(Projected.from_pretrained(tmp_path / "model.pt")(X.to(dtype)), graph)


def test_an_estimator_may_cast_the_signals_itself():
    class Casting(Projected):
        def estimate(self, x, mask):
            return super().estimate(x.float(), mask)

    assert Casting()(X).edge_weight.sum() > 0


def test_buffers_are_updated_in_any_dtype():
    single = Unrolled(Damped(network=lambda: nn.BatchNorm1d(1)), 2)
    double = Unrolled(Damped(network=lambda: nn.BatchNorm1d(1)), 2).double()
    single(X)
    double(X)
    assert double.iteration.network.running_mean != 0
    for name, value in single.state_dict().items():
        torch.testing.assert_close(value, double.state_dict()[name].to(value))


def test_a_lazy_iteration_in_another_dtype():
    model = Unrolled(Damped(network=lambda: nn.LazyLinear(1)), 2)
    model(X).edge_weight.sum().backward()
    assert model.iteration.network.weight.grad.dtype == torch.float32


@pytest.mark.parametrize("kind", [TableGLOPSS, NeuralGLOPSS])
def test_weights_that_were_never_trained_give_a_warning(kind):
    def make():
        return kind(num_layers=1, channels=4)

    with pytest.warns(UserWarning, match="from_pretrained"):
        make().double()(X)
    trained = make()
    loaded = make()
    loaded.load_state_dict(trained.state_dict())
    nn.init.normal_(next(trained.parameters()))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*never trained")
        trained(X)
        loaded(X)


def test_an_exported_program_loads_after_importing_the_layer():
    program = f"""
import glopss_torch.pyg, torch
torch.export.load({str(ROOT / "tests/stored/6/exported_graph.pt2")!r})
"""
    finish(launch("-c", program, command=[sys.executable]))


def test_assigning_the_degree_compiles_nothing_again():
    model = GLOPSS(6)
    programs = []

    def backend(program, inputs):
        programs.append(program)
        return program.forward

    torch.compiler.reset()
    compiled = torch.compile(lambda x: model(x).adjacency, fullgraph=True, backend=backend)
    for degree in (6, 5.5, 4.0, 3, 2.5):
        model.degree = degree
        assert_same(compiled(X), GLOPSS(degree)(X))
    assert len(programs) == 1


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("record", [torch.jit.trace, torch.export.export])
def test_unrolled_layers_refuse_to_be_recorded(record):
    class Dense(UnrolledGLOPSS):
        def forward(self, x):
            return super().forward(x).adjacency

    with pytest.raises(RuntimeError, match="cannot record it"):
        record(Dense(2), (X,))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("estimator", [GLOPSS(), UnrolledGLOPSS(2)])
def test_onnx_is_refused(estimator, tmp_path):
    with pytest.raises(RuntimeError, match="ONNX"):
        torch.onnx.export(nn.Sequential(estimator), (X,), tmp_path / "model.onnx", dynamo=False)


def test_an_option_of_a_bootstrap_reaches_its_estimator():
    bootstrap = Bootstrap(GLOPSS(), 2)
    bootstrap.nan_policy = "omit"
    assert bootstrap(X.masked_fill(X > 1, torch.nan)).edge_weight.sum() > 0
