"""Where the nodes stand."""

from typing import Any

import networkx as nx
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial import KDTree

_MAX_NODES = 5000  # the forces act between all pairs
_BY_STRESS_UP_TO = 70  # nodes; beyond that, forces show the clusters better
_STEPS = 250
_PIVOTS = 50
_GAP = 0.6


def places_of(network: nx.Graph, positions: Any) -> dict[str, np.ndarray]:
    """The caller's positions, with each hidden node amid its neighbours, or else a layout."""
    if positions is None:
        return layout(network)
    observed = [node for node, is_hidden in network.nodes(data="hidden") if not is_hidden]
    hidden = [node for node, is_hidden in network.nodes(data="hidden") if is_hidden]
    if hasattr(positions, "detach"):  # a tensor, which may be on a GPU
        positions = positions.detach().cpu().double()
    points = np.asarray(positions, float)
    if points.shape != (len(observed), 2) or not np.isfinite(points).all():
        raise ValueError(f"positions has shape {points.shape}; pass finite [{len(observed)}, 2]")
    place = dict(zip(observed, points, strict=True))
    for node in hidden:
        ties = [tie["weight"] for tie in network[node].values()]
        place[node] = np.average([place[other] for other in network[node]], 0, ties)
    return place


def layout(network: nx.Graph) -> dict[str, np.ndarray]:
    """Each part alone, with a node to a unit of area, then packed in rows, the largest first."""
    if len(network) > _MAX_NODES:
        raise ValueError(
            f"over {_MAX_NODES:,} nodes are too many to lay out; give their `positions`"
        )
    order = {node: place for place, node in enumerate(network)}
    parts = [sorted(part, key=order.__getitem__) for part in nx.connected_components(network)]
    parts.sort(key=len, reverse=True)
    drawn = [_part(nx.to_scipy_sparse_array(network, nodes)) for nodes in parts]
    sizes = [np.ptp(points, axis=0) + 1 for points in drawn]
    limit = max([size[0] for size in sizes] + [1.1 * sum(size.prod() for size in sizes) ** 0.5])
    place: dict[str, np.ndarray] = {}
    left = top = height = 0.0
    one_dominates = bool(sizes) and sum(map(len, parts[1:])) < len(parts[0]) / 3
    limit = sizes[0][0] if one_dominates else limit  # the small parts then go underneath it
    for rank, (nodes, points, size) in enumerate(zip(parts, drawn, sizes, strict=True)):
        if left and (left + size[0] > limit or (one_dominates and rank == 1)):
            left = 0.0
            top = top - height
            height = 0.0
        corner = np.array([left - points[:, 0].min(), top - points[:, 1].max()])
        place.update(zip(nodes, points + corner, strict=True))
        left = left + size[0]
        height = max(height, size[1])
    return place


def _part(weights: csr_array) -> np.ndarray:
    """A connected graph, with its long side across."""
    nodes = weights.shape[0]
    if nodes < 3:
        return np.eye(2)[:nodes] * [1.0, 0]
    if nodes <= _BY_STRESS_UP_TO:
        hops = shortest_path(weights.toarray() > 0)
        start = dict(enumerate(_by_forces(weights, _by_pivots(weights)) / nodes**0.5))
        lengths = {i: dict(enumerate(row)) for i, row in enumerate(hops)}
        points = np.array(
            list(nx.kamada_kawai_layout(nx.empty_graph(nodes), lengths, start).values())
        )
    else:
        points = _by_forces(weights, _by_pivots(weights))
    points = points - points.mean(0)
    points = points @ np.linalg.svd(points, full_matrices=False)[2].T
    return _separated(points * (nodes / 12) ** 0.5 / max(np.sqrt(points.var(0).mean()), 1e-9))


def _separated(points: np.ndarray) -> np.ndarray:
    """Push apart the nodes that would cover one another."""
    for _ in range(40):
        i, j = KDTree(points).query_pairs(_GAP, output_type="ndarray").T
        apart = points[i] - points[j] + 1e-6
        length = np.linalg.norm(apart, axis=1, keepdims=True)
        for ends, sign in ((i, 1), (j, -1)):
            np.add.at(points, ends, sign * apart * (_GAP / length - 1) / 3)
    return points


def _by_pivots(weights: csr_array) -> np.ndarray:
    """Classical scaling of the hops to a few nodes, which unfolds the graph as a whole."""
    rng = np.random.default_rng(0)
    pivots = rng.permutation(weights.shape[0])[:_PIVOTS]
    places = weights.indices.astype(np.int32), weights.indptr.astype(np.int32)  # for SciPy 1.13
    squares = shortest_path(csr_array((np.ones(weights.nnz), *places)), indices=pivots).T ** 2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    u, s, _ = np.linalg.svd(centred, full_matrices=False)
    points = u[:, :2] * s[:2] ** 0.5
    return points / points.std() + rng.normal(0, 0.02, points.shape)


def _by_forces(weights: csr_array, start: np.ndarray) -> np.ndarray:
    """Edges pull in proportion to their length, and all pairs push apart."""
    springs = (weights / weights.sum() * weights.shape[0]).sqrt().astype(np.float32)
    nodes = len(start)
    stiffness = springs.sum(1)[:, None]
    points = (start * nodes**0.5).astype(np.float32)
    velocity = np.float32(0)
    for step in range(_STEPS):
        norms = (points**2).sum(1)
        push = points @ (-2 * points.T)
        push += norms + 0.5
        push += norms[:, None]
        np.reciprocal(np.maximum(push, 0.5, out=push), out=push)
        total = push.sum(1, keepdims=True)
        force = total * points - push @ points + springs @ points - stiffness * points
        force -= 0.05 * points  # keeps a loose end from setting the picture's size
        velocity = np.float32(0.8 * (1 - step / _STEPS) ** 0.3) * velocity + force / (
            2 * stiffness + total
        )
        points = points + velocity
    return points.astype(float)
