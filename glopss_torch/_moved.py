"""Where the classes of earlier releases are now. A pickle names the module of each of its classes.

Importing a released path gives a stand-in that hands each name on to today's module.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "glopss_torch."
_MOVED = {
    "_diagnose": "_statistics.diagnose",
    "_estimators.automatic": "_pretrained.automatic",
    "_estimators.base": "_estimator.base",
    "_estimators.bootstrap": "_estimator.bootstrap",
    "_estimators.glopss": "_glopss.estimator",
    "_estimators.latent": "_latent.estimator",
    "_estimators.neural": "_pretrained.neural",
    "_estimators.pair_network": "_pretrained.blocks",
    "_estimators.schedule": "unrolling._schedule",
    "_estimators.table": "_pretrained.table.estimator",
    "_estimators.table_network": "_pretrained.general.network",
    "_estimators.unrolled": "unrolling._unrolled_glopss",
    "_estimators.unrolling": "unrolling._unrolled",
    "_inference.changes": "_statistics.changes",
    "_inference.compare": "_statistics.compare",
    "_inference.diagnose": "_statistics.diagnose",
    "_inference.splits": "_statistics.splits",
    "_iterations.admm": "unrolling._admm",
    "_iterations.base": "unrolling._iteration",
    "_iterations.dual_gradient": "unrolling._dual_gradient",
    "_iterations.primal_dual": "unrolling._primal_dual",
    "_layout": "_core.layout",
    "_networks.blocks": "_pretrained.blocks",
    "_networks.general": "_pretrained.general.network",
    "_networks.schedule": "unrolling._schedule",
    "_networks.table": "_pretrained.table.network",
    "_solve": "_glopss.solve",
    "_solvers.admm": "_admm",
    "_solvers.admm.step": "_admm.step",
    "_solvers.admm_step": "_admm.step",
    "_solvers.exact": "_glopss.method",
    "batch._sources": "_datasets.files",
    "io._write": "io._graphs.write",
}
# Classes that have left the others of their module, or have another name.
_MOVED_ALONE = {
    "NeuralGraph": "_pretrained.base.NeuralGraph",
    "_TableGraph": "_pretrained.general.estimator._TableGraph",
    "TableNetwork": "_pretrained.general.network.GeneralNetwork",
}
_GRAPHS = {  # each with the module that it was released in
    "Graph": "_graph",
    "LatentGraph": "_estimators.latent",
    "NeuralGraph": "_estimators.neural",
    "Solution": "_solve",
    "TableGraph": "_estimators.table",
    "_TableGraph": "_estimators.neural",
}
_GONE_PACKAGES = ("_estimators", "_inference", "_iterations", "_networks", "_solvers")


class _StandIns(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in (*_MOVED, *_GONE_PACKAGES):
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = _MOVED.get(module.__name__.removeprefix(_PACKAGE))

        def look_up(name: str) -> Any:
            if home is None or name.startswith("__"):
                raise AttributeError(name)
            path, _, name = _MOVED_ALONE.get(name, f"{home}.{name}").rpartition(".")
            return getattr(import_module(_PACKAGE + path), name)

        vars(module)["__getattr__"] = look_up


def released_name(kind: type) -> str:
    """The dotted name under which exported programs know a class of graphs."""
    module = kind.__module__
    if module.startswith(_PACKAGE) and kind.__name__ in _GRAPHS:
        module = _PACKAGE + _GRAPHS[kind.__name__]
    return f"{module}.{kind.__qualname__}"


sys.meta_path.append(_StandIns())
