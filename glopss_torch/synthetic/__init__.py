"""Random graphs and signals on them. Results are float64, on the CPU."""

from ._distortions import DISTORTIONS, distort
from ._smooth import FAMILIES, SIGNAL_MODELS, Sample, random_graph, sample, smooth_signals
from ._tables import TABLE_MODELS, sample_table

__all__ = [
    "DISTORTIONS",
    "FAMILIES",
    "SIGNAL_MODELS",
    "TABLE_MODELS",
    "Sample",
    "distort",
    "random_graph",
    "sample",
    "sample_table",
    "smooth_signals",
]
