"""The records that the kernel takes, passes around and returns."""

from typing import NamedTuple

import numpy as np

Array = np.ndarray


class KernelBatch(NamedTuple):
    """A `RaggedBatch` as arrays, apart from its signals. What it lacks is empty."""

    starts: Array  # graph g has the rows from starts[g] to starts[g + 1]
    log_factor: Array  # [graphs]
    prior: Array  # [pairs, 2], sorted
    prior_factor: Array
    prior_starts: Array  # where each graph's pairs start in `prior`
    allowed: Array
    allowed_starts: Array


class KernelOptions(NamedTuple):
    degree: float  # 0 if the scale is given, and NaN for the default
    noise: float  # these are as in `Settings`
    tied: float
    balanced: bool
    differentiable: bool
    tol: float
    max_iter: int


class Source(NamedTuple):
    """The source of some graphs' distances: `signals`, `products` of them, or `distances`."""

    graphs: Array  # their places in the batch
    first_rows: Array  # where each starts in `signals`
    signals: Array  # [rows, features]; empty if there are distances
    # [graphs, nodes, nodes], padded, or empty. The kernel overwrites them. Products are those of
    # each graph's signals less its first node's, and only their lower triangle is read.
    matrices: Array


class PairList(NamedTuple):
    """Pairs of one graph that may be edges."""

    i: Array
    j: Array
    cost: Array
    members: Array  # how many identical nodes each node stands for; see `twins.py`
    alpha: Array  # each node's weight in the barrier


class Iterate(NamedTuple):
    """A point of Newton's method, which is filled again and again."""

    dual: Array  # λ
    slack: Array  # carried along
    degrees: Array  # each node's sum of its positive slack; for twins, that of one of them
    positive: Array  # room for that slack
    free: int  # the nodes from here on keep λ = 0


class NewtonResult(NamedTuple):
    """Where Newton's method stands on a `PairList`."""

    dual: Array  # λ
    slack: Array  # λ_i + λ_j − cost, carried along since that formula cancels
    residual: float
    steps: int


class Slopes(NamedTuple):
    """The pairs that the closed form rests on, and its slope in their distances. See `Edges`."""

    i: Array
    j: Array
    slope: Array


class Room(NamedTuple):
    """Arrays that the kernel fills. `Optimum` explains the fields."""

    pairs: Array  # [2, room]
    weight: Array
    cost: Array
    nearest: Array  # [2, room]
    slope: Array
    alpha: Array  # [rows], or empty
    log_scale: Array  # [graphs], as are all that follow
    residual: Array
    iterations: Array
    degree: Array
    target: Array
