"""Learn a graph for each of many signal sets, into a folder, resumably."""

from ._report import Report
from ._run import learn_all
from ._sources import open_dataset

__all__ = ["Report", "learn_all", "open_dataset"]
