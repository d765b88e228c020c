"""What can be checked of CUDA without a GPU: stray tensors, and waits for the device."""

import sys
from collections import Counter

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from glopss_torch import GLOPSS, ADMMOptions, Graph, NeuralGLOPSS, UnrolledGLOPSS, metrics, solve
from glopss_torch._admm import step as admm_step
from glopss_torch._cli.processes import devices_for
from glopss_torch._core import checks
from glopss_torch._exact.tensor import iteration
from glopss_torch._exact.tensor.pairs import DENSE
from glopss_torch.plot import draw_graph
from glopss_torch.pyg import GraphLayer
from glopss_torch.unrolling import DualGradient, PrimalDual, Unrolled
from tests.support import ESTIMATORS, FOR_TABLES, assert_same, each, signals, squared

X = signals()
WAITS = (
    "_local_scalar_dense",
    "item",  # the same, in inference mode
    "nonzero",
    "equal",
    "unique",
    "masked_select",
    "bincount",
    "linalg_svd",
    "_linalg_check_errors",
)


class NoMeta(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs, result)) if torch.is_tensor(leaf)]
        assert not any(tensor.is_meta for tensor in tensors), f"{operation} used the default device"
        return result


class Waits(TorchDispatchMode):
    """Counts the operations that would make the host wait for a GPU."""

    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.__name__
        by_mask = name.startswith("index") and any(
            torch.is_tensor(leaf) and leaf.dtype == torch.bool for leaf in tree_leaves(args[1])
        )
        self.count += by_mask or any(wait in name for wait in WAITS)
        return operation(*args, **kwargs or {})


@pytest.fixture
def waits(monkeypatch):
    def count(function):
        with Waits() as mode, monkeypatch.context() as patch:
            tolist = torch.Tensor.tolist  # on a CPU it is not dispatched

            def counted(tensor):
                mode.count += 1
                return tolist(tensor)

            patch.setattr(torch.Tensor, "tolist", counted)
            function()
        return mode.count

    return count


def test_the_trap_catches_a_stray_tensor():
    with torch.device("meta"), NoMeta(), pytest.raises(AssertionError, match="default device"):
        X[torch.arange(3)]


@each(
    ESTIMATORS
    | FOR_TABLES
    | {"raw": lambda **options: GLOPSS(beta=1e-3, learnable=True, **options)}
)
def test_no_tensor_is_made_on_the_default_device(make):
    estimator = make(standardize=True, nan_policy="omit")
    x = torch.cat([X, X[:5]])
    batch = torch.tensor([0] * 12 + [1] * 5)
    x[1] = x[0]
    x[3, 4] = torch.nan
    x.requires_grad_()
    with torch.device("meta"), NoMeta():
        _, weight = GraphLayer(estimator, rescale="mean")(x, batch)
        if weight.requires_grad:
            weight.square().sum().backward()
        graph = estimator(X[None])
        graph.unbind(), graph.laplacian(), graph.to_pyg()
        metrics.f_score(graph, graph), metrics.average_precision(graph, graph)
    assert weight.device == x.device


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "sparse"},
        {"solver": "grass", "history": True, "admm": ADMMOptions(adaptive=True)},
    ],
)
def test_solve_makes_no_tensor_on_the_default_device(options):
    z = squared(signals(30, 3))
    with torch.device("meta"), NoMeta():
        found = solve(z, **options)
        assert (found.k.sum() + found.r + found.objective).isfinite()


@pytest.mark.parametrize("regularizer", ["column_sparse", "low_rank"])
@pytest.mark.parametrize("grouped", [False, True])
def test_the_step_runs_on_fake_cuda_tensors(regularizer, grouped):
    with FakeTensorMode():
        z = torch.empty(3, 6, 6, device="cuda")
        ones = torch.ones(3, device="cuda")
        problem = admm_step.make_problem(z, None)
        settings = admm_step.automatic_settings(problem, ones, ones, ones, grouped=grouped)
        state = admm_step.step(
            problem, admm_step.zero_state(problem), settings, regularizer, grouped
        )
    assert all(part.is_cuda for part in state)


def test_newtons_algebra_runs_on_fake_cuda_tensors():
    with FakeTensorMode():
        cost = torch.empty(3, 6, 6, device="cuda")
        dual = iteration.first_guess(DENSE, cost, ones := cost.new_ones(3, 1, 1))
        state = iteration._State(dual, cost, dual, ones, ones)
        state = iteration._step(DENSE, state, ones > 0, 1e-5, False)
    assert all(part.is_cuda for part in state)


@pytest.mark.parametrize(
    ("make", "most"),
    [
        (UnrolledGLOPSS, 0),
        (NeuralGLOPSS, 0),
        (lambda layers: Unrolled(PrimalDual(layers)), 0),
        (lambda layers: Unrolled(DualGradient(layers)), 0),
        (lambda layers: UnrolledGLOPSS(layers, regularizer="low_rank"), 1),
    ],
)
def test_a_layer_waits_only_for_its_svd(make, most, waits):
    short = make(2)
    long = make(6)
    assert waits(lambda: long(X)) - waits(lambda: short(X)) == 4 * most


def test_newton_waits_a_few_times_for_a_batch(waits):
    x = torch.randn(256, 50, 16)
    assert 0 < waits(lambda: GLOPSS(6, solver="newton")(x).edges()) <= 20


def test_newton_waits_a_few_times_for_a_ragged_batch(waits):
    batch = torch.arange(64).repeat_interleave(torch.randint(10, 121, (64,)))
    x = torch.randn(len(batch), 16)
    layer = GraphLayer(GLOPSS(6, solver="newton"))
    assert 0 < waits(lambda: layer(x, batch)) <= 40


class Watch(TorchDispatchMode):
    """Shows each operation and its result to `see`, which may return another."""

    def __init__(self, see):
        super().__init__()
        self.see = see

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        other = self.see(operation.__name__, args, result)
        return result if other is None else other


@pytest.mark.parametrize("solver", ["newton", "sparse"])
def test_ordinary_graphs_are_solved_in_float32(solver):
    x = torch.randn(4, 300, 16, requires_grad=True)
    entries = Counter()

    def count(name, args, result):
        entries.update(
            {leaf.dtype: leaf.numel() for leaf in tree_leaves(result) if torch.is_tensor(leaf)}
        )

    with Watch(count):
        GLOPSS(6, solver=solver)(x).edge_weight.square().sum().backward()
    assert entries[torch.float64] < 0.15 * (entries[torch.float32] + entries[torch.float64])


@each(ESTIMATORS | FOR_TABLES)
def test_no_operation_is_one_that_deterministic_cuda_refuses(make):
    def refuse(name, args, result):
        assert "median.dim" not in name
        assert not (name.startswith("cumsum") and args[0].is_floating_point())
        assert not (name.startswith("bincount") and len(args) > 1 and args[1] is not None)

    with Watch(refuse):
        graph = make()(X.clone().requires_grad_())
        metrics.average_precision(graph, graph)
        if graph.adjacency.requires_grad:
            graph.edge_weight.sum().backward()


@each(ESTIMATORS | FOR_TABLES)
def test_tensorfloat32_changes_no_graph(make):
    def rounded(name, args, result):
        if (
            name.split(".")[0] in ("mm", "bmm", "addmm", "baddbmm")
            and result.dtype == torch.float32
            and torch.backends.mkldnn.matmul.fp32_precision == "tf32"
        ):
            result.view(torch.int32).bitwise_and_(-(2**13))

    x = signals(30).float()
    expected = make()(signals(30).float())
    torch.set_float32_matmul_precision("high")
    try:
        with Watch(rounded):
            assert_same(make()(x), expected, 1e-3)
    finally:
        torch.set_float32_matmul_precision("highest")


def test_a_device_with_no_float64(monkeypatch):
    """The CPU stands in for it. An ordinary graph needs no float64, and a hard one says so."""
    x = signals(30).float().requires_grad_()
    expected = GLOPSS()(signals(30).float())
    for module in [found for name, found in sys.modules.items() if name.startswith("glopss_torch")]:
        if "widest" in vars(module):
            monkeypatch.setattr(module, "widest", lambda device: torch.float32)

    def refuse(name, args, result):
        assert all(getattr(leaf, "dtype", None) != torch.float64 for leaf in tree_leaves(result))

    with Watch(refuse):
        graph = GLOPSS(solver="newton", learnable=True)(x)
        graph.edge_weight.square().sum().backward()
    assert_same(graph, expected, 1e-4)
    with pytest.warns(UserWarning, match="has no float64, so this runs on the CPU"):
        assert GLOPSS(alpha=1.0, solver="newton")(1e4 * x).converged


def test_the_memory_check_counts_what_autograd_keeps(monkeypatch):
    monkeypatch.setattr(checks, "spare_memory", lambda device: 3e8)
    with pytest.raises(MemoryError, match="no_grad"):
        UnrolledGLOPSS()(x := torch.randn(400, 5))
    with torch.no_grad():
        assert UnrolledGLOPSS()(x).adjacency.any()


def test_the_memory_check_counts_long_signals(monkeypatch):
    monkeypatch.setattr(checks, "spare_memory", lambda device: 2e6)
    monkeypatch.setattr(checks, "_ALWAYS_FITS", 0)
    assert GLOPSS(solver="newton")(torch.randn(20, 10)).converged
    with pytest.raises(MemoryError, match="is free"):
        GLOPSS(solver="newton")(torch.randn(20, 100_000))


@pytest.mark.parametrize("is_older", [True, False])
def test_tensorfloat32_brings_no_float64_and_stays_as_it_was_set(is_older):
    products = set()

    def note(name, args, result):
        if name.split(".")[0] == "addmm":
            products.add(result.dtype)

    if is_older:
        torch.set_float32_matmul_precision("high")
    else:
        torch.backends.mkldnn.matmul.fp32_precision = "tf32"
    try:
        with Watch(note):
            NeuralGLOPSS.from_pretrained()(X.float())
        assert torch.backends.mkldnn.matmul.fp32_precision == "tf32"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert products == {torch.float32}


def test_a_truth_and_its_mask_on_the_cpu_and_positions_on_the_device(device):
    graph = GLOPSS()(X.to(device))
    truth = Graph(graph.adjacency.cpu(), mask=torch.ones(len(X), dtype=torch.bool))
    assert metrics.average_precision(graph, truth) == metrics.f_score(graph, truth) == 1
    positions = X[:, :2].to(device).requires_grad_()
    assert draw_graph(graph, positions=positions).axes


def test_a_batch_that_does_not_fit_is_solved_in_parts(monkeypatch):
    x = torch.randn(64, 100, 8)
    expected = GLOPSS(solver="newton")(x)
    monkeypatch.setattr(checks, "spare_memory", lambda device: 8e6)
    monkeypatch.setattr(checks, "_ALWAYS_FITS", 0)
    factorised = []
    with Watch(
        lambda name, args, result: factorised.append(len(args[0])) if "cholesky" in name else None
    ):
        found = GLOPSS(solver="newton")(x).edges()
    assert 0 < max(factorised) < 64
    assert_same(found[1], expected.edge_weight, 1e-4)


def test_the_nuclear_norm_takes_one_batched_svd():
    shapes = []
    with Watch(lambda name, args, result: shapes.append(args[0].shape) if "svd" in name else None):
        GLOPSS(solver="admm", regularizer="low_rank", tol=0.1)(torch.randn(3, 40, 8))
    assert {shape[1:] for shape in shapes} == {(32, 32)}  # which CUDA takes in one call


def test_data_parallel_points_to_ddp():
    graphs = [GLOPSS()(X[None]), GLOPSS()(X[None])]
    with pytest.raises(TypeError, match="DistributedDataParallel"):
        torch.nn.parallel.gather(graphs, "cpu")


def test_a_gpus_index_is_used_or_refused(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    assert devices_for(torch.device("cuda:2"), 2) == [2, 3]
    with pytest.raises(ValueError, match="cuda:3"):
        devices_for(torch.device("cuda:3"), 2)
