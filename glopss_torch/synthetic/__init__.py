"""Random graphs and signals on them. Results are float64, on the CPU."""

from ._distortions import DISTORTIONS, distort
from ._smooth import FAMILIES, SIGNAL_MODELS, Sample, random_graph, sample, smooth_signals
from ._systems import SYSTEM_MODELS, System, sample_system
from ._tables import TABLE_MODELS, sample_table

__all__ = [
    "DISTORTIONS",
    "FAMILIES",
    "SIGNAL_MODELS",
    "SYSTEM_MODELS",
    "TABLE_MODELS",
    "Sample",
    "System",
    "distort",
    "random_graph",
    "sample",
    "sample_system",
    "sample_table",
    "smooth_signals",
]
