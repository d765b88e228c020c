"""Learn a graph from signals: exact, batched and differentiable."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__: str

if TYPE_CHECKING:
    from ._core.checks import ConvergenceWarning
    from ._estimators.base import Estimator
    from ._estimators.bootstrap import Bootstrap
    from ._estimators.glopss import GLOPSS
    from ._estimators.latent import LatentGraph, LatentLaplacian
    from ._estimators.neural import NeuralGLOPSS, NeuralGraph
    from ._estimators.table import TableGLOPSS, TableGraph
    from ._estimators.unrolled import UnrolledGLOPSS
    from ._graph import Graph
    from ._inference.associate import Association, associate
    from ._inference.changes import Change, Changes, find_changes
    from ._inference.compare import Comparison, compare
    from ._inference.diagnose import Finding, diagnose
    from ._solve import Solution, solve
    from ._solvers.admm import ADMMOptions
    from ._solvers.admm.step import ADMMState

# Names load on first use, so that `glopss --help` does not wait for torch.
_HOMES = {
    "GLOPSS": "_estimators.glopss",
    "ADMMOptions": "_solvers.admm",
    "ADMMState": "_solvers.admm.step",
    "Association": "_inference.associate",
    "associate": "_inference.associate",
    "Bootstrap": "_estimators.bootstrap",
    "Change": "_inference.changes",
    "Changes": "_inference.changes",
    "find_changes": "_inference.changes",
    "Comparison": "_inference.compare",
    "compare": "_inference.compare",
    "Finding": "_inference.diagnose",
    "diagnose": "_inference.diagnose",
    "ConvergenceWarning": "_core.checks",
    "Estimator": "_estimators.base",
    "Graph": "_graph",
    "LatentGraph": "_estimators.latent",
    "LatentLaplacian": "_estimators.latent",
    "NeuralGLOPSS": "_estimators.neural",
    "NeuralGraph": "_estimators.neural",
    "Solution": "_solve",
    "TableGLOPSS": "_estimators.table",
    "TableGraph": "_estimators.table",
    "UnrolledGLOPSS": "_estimators.unrolled",
    "solve": "_solve",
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
