"""The graphs that findings are drawn over, and their layouts. Pictures and pages share them."""

from typing import Any

import networkx as nx
import numpy as np

from .._graph import Graph, labels_of, network_of, with_names, with_weights
from .._statistics.associate import Association
from .._statistics.changes import Changes
from ._layout import places_of

SHARE_OF_A_GROUP = 0.5  # of its tables; nearly every pair is an edge in a few of them
SHARE_OF_A_BATCH = 0.25
_BACKBONE = 3  # links of each node


def backbone(result: Association) -> Graph:
    """Each node's few strongest mean links."""
    sizes = result.mean.nan_to_num().abs().cpu()
    is_strong = sizes >= sizes.topk(min(_BACKBONE, len(sizes))).values[:, -1:]
    graph = Graph(sizes * (is_strong | is_strong.T))
    return graph if result.names is None else with_names(graph, result.names)


def common_edges(graph: Graph, share: float) -> Graph:
    """The group graph, with the edges that at least that share of its tables have."""
    assert graph.frequency is not None
    return with_weights(graph, graph.adjacency * (graph.frequency >= share))


def stretches(changes: Changes) -> list[Graph]:
    """The graphs from the start to the first change, from there to the next, and so on."""
    graphs = [change.before for change in changes[:1]] + [change.after for change in changes]
    return [graph for graph in graphs if graph is not None] or [changes.graph]


def shared_layout(graphs: list[Graph], positions: Any = None) -> np.ndarray:
    """`[nodes, 2]`: the caller's positions, or else from the edges of all the graphs."""
    place = places_of(nx.compose_all([network_of(graph, None) for graph in graphs]), positions)
    return np.array([place[name] for name in labels_of(graphs[0], None)])


def as_text(date: Any) -> str:
    """Without a time of midnight."""
    return str(date).removesuffix(" 00:00:00")
