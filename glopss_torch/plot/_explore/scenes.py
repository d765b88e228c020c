"""The scene of a graph, of graphs in time, and of each kind of finding."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import networkx as nx
import numpy as np
from torch import Tensor

from ..._core.checks import both_ends, listing
from ..._graph import Graph, network_of
from ..._statistics.associate import Association
from ..._statistics.changes import Changes
from ..._statistics.compare import Comparison
from .._colours import GROUND, STRONGER, Colouring, NodeGroup
from .._grounds import (
    SHARE_OF_A_BATCH,
    SHARE_OF_A_GROUP,
    as_text,
    backbone,
    common_edges,
    stretches,
)
from .scene import MOST_EDGES, Frame, Scene, Timeline, check_size, frame_of, on_the_same_nodes

_THRESHOLDS = ("frequency", "probability", "weight")  # the first that a graph has is drawn
_TICKS = 2


def graph_scene(graph: Graph, names: Sequence[Any] | None) -> Scene:
    frame = frame_of(graph, names)
    check_size([frame])
    warnings = graph.warnings
    if not graph.converged:
        warnings.append("the solver did not converge")
    return Scene(
        network=network_of(graph, names),
        frames=[frame],
        thresholds=_thresholds([frame]),
        summary=[_nodes(frame)],
        warnings=warnings,
    )


def sequence_scene(
    frames: list[Frame], times: Sequence[Any] | None, warnings: Sequence[str] = ()
) -> Scene:
    """The layout is that of the edges which many of the graphs have."""
    labels = [f"graph {place}" for place in range(len(frames))]
    if times is not None:
        labels = [as_text(time) for time in times]
    if len(labels) != len(frames):
        raise ValueError(
            f"there are {len(labels)} times; pass one for each of {len(frames)} graphs"
        )
    frames = on_the_same_nodes(frames)
    check_size(frames)
    weights = [_weights(frame) for frame in frames]
    ticks = _tick_places(len(frames))
    timeline = Timeline(
        labels=labels,
        starts=[frame - 0.5 for frame in range(len(frames) + 1)],
        ticks={place: labels[place].partition(" to ")[0] for place in ticks},
        curve_title="Share of the weight that moved since the graph before",
        curve=(range(1, len(frames)), [_moved(*both) for both in pairwise(weights)]),
    )
    return Scene(
        network=_common_network(frames[0], weights),
        frames=frames,
        thresholds=_thresholds(frames),
        summary=[f"{len(frames):,} graphs", _nodes(frames[0])],
        warnings=warnings,
        timeline=timeline,
    )


def changes_scene(changes: Changes) -> Scene:
    """A frame for each stretch between two changes."""
    graphs = stretches(changes)
    frames = [frame_of(graph, None) for graph in graphs]
    check_size(frames)

    def when(place: int) -> str:
        return as_text(changes.dates[place]) if changes.dates else f"observation {place:,}"

    starts = [0, *(change.position for change in changes), changes.length]
    positions, scores, _ = changes.evidence[0]
    timeline = Timeline(
        labels=[f"{when(start)} to {when(end - 1)}" for start, end in pairwise(starts)],
        starts=starts,
        ticks={place: when(place) for place in _tick_places(changes.length)},
        curve_title="Evidence for a change; orange lines mark those found",
        curve=(positions, scores),
        changes=starts[1:-1],
    )
    blamed = {str(node) for change in changes for node in change.nodes}
    found = [
        f"a change at {when(change.position)}: {listing(change.nodes)} (p = {change.p_value:.2g})"
        for change in changes
    ]
    return Scene(
        network=nx.compose_all([network_of(graph, None) for graph in graphs]),
        frames=frames,
        thresholds=_thresholds(frames),
        summary=[*(found or ["no change of the graph was found"]), _nodes(frames[0])],
        timeline=timeline,
        findings=_marked([name in blamed for name in frames[0].names], "changed"),
    )


def association_scene(result: Association, level: float) -> Scene:
    effects = ("rises with the score", "falls with the score")
    if result.groups is not None:
        later = str(result.groups[1]) if len(result.groups) == 2 else "a later group"
        effects = (f"higher in {later}", f"lower in {later}")
    values = {
        "effect": result.effect,
        "p-value": result.edge_p_values,
        "q-value": result.edge_q_values,
        "mean": result.mean,
    }
    return _study_scene(result, [backbone(result)], values, effects, level)


def comparison_scene(result: Comparison, level: float, second: str = "the second group") -> Scene:
    grounds = [common_edges(graph, SHARE_OF_A_GROUP) for graph in (result.first, result.second)]
    values = {
        "effect": result.difference,
        "p-value": result.edge_p_values,
        "Cohen's d": result.effect_size,
        "first": result.first.adjacency,
        "second": result.second.adjacency,
    }
    effects = (f"stronger in {second}", f"weaker in {second}")
    return _study_scene(result, grounds, values, effects, level)._replace(warnings=result.warnings)


def _study_scene(
    result: Association | Comparison,
    grounds: list[Graph],
    matrices: dict[str, Tensor],
    effects: tuple[str, str],
    level: float,
) -> Scene:
    """Its edges are the pairs that have an effect. Of too many, those of the least p-values."""
    network = nx.compose_all([network_of(graph, None) for graph in grounds])
    values = {name: matrix.double().numpy(force=True) for name, matrix in matrices.items()}
    i, j = np.triu(np.nan_to_num(values["effect"]), 1).nonzero()
    kept = np.lexsort([-np.abs(values["effect"][i, j]), values["p-value"][i, j]])[:MOST_EDGES]
    frame = Frame(
        names=list(network),
        ends=np.stack([i[kept], j[kept]]),
        values={name: matrix[i[kept], j[kept]] for name, matrix in values.items()},
    )
    check_size([frame])
    return Scene(
        network=network,
        frames=[frame],
        thresholds={name: level for name in ("p-value", "q-value") if name in values},
        summary=[f"the whole graph has p = {result.p_value:.2g}", _nodes(frame)],
        effects=effects,
        findings=_marked((result.node_p_values <= level).tolist(), f"corrected p ≤ {level:g}"),
    )


def _marked(is_marked: list[bool], label: str) -> Colouring:
    marked = np.flatnonzero(is_marked).tolist()
    others = np.flatnonzero(np.logical_not(is_marked)).tolist()
    groups = [NodeGroup(label, marked, STRONGER, "s"), NodeGroup("the others", others, GROUND, "o")]
    return Colouring(groups, numbers=None, title="finding")


def _thresholds(frames: list[Frame]) -> dict[str, float | None]:
    return {name: None for name in _THRESHOLDS if any(name in frame.values for frame in frames)}


def _nodes(frame: Frame) -> str:
    observed = frame.observed()
    return f"{len(observed):,} nodes: {both_ends(observed)}"


def _tick_places(length: int) -> list[int]:
    return sorted({int(length * (tick + 0.5) / _TICKS) for tick in range(_TICKS)})


def _weights(frame: Frame) -> dict[tuple[int, int], float]:
    pairs = map(tuple, np.sort(frame.ends, 0).T.tolist())
    return dict(zip(pairs, frame.values["weight"].tolist(), strict=True))


def _moved(before: dict[Any, float], after: dict[Any, float]) -> float:
    """From 0 for the same graph to 1 for graphs that share no edge."""
    total = sum(before.values()) + sum(after.values())
    shared = sum(min(weight, after.get(pair, 0.0)) for pair, weight in before.items())
    return 1 - 2 * shared / total if total else 0.0


def _common_network(frame: Frame, weights: list[dict[tuple[int, int], float]]) -> nx.Graph:
    """The mean weights of the common edges, or of all edges if too few are common."""
    counts: Counter[tuple[int, int]] = Counter()
    sums: Counter[tuple[int, int]] = Counter()
    for of_frame in weights:
        counts.update(of_frame.keys())
        sums.update(of_frame)
    common = [pair for pair in counts if counts[pair] >= SHARE_OF_A_BATCH * len(weights)]
    if len(common) < len(frame.names) / 2:
        common = list(counts)
    of_hidden = [pair for pair in counts if frame.names[pair[1]] in frame.hidden]
    network = nx.empty_graph(frame.names)
    nx.set_node_attributes(network, dict.fromkeys(frame.hidden, True), "hidden")
    for i, j in sorted({*common, *of_hidden}):
        network.add_edge(frame.names[i], frame.names[j], weight=sums[i, j] / len(weights))
    return network
