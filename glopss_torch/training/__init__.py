"""Train the unrolled estimators on synthetic graphs, with Lightning."""

from ._data import SyntheticGraphs
from ._module import GraphLearner

__all__ = ["GraphLearner", "SyntheticGraphs"]
