import sys

import pytest
import torch
from torch import nn
from torch_geometric.data import Batch, Data, InMemoryDataset
from torch_geometric.loader import DataLoader
from torch_geometric.nn import ChebConv, GATv2Conv, GCNConv, GraphConv, Sequential
from torch_geometric.utils import to_dense_adj

from glopss_torch import GLOPSS, Bootstrap, LatentLaplacian, NeuralGLOPSS, UnrolledGLOPSS
from glopss_torch.batch import learn_all
from glopss_torch.pyg import GraphFolder, GraphLayer, LearnGraph
from glopss_torch.synthetic import sample_table
from tests.support import ESTIMATORS, ROOT, assert_same, each, finish, launch, signals


@each(ESTIMATORS)
@pytest.mark.parametrize("sizes", [(5, 1, 3), (4, 0, 20, 9)])
@pytest.mark.parametrize("shuffle", [False, True])
def test_each_graph_is_as_if_alone(make, sizes, shuffle, device):
    batch = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes)).to(device)
    if shuffle:
        batch = batch[torch.randperm(len(batch))]
    x = signals(len(batch)).to(device)
    estimator = make().to(device)
    index, weight = GraphLayer(estimator)(x, batch)
    expected = x.new_zeros(len(x), len(x))
    for nodes in ((batch == graph).nonzero() for graph in range(len(sizes))):
        expected[nodes, nodes.T] = estimator(x[nodes.view(-1)]).adjacency
    assert torch.equal(index, expected.nonzero().T)
    assert_same(weight, expected[expected > 0], 1e-5)


def test_small_graphs_are_not_padded_to_a_large_one():
    estimator = GLOPSS()
    shapes = []
    estimator.register_forward_pre_hook(lambda _, inputs: shapes.append(inputs[0].shape[:2]))
    batch = torch.arange(1001).repeat_interleave(torch.tensor([5] * 1000 + [600]))
    GraphLayer(estimator)(torch.randn(len(batch), 8), batch)
    assert shapes == [(1000, 5), (1, 600)]


@pytest.mark.parametrize("rescale", ["mean", "max"])
def test_each_graph_is_rescaled_alone(rescale):
    x = signals(20, 4).requires_grad_()
    batch = (torch.arange(20) < 6).long()
    layer = GraphLayer(GLOPSS(tol=1e-12), rescale=rescale)
    index, weight = layer(x, batch)
    for graph in (0, 1):
        assert getattr(weight[batch[index[0]] == graph], rescale)().item() == pytest.approx(1)
    assert torch.autograd.gradcheck(lambda x: layer(x, batch)[1], x, fast_mode=True)


def test_errors_use_the_callers_numbering():
    x = signals(6)
    x[4, 0] = torch.nan
    with pytest.raises(ValueError, match="graph 7: node 4 has a NaN"):
        GraphLayer(GLOPSS())(x, torch.tensor([7, 2, 2, 7, 7, 2]))
    with pytest.raises(ValueError, match="each of the 6 nodes"):
        GraphLayer(GLOPSS())(x, torch.tensor([0, 1]))


CONVOLUTIONS = {
    "GCNConv": lambda: GCNConv(6, 2),
    "GraphConv": lambda: GraphConv(6, 2),
    "ChebConv": lambda: ChebConv(6, 2, K=2),
    "GATv2Conv": lambda: GATv2Conv(6, 2, edge_dim=1),
}


@each(CONVOLUTIONS)
def test_convolutions_train_through_the_layer(make):
    encoder = nn.Linear(6, 4)
    estimator = GLOPSS(4, learnable=True)
    model = Sequential(
        "x, batch",
        [
            (encoder, "x -> h"),
            (GraphLayer(estimator, rescale="mean"), "h, batch -> edge_index, edge_weight"),
            (make(), "x, edge_index, edge_weight -> x"),
        ],
    )
    x = torch.randn(40, 6)
    batch = (torch.arange(40) < 15).long()
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    losses = []
    for _ in range(40):
        optimizer.zero_grad()
        losses.append(nn.functional.cross_entropy(model(x, batch), (x[:, 0] > 0).long()))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] / 2
    assert encoder.weight.grad.any()
    assert estimator.log_density.grad != 0


@pytest.mark.parametrize("detach", [False, True])
def test_only_the_gradient_through_the_graph_can_drop_noisy_channels(detach):
    """Each node must guess its value from its neighbours', so only a better graph helps."""
    gains = nn.Parameter(torch.ones(8))
    conv = GraphConv(1, 1, bias=False)
    layer = GraphLayer(GLOPSS(6))
    nn.init.ones_(conv.lin_rel.weight)
    optimizer = torch.optim.Adam([gains, *conv.parameters()], 0.05)

    def error():
        cluster = torch.arange(60) % 4
        x = torch.cat(
            [torch.eye(4)[cluster] + 0.1 * torch.randn(60, 4), 1.5 * torch.randn(60, 4)], 1
        )
        value = torch.tensor([-3.0, -1, 1, 3])[cluster, None]
        index, weight = layer(x * gains)
        guess = conv((value, 0 * value), index, weight.detach() if detach else weight)
        return (guess - value).square().mean() / value.var()

    for _ in range(150):
        optimizer.zero_grad()
        error().backward()
        optimizer.step()
    noise_share = gains[4:].norm() / gains[:4].norm()
    assert (
        (noise_share == 1 and error() > 0.5) if detach else (noise_share < 0.3 and error() < 0.15)
    )


def test_the_transform_leaves_its_input_alone():
    old = dict(edge_index=torch.tensor([[0], [1]]), edge_attr=torch.ones(1, 3))
    data = Data(x=signals(), y=torch.arange(12), **old)
    result = LearnGraph(GLOPSS(4, learnable=True))(data)
    assert set(data.keys()) == {"x", "y", "edge_index", "edge_attr"}
    assert data.edge_index is old["edge_index"]
    assert set(result.keys()) == {"x", "y", "edge_index", "edge_weight"}
    assert not result.edge_weight.requires_grad
    assert_same(to_dense_adj(result.edge_index, edge_attr=result.edge_weight)[0], GLOPSS(4)(data.x))


def test_the_transform_on_a_batch():
    transform = LearnGraph(GLOPSS())
    parts = [Data(x=signals(nodes)) for nodes in (5, 9)]
    assert torch.equal(
        transform(Batch.from_data_list(parts))[1].edge_index, transform(parts[1]).edge_index
    )


def test_as_transform_and_as_pre_transform(tmp_path):
    class Sets(InMemoryDataset):
        processed_file_names = "sets.pt"

        def __init__(self, root, **options):
            super().__init__(str(root), **options)
            self.load(self.processed_paths[0])

        def process(self):
            sets = [Data(x=signals(nodes)) for nodes in (8, 12)]
            self.save(
                list(map(self.pre_transform or (lambda data: data), sets)), self.processed_paths[0]
            )

    before = Sets(tmp_path / "before", pre_transform=LearnGraph(GLOPSS(3)))
    after = Sets(tmp_path / "after", transform=LearnGraph(GLOPSS(3)))
    assert torch.equal(before[1].edge_weight, after[1].edge_weight)
    with pytest.warns(UserWarning, match="pre_transform"):
        Sets(tmp_path / "before", pre_transform=LearnGraph(GLOPSS(3, standardize=True)))


def test_no_compiled_extension_is_needed(monkeypatch):
    for name in ("pyg_lib", "torch_cluster", "torch_scatter", "torch_sparse"):
        monkeypatch.setitem(sys.modules, name, None)
    x = torch.randn(10, 6)
    assert GCNConv(6, 2)(x, *GraphLayer(GLOPSS())(x)).shape == (10, 2)


def test_a_cached_convolution_keeps_the_first_graph_and_the_docs_say_so():
    conv = GCNConv(6, 2, cached=True)
    layer = GraphLayer(GLOPSS())
    (x, other) = torch.randn(2, 10, 6)
    assert torch.equal(conv(x, *layer(x)), conv(x, *layer(other)))
    assert "cached=True" in (ROOT / "docs/pyg.md").read_text("utf-8")


def test_the_transform_keeps_labels():
    old = torch.tensor([[0, 1, 2], [1, 2, 3]])
    labels = dict(edge_label=torch.ones(3), edge_label_index=old.flip(0), y=torch.ones(3))
    result = LearnGraph(GLOPSS(4))(
        Data(x=signals(), edge_index=old, length=torch.ones(3), **labels)
    )
    assert set(result.keys()) == {"x", "edge_index", "edge_weight", *labels}


def test_the_transform_keeps_what_a_batch_has():
    old = dict(edge_index=torch.tensor([[0], [1]]), edge_attr=torch.ones(1, 2))
    batch = Batch.from_data_list([Data(x=signals(n), **old) for n in (5, 9)], follow_batch=["x"])
    batch.split = "train"
    batch.offsets = torch.ones(2)
    result = LearnGraph(GLOPSS(2), prior=True)(batch)
    assert set(result.keys()) == {*batch.keys(), "edge_weight"} - {"edge_attr"}
    assert_same(result[1].edge_weight, GLOPSS(2)(signals(9), prior=old["edge_index"]).edge_weight)
    assert torch.equal(batch[1].edge_index, old["edge_index"])


def test_other_weights_give_the_transform_another_repr():
    transform = LearnGraph(GLOPSS(learnable=True))
    before = repr(transform)
    transform.layer.estimator.log_density.data += 1
    assert repr(transform) != before == repr(LearnGraph(GLOPSS(learnable=True)))


@pytest.mark.parametrize("kind", [NeuralGLOPSS, UnrolledGLOPSS])
def test_reset_parameters_leaves_frozen_weights(kind):
    layer = GraphLayer(kind.from_pretrained())
    expected = kind.from_pretrained().state_dict()
    Sequential("x", [(layer.requires_grad_(False), "x -> i, w")]).reset_parameters()
    layer.estimator.reset_parameters()
    torch.testing.assert_close(layer.estimator.state_dict(), expected, rtol=0, atol=0)
    layer.requires_grad_().reset_parameters()
    assert not layer.estimator.schedule.log_steps.any()


def test_a_last_graph_with_no_node_still_counts():
    mask = torch.arange(12) < torch.tensor([[12], [5], [0]])
    batch = GLOPSS()(signals().repeat(3, 1, 1), mask).to_pyg()
    assert batch.num_graphs == 3
    assert [part.num_nodes for part in batch.to_data_list()] == [12, 5, 0]
    assert torch.equal(batch[1].edge_index, GLOPSS()(signals()[:5]).edge_index)


@pytest.mark.parametrize("format", ["csv", "graphml", "npz", "pt"])
@each(
    {
        "glopss": GLOPSS,
        "latent": LatentLaplacian,
        "general": lambda: Bootstrap(NeuralGLOPSS.from_pretrained("general"), 3),
    }
)
def test_an_output_folder_collates(make, format, tmp_path):
    tables = [sample_table("field", n, distortions=(), seed=n).x for n in (8, 12)]
    tables.append(torch.randn(6, 200).double())  # whose graph may be empty
    learn_all(make(), tables, tmp_path, format=format, progress=False)
    batch = next(iter(DataLoader(GraphFolder(tmp_path), batch_size=3)))
    expected = make()(tables[1])
    assert batch.edge_weight.dtype == torch.float32
    assert torch.equal(batch[1].edge_index, expected.edge_index)
    assert_same(batch[1].edge_weight, expected.edge_weight, 1e-5)
    if expected.frequency is not None:
        assert_same(batch[1].edge_frequency, expected.frequency[tuple(expected.edge_index)])


STATIC_GRAPH = """
import os, sys, torch
from torch_geometric.loader import DataLoader
from glopss_torch import GLOPSS, Bootstrap, LatentLaplacian, NeuralGLOPSS, UnrolledGLOPSS
from glopss_torch.batch import learn_all
rank = int(sys.argv[1])
torch.distributed.init_process_group("gloo", "file://" + sys.argv[2], rank=rank, world_size=2)
torch.manual_seed(0)
x, alone = torch.randn(2, 12, 5), GLOPSS(3, learnable=True)
shared = torch.nn.parallel.DistributedDataParallel(GLOPSS(3, learnable=True), static_graph=True)
for _ in range(3):
    shared.zero_grad(), alone.zero_grad()
    shared(x[rank]).edge_weight.square().sum().backward()
    (alone(x).edge_weight.square().sum() / 2).backward()
    torch.testing.assert_close(shared.module.log_density.grad, alone.log_density.grad)
torch.distributed.destroy_process_group()
"""


def test_ddp_with_a_static_graph_finds_the_gradient_in_a_graph(tmp_path):
    command = [sys.executable, "-c", STATIC_GRAPH]
    for process in [launch(rank, tmp_path / "store", command=command) for rank in (0, 1)]:
        finish(process)
