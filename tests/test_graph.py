import networkx as nx
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from glopss_torch import GLOPSS, Graph
from tests.support import signals


@given(st.lists(st.lists(st.booleans(), min_size=6, max_size=6), min_size=1, max_size=4))
def test_edges_are_a_sorted_disjoint_union_over_unmasked_nodes(rows):
    mask = torch.tensor(rows)
    x = torch.stack([signals(6, 5, seed) for seed in range(len(mask))])
    for solver in ("newton", "sparse"):
        graph = GLOPSS(solver=solver)(x, mask)
        blocks = [w[kept][:, kept] for w, kept in zip(graph.adjacency, mask, strict=True)]
        union = torch.block_diag(*blocks)
        data = graph.to_pyg()
        assert torch.equal(data.edge_index, union.nonzero().T)
        assert torch.equal(data.edge_weight, union[union > 0])
        assert torch.equal(data.batch, mask.nonzero()[:, 0])
        assert all(map(torch.equal, (part.adjacency for part in graph.unbind()), blocks))


def test_laplacian_and_networkx():
    graph = GLOPSS()(signals())
    network = graph.to_networkx("abcdefghijkl")
    assert list(network) == list("abcdefghijkl")
    torch.testing.assert_close(
        graph.laplacian(), torch.tensor(nx.laplacian_matrix(network).toarray())
    )
    with pytest.raises(ValueError, match="12 distinct names"):
        graph.to_networkx("aacdefghijkl")


def test_a_given_graph():
    assert repr(Graph(1 - torch.eye(3))) == "Graph(nodes=3, edges=3, converged=True)"


def test_a_caller_may_change_the_edges_in_place():
    graph = GLOPSS()(signals().requires_grad_())
    index, weight = graph.edges()
    index += 100
    weight.sum().backward()
    assert torch.equal(graph.edge_index, index - 100)
