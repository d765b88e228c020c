"""What a page shows, as plain data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from ..._graph import Graph, edge_values, hidden_ties, labels_of
from .._colours import Colouring

# Past these, a browser takes too long to open the page or to follow a slider.
MOST_NODES = 20_000
MOST_EDGES = 200_000  # of one graph
MOST_FRAMES = 5_000
MOST_EDGES_IN_ALL = 3_000_000


class Frame(NamedTuple):
    """One graph, with each edge once."""

    names: list[str]
    ends: np.ndarray  # [2, edges]
    values: dict[str, np.ndarray]  # by their names; NaN where an edge has none
    hidden: frozenset[str] = frozenset()

    def observed(self) -> list[str]:
        """The names of the nodes that are not hidden."""
        return [name for name in self.names if name not in self.hidden]


class Timeline(NamedTuple):
    """Time runs along one axis, on which frame f lasts from `starts[f]` to `starts[f + 1]`."""

    labels: list[str]  # of the frames
    starts: Sequence[float]
    ticks: dict[int, str]
    curve_title: str
    curve: tuple[Sequence[float], Sequence[float]]
    changes: Sequence[float] = ()


class Scene(NamedTuple):
    network: nx.Graph  # all the nodes, hidden ones last, and the edges that place and group them
    frames: list[Frame]  # each on all those nodes
    thresholds: dict[str, float | None]  # the values that can have one, each with its first
    summary: list[str]
    warnings: Sequence[str] = ()
    timeline: Timeline | None = None
    effects: tuple[str, str] | None = None  # of a study: what a positive and a negative one mean
    findings: Colouring | None = None  # of the nodes


def frame_of(graph: Graph, names: Sequence[Any] | None) -> Frame:
    """With the edges of any hidden nodes."""
    labels = labels_of(graph, names)
    index, on_edges = edge_values(graph, every=True)
    network = hidden_ties(graph, labels)
    number = {name: place for place, name in enumerate(network)}
    ties = [(number[i], number[j], weight) for i, j, weight in network.edges(data="weight")]
    i, j, weights = np.array(ties).reshape(-1, 3).T
    values = {}
    for name, column in on_edges.items():
        of_ties = weights if name == "weight" else np.full(len(ties), np.nan)
        values[name] = np.concatenate([column.double().numpy(force=True), of_ties])
    return Frame(
        names=list(network),
        ends=np.hstack([index.numpy(force=True), [i, j]]).astype(int),
        values=values,
        hidden=frozenset(network) - set(labels),
    )


def on_the_same_nodes(frames: list[Frame]) -> list[Frame]:
    """Matched by name, with the hidden ones last."""
    hidden = frozenset().union(*(frame.hidden for frame in frames))
    names = list(dict.fromkeys(name for frame in frames for name in frame.names))
    names.sort(key=hidden.__contains__)
    number = {name: place for place, name in enumerate(names)}
    return [
        Frame(
            names=names,
            ends=np.array([number[name] for name in frame.names], int)[frame.ends],
            values=frame.values,
            hidden=hidden,
        )
        for frame in frames
    ]


def check_size(frames: list[Frame]) -> None:
    """Raise if a page of them would be too slow to use."""
    edges = [frame.ends.shape[1] for frame in frames]
    limits = [
        (len(frames[0].names), MOST_NODES, "nodes", "`select` some of them, or use Gephi"),
        (max(edges), MOST_EDGES, "edges in one graph", "ask for a lower `degree`"),
        (len(frames), MOST_FRAMES, "graphs", "use a longer `stride`, or fewer graphs"),
        (
            sum(edges),
            MOST_EDGES_IN_ALL,
            "edges in all",
            "use a longer `stride` or a lower `degree`",
        ),
    ]
    for count, most, what, remedy in limits:
        if count > most:
            raise ValueError(
                f"a page holds up to {most:,} {what}, and this has {count:,}; {remedy}"
            )
