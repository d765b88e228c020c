import pytest
import torch
import yaml

from experiments.harness import draw
from experiments.paper.problems import errors
from glopss_torch import ConvergenceWarning, NeuralGLOPSS, UnrolledGLOPSS, solve
from glopss_torch._admm.step import make_problem
from glopss_torch._estimator.record import read_record
from glopss_torch.io import read_table
from glopss_torch.metrics import relative_error
from glopss_torch.synthetic import FAMILIES
from glopss_torch.unrolling._frozen import rough_solution
from tests.support import ROOT, assert_same, signals

X = signals()


def error(x, layers=None):
    layers = layers or UnrolledGLOPSS.from_pretrained()
    return float(relative_error(layers(x), layers.optimum(x)).detach().mean())


def gain_from_training(x):
    return error(x, UnrolledGLOPSS(warm_start=True)) / error(x)


@pytest.mark.filterwarnings("ignore::glopss_torch.ConvergenceWarning")
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("regularizer", ["low_rank", "column_sparse"])
def test_untrained_it_is_the_fixed_iterations(regularizer, shared):
    unrolled = UnrolledGLOPSS(12, regularizer=regularizer, shared=shared)
    layers = unrolled.layers(X)
    assert len(layers) == 12
    assert torch.equal(layers[-1].adjacency, unrolled(X).adjacency)
    for count, graph in enumerate(layers, 1):
        fixed = solve(unrolled.distances(X), solver="admm", regularizer=regularizer, max_iter=count)
        assert_same(graph, fixed, 1e-12)


def test_shipped_layers_beat_four_times_as_many_fixed_iterations():
    x = torch.cat([draw("shipped", 32, family, 25).x for family in FAMILIES[:3]])
    z = UnrolledGLOPSS().distances(x)
    size = solve(z).adjacency.norm(dim=(1, 2)) / 2**0.5
    fixed = [
        (errors(z, 79, rho=rho)[-1] / size).mean() for rho in (None, 0.1, 0.15, 0.2, 0.3, 0.45)
    ]
    assert error(x) < 0.005
    assert error(x) < min(fixed)
    assert gain_from_training(x) > 5


@pytest.mark.parametrize(
    ("family", "nodes"), [*((f, 80) for f in FAMILIES[:3]), ("watts_strogatz", 25)]
)
def test_shipped_layers_carry_over(family, nodes):
    assert gain_from_training(draw("shipped", 8, family, nodes).x) > 10


def test_shipped_layers_on_molene(data):
    assert gain_from_training(read_table(data / "signals/molene/signals.csv").x) > 10


@pytest.mark.parametrize("layers", [8, 20, 60])
def test_the_residual_bounds_the_error(layers):
    unrolled = UnrolledGLOPSS(layers)
    x = draw("bound", 8, "gaussian", 15).x
    graph = unrolled(x)
    assert (relative_error(unrolled.optimum(x), graph) <= graph.residual).all()
    assert layers < 60 or graph.converged.all()


def test_steps_that_diverge_give_way_to_the_untrained_ones():
    x = torch.stack([X, signals(seed=1)]).requires_grad_()
    guarded, untrained = (UnrolledGLOPSS(warm_start=True) for _ in range(2))
    unguarded = UnrolledGLOPSS(warm_start=True, tol=None)
    for reckless in (guarded, unguarded):
        reckless.schedule.log_steps.data[:, 0, 0] = 9
    assert (unguarded(x).residual < guarded.tol).tolist() == [False, True]
    assert guarded(x).converged.all()
    found = guarded(x).adjacency
    expected = torch.stack([untrained(x[0]).adjacency, unguarded(x[1]).adjacency])
    assert_same(found, expected)
    assert_same(*(torch.autograd.grad(w.sum(), x)[0] for w in (found, expected)))


@pytest.mark.parametrize("degree", [3, 6, 13])
def test_shipped_layers_stay_bounded_on_clusters(degree):
    spread = torch.logspace(-0.6, 0, 5)[:, None, None]
    x = (torch.randn(4, 5, 1, 40) + spread * torch.randn(4, 5, 25, 40)).flatten(1, 2)
    trained = UnrolledGLOPSS.from_pretrained(degree=degree).train()
    assert relative_error(trained(x), trained.optimum(x)).max() < 0.3


def test_a_poor_result_warns_in_evaluation_mode():
    assert not UnrolledGLOPSS(2)(X).converged
    with pytest.warns(ConvergenceWarning, match="use GLOPSS"):
        UnrolledGLOPSS(2).eval()(X)


@pytest.mark.parametrize("value", [-1e30, 1e30])
def test_settings_are_positive_whatever_the_weights(value):
    unrolled = UnrolledGLOPSS(2)
    for parameter in unrolled.parameters():
        torch.nn.init.constant_(parameter, value)
    problem = make_problem(unrolled.distances(X)[None].float(), None)
    for settings in unrolled.schedule(problem, rough_solution(problem)):
        assert all(0 < setting < torch.inf for setting in settings)


def test_compiled_layers_give_the_same_graph(monkeypatch):
    original = torch.compile  # the default backend needs a C++ compiler, and a minute
    monkeypatch.setattr(
        torch, "compile", lambda step: original(step, backend="aot_eager", fullgraph=True)
    )
    assert_same(UnrolledGLOPSS(8, compile_layers=True)(X), UnrolledGLOPSS(8)(X), 1e-12)


@pytest.mark.parametrize(
    "estimator",
    [UnrolledGLOPSS(9, degree=4, shared=True, tol=None), NeuralGLOPSS(2, channels=4)],
    ids=["unrolled", "neural"],
)
def test_saved_weights_round_trip(estimator, tmp_path):
    estimator.save(tmp_path / "weights.pt")
    loaded = type(estimator).from_pretrained(tmp_path / "weights.pt")
    assert repr(loaded) == repr(estimator)
    assert torch.equal(loaded(X).adjacency, estimator(X).adjacency)


def test_unfit_files_are_refused(tmp_path):
    path = tmp_path / "weights.pt"
    shipped = ROOT / "glopss_torch/weights/unrolled.pt"
    stored = torch.load(shipped, weights_only=True)
    stored["glopss_torch"]["version"] += 1
    for content, message in [
        (stored, "upgrade"),
        ({"a": X}, "holds no estimator"),
        (range(3), "damaged"),
    ]:
        torch.save(content, path)
        with pytest.raises(ValueError, match=message):
            UnrolledGLOPSS.from_pretrained(path)
    weights = stored["glopss_torch"]["weights"]["schedule.log_steps"].numpy().tobytes()
    path.write_bytes(shipped.read_bytes().replace(weights, bytes(4) + weights[4:]))
    with pytest.raises(ValueError, match="damaged"):
        UnrolledGLOPSS.from_pretrained(path)
    with pytest.raises(ValueError, match="is for UnrolledGLOPSS"):
        NeuralGLOPSS.from_pretrained(shipped)
    with pytest.raises(ValueError, match="do not fit"):
        UnrolledGLOPSS.from_pretrained(num_layers=3)


@pytest.mark.parametrize(
    ("name", "config", "seed"),
    [("unrolled", "unrolled", 0), ("neural", "neural", 0), ("table", "table_second", 1)],
)
def test_shipped_weights_say_what_made_them(name, config, seed):
    made_by = read_record(ROOT / f"glopss_torch/weights/{name}.pt")["made_by"]
    assert made_by["config"] == yaml.safe_load((ROOT / f"configs/{config}.yaml").read_text())
    assert (made_by["seed"], made_by["version"]) == (seed, "0.1.0")
