import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.harness import draw
from glopss_torch import GLOPSS, Bootstrap, Estimator, LatentLaplacian, NeuralGLOPSS
from glopss_torch._estimator import bootstrap
from glopss_torch.metrics import average_precision
from tests.support import assert_same, signals

X = signals(12, 60)


class Spy(Estimator):
    def __init__(self):
        super().__init__()
        self.seen = []

    def estimate(self, x, mask):
        self.seen.append(x)
        return (x @ x.mT).relu()


def test_frequencies_are_those_of_a_loop_over_the_resamples():
    spy = Spy()
    graph = Bootstrap(spy, 25, threshold=0.8)(X)
    whole, *drawn = (Spy()(x).adjacency for x in torch.cat(spy.seen))
    assert len(spy.seen) == 2  # the resamples are one batch
    assert_same(graph.frequency, torch.stack(drawn).sign().mean(0))
    assert_same(graph, whole * (graph.frequency >= 0.8))
    for i, j, frequency in graph.to_networkx().edges(data="frequency"):
        assert frequency == pytest.approx(float(graph.frequency[i, j]))
    assert 0 < graph.adjacency.count_nonzero() < whole.count_nonzero()


def test_an_edge_at_the_threshold_stays():
    graph = Bootstrap(Spy(), 10, threshold=1.0)(X)
    assert graph.adjacency.any()
    assert torch.equal(graph.adjacency > 0, graph.frequency == 1)


def test_it_is_seeded_and_bounded_memory_changes_nothing(monkeypatch):
    state = torch.get_rng_state()
    expected = Bootstrap(Spy(), 20)(X).frequency
    assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(Bootstrap(Spy(), 20, seed=1)(X).frequency, expected)
    monkeypatch.setattr(bootstrap, "_HELD_VALUES", 3 * X.numel())
    spy = Spy()
    assert torch.equal(Bootstrap(spy, 20)(X).frequency, expected)
    assert max(map(len, spy.seen)) == 3


def test_blocks_are_as_long_as_the_memory():
    noise = torch.randn(6, 800).double()
    for x, least, most in ((noise, 1, 2), (noise.unfold(1, 20, 1).sum(-1), 30, 120)):
        spy = Spy()
        Bootstrap(spy, 10)(x)
        times = (spy.seen[1][:, 0, :, None] == x[0]).long().argmax(-1)
        assert least <= 1 / (times.diff() % x.shape[1] != 1).float().mean() <= most


def test_frequencies_rank_true_edges_as_well_as_weights():
    x, truth, _ = draw("bootstrap", 12, "barabasi_albert", 20)
    by_frequency = average_precision(Bootstrap(GLOPSS(4))(x).frequency, truth)
    assert by_frequency.mean() >= average_precision(GLOPSS(4)(x), truth).mean()


def test_they_do_on_long_tables_too_where_full_resamples_tie():
    x, truth, _ = draw("bootstrap", 12, "barabasi_albert", 20, num_signals=2000)
    by_weight = average_precision(GLOPSS()(x), truth).mean()
    assert average_precision(Bootstrap(GLOPSS())(x).frequency, truth).mean() >= by_weight
    ordinary = Bootstrap(GLOPSS(), 20, shortest=None)(x).frequency
    assert average_precision(ordinary, truth).mean() < by_weight


def test_every_second_resample_repeats_fewer_whole_blocks():
    x = torch.randn(3, 1000)
    seen = []
    for shortest in (None, 10):
        spy = Spy()
        Bootstrap(spy, 4, block_length=5, shortest=shortest)(x)
        seen.append(spy.seen[1])
    for full, short, kept in zip(*seen, (1000, 100, 1000, 10), strict=True):
        assert torch.equal(short, full[:, :kept].repeat(1, 1000 // kept))


@settings(max_examples=15)
@given(st.integers(0, 1000), st.floats(0, 0.6), st.integers(1, 20))
def test_a_short_resample_leaves_no_node_flat_and_no_pair_apart(seed, gaps, shortest):
    generator = torch.Generator().manual_seed(seed)
    x = torch.rand(2, 6, 300, generator=generator).gt(0.9).double()
    x[torch.rand(x.shape, generator=generator) < gaps] = torch.nan
    estimator = Bootstrap(GLOPSS(2, standardize=True, nan_policy="omit"), 4, shortest=shortest)
    prior = torch.tensor([[0], [1]])  # with which no node can be left out of a resample
    assert torch.equal(
        estimator(x, prior=prior).frequency[0], estimator(x[0], prior=prior).frequency
    )


@pytest.mark.parametrize(
    "make", [GLOPSS, lambda: NeuralGLOPSS.from_pretrained("general"), lambda: LatentLaplacian(0)]
)
def test_a_graph_of_a_batch_is_as_if_alone_and_keeps_its_kind(make):
    estimator = Bootstrap(make(), 4)
    mask = torch.arange(12) < torch.tensor([[12], [8]])
    found = estimator(X.repeat(2, 1, 1), mask).unbind()[1]
    alone = estimator(X[:8])
    assert type(found) is type(make()(X))
    assert_same(found, alone, 1e-5)
    assert torch.equal(found.frequency, alone.frequency)


def test_a_rare_event_does_not_stop_it():
    x = torch.cat([X, torch.eye(60)[:1]])
    assert 0.3 < Bootstrap(GLOPSS(standardize=True))(x).frequency[-1].max() < 0.8


def test_gradient_and_allowed_pairs():
    x = X.clone().requires_grad_()
    ring = torch.stack([torch.arange(12), torch.arange(12).roll(1)])
    graph = Bootstrap(GLOPSS(2), 5)(x, allowed=ring)
    assert graph.frequency.count_nonzero() == 24
    assert torch.autograd.grad(graph.edge_weight.square().sum(), x)[0].any()
