"""Train any estimator that has parameters, on synthetic graphs or your own, with Lightning."""

from ._collate import collate
from ._data import SyntheticGraphs
from ._known import KnownGraphs
from ._module import GraphLearner

__all__ = ["GraphLearner", "KnownGraphs", "SyntheticGraphs", "collate"]
