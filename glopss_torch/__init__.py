"""Learn a graph from signals: exact, batched and differentiable."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _moved  # noqa: F401 (which lets earlier pickles load)

__version__: str

if TYPE_CHECKING:
    from ._admm import ADMMOptions
    from ._admm.step import ADMMState
    from ._core.checks import ConvergenceWarning
    from ._estimator.base import Estimator
    from ._estimator.bootstrap import Bootstrap
    from ._glopss.estimator import GLOPSS
    from ._glopss.index import NeighborIndex
    from ._glopss.solve import Solution, solve
    from ._graph import Graph
    from ._latent.estimator import LatentGraph, LatentLaplacian
    from ._pretrained.base import NeuralGraph
    from ._pretrained.neural import NeuralGLOPSS
    from ._pretrained.table.estimator import TableGLOPSS, TableGraph
    from ._statistics.associate import Association, associate
    from ._statistics.changes import Change, Changes, find_changes
    from ._statistics.compare import Comparison, compare
    from ._statistics.diagnose import Finding, diagnose
    from .unrolling._unrolled_glopss import UnrolledGLOPSS

# Names load on first use, so that `glopss --help` does not wait for torch.
_HOMES = {
    "GLOPSS": "_glopss.estimator",
    "ADMMOptions": "_admm",
    "ADMMState": "_admm.step",
    "Association": "_statistics.associate",
    "associate": "_statistics.associate",
    "Bootstrap": "_estimator.bootstrap",
    "Change": "_statistics.changes",
    "Changes": "_statistics.changes",
    "find_changes": "_statistics.changes",
    "Comparison": "_statistics.compare",
    "compare": "_statistics.compare",
    "Finding": "_statistics.diagnose",
    "diagnose": "_statistics.diagnose",
    "ConvergenceWarning": "_core.checks",
    "Estimator": "_estimator.base",
    "Graph": "_graph",
    "LatentGraph": "_latent.estimator",
    "LatentLaplacian": "_latent.estimator",
    "NeighborIndex": "_glopss.index",
    "NeuralGLOPSS": "_pretrained.neural",
    "NeuralGraph": "_pretrained.base",
    "Solution": "_glopss.solve",
    "TableGLOPSS": "_pretrained.table.estimator",
    "TableGraph": "_pretrained.table.estimator",
    "UnrolledGLOPSS": "unrolling._unrolled_glopss",
    "solve": "_glopss.solve",
}

__all__ = [
    "GLOPSS",
    "ADMMOptions",
    "ADMMState",
    "Association",
    "Bootstrap",
    "Change",
    "Changes",
    "Comparison",
    "ConvergenceWarning",
    "Estimator",
    "Finding",
    "Graph",
    "LatentGraph",
    "LatentLaplacian",
    "NeighborIndex",
    "NeuralGLOPSS",
    "NeuralGraph",
    "Solution",
    "TableGLOPSS",
    "TableGraph",
    "UnrolledGLOPSS",
    "associate",
    "compare",
    "diagnose",
    "find_changes",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("glopss-torch")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
