"""From parsed options to an estimator, a device and the reader's arguments."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from .. import GLOPSS, Bootstrap, Estimator, LatentLaplacian, NeuralGLOPSS, UnrolledGLOPSS
from .._estimators.automatic import Automatic

_GLOPSS_INPUTS = ("metric", "prior", "prior_strength", "allowed")
_TAKES = {
    "glopss": ("degree", "alpha", "beta", "gamma", "solver", "tol", "max_iter", *_GLOPSS_INPUTS),
    "auto": (),
    "unrolled": ("degree", "checkpoint"),
    "neural": ("checkpoint",),
    "latent": ("num_hidden", "tol", "max_iter"),
}
_PICTURES = (".png", ".svg", ".pdf")


def make_estimator(options: Namespace) -> Estimator:
    """The one place that knows the estimators by name."""
    estimator, resamples = _plain_estimator(options), getattr(options, "bootstrap", None)
    return estimator if resamples is None else Bootstrap(estimator, resamples, threshold=0)


def _plain_estimator(options: Namespace) -> Estimator:
    known = {name for names in _TAKES.values() for name in names}
    given = {
        name: value for name, value in vars(options).items() if name in known and value is not None
    }
    for name in given:
        if name not in _TAKES[options.method]:
            raise ValueError(f"`{name}` does not go with --method {options.method}; leave it out")
    if "prior_strength" in given and "prior" not in given:
        raise ValueError("`prior_strength` is for a prior; add `prior`")
    if options.method == "auto":
        return Automatic()
    given = {name: value for name, value in given.items() if name not in ("prior", "allowed")}
    standardize = options.standardize and given.get("metric") != "precomputed"
    given |= {"standardize": standardize, "nan_policy": "omit"}
    if options.method in ("glopss", "latent"):
        return (GLOPSS if options.method == "glopss" else LatentLaplacian)(**given)
    trained = UnrolledGLOPSS if options.method == "unrolled" else NeuralGLOPSS
    return trained.from_pretrained(given.pop("checkpoint", None), **given)


def make_device(name: str) -> torch.device:
    try:
        return torch.ones(1, dtype=torch.float64, device=name).add(1).device
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise ValueError(
            f"--device {name} is not available here; use cpu, or a CUDA build of torch"
        ) from None


def table_options(options: Namespace) -> dict[str, Any]:
    names = ("nodes_in", "key", "select", "drop", "header", "decimal", "header_row", "rows")
    more = ("missing", "long", "value", "channel")
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.delimiter, options.delimiter)
    given = {name: getattr(options, name) for name in (*names, *more)}
    return (
        given | {"delimiter": delimiter} | ({"repeats": options.repeats} if options.repeats else {})
    )


def check_picture(path: Path) -> None:
    if path.suffix.lower() not in _PICTURES:
        raise ValueError(f"cannot draw to {path}; end its name in one of {', '.join(_PICTURES)}")
