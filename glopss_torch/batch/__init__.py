"""Learn a graph for each of many signal sets, into a folder, resumably."""

from .._datasets.files import open_dataset
from ._report import Report
from ._run import learn_all

__all__ = ["Report", "learn_all", "open_dataset"]
