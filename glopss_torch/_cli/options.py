"""From parsed options to an estimator, a device and the reader's arguments."""

from argparse import Namespace
from dataclasses import fields
from typing import Any

import torch

from .. import (
    GLOPSS,
    Bootstrap,
    Estimator,
    LatentLaplacian,
    NeuralGLOPSS,
    TableGLOPSS,
    UnrolledGLOPSS,
)
from .._glopss.method import solver_for_one_call
from .._pretrained.automatic import Automatic
from ..io._options import Options
from .shared_options import METHODS

PREPARED_METHODS = ("auto", "table")  # which allow for trends and spikes by themselves

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


def make_estimator(options: Namespace) -> Estimator:
    """The one place that knows the estimators by name."""
    estimator = _plain_estimator(options)
    resamples = getattr(options, "bootstrap", None)
    if resamples is None:
        return estimator
    return Bootstrap(estimator, resamples, threshold=0)


def for_one_table(estimator: Estimator, options: Namespace, nodes: int) -> Estimator:
    """The estimator, with a solver that needs no compiling if the user has left that open."""
    if isinstance(estimator, GLOPSS) and getattr(options, "solver", None) in (None, "auto"):
        estimator.solver = solver_for_one_call(nodes**2)
    return estimator


def optional_estimator(options: Namespace, device: torch.device) -> Estimator | None:
    """For a test, which has a measure of its own where no method is given."""
    if options.method is not None:
        return make_estimator(options).to(device)
    given = list(method_options(options))
    if options.bootstrap:
        given.append("bootstrap")
    if given:
        raise ValueError(f"`{given[0]}` is an option of an estimator; add `method`")
    return None


def method_options(options: Namespace) -> dict[str, Any]:
    """Those that were given, of the options that only some methods take."""
    names = {name for taken in METHODS.values() for name in taken}
    given = {name: value for name, value in vars(options).items() if value is not None}
    return {name: value for name, value in given.items() if name in names}


def _plain_estimator(options: Namespace) -> Estimator:
    method = options.method
    given = method_options(options)
    for name in given:
        if name not in METHODS[method]:
            raise ValueError(f"`{name}` does not go with --method {method}; leave it out")
    if "prior_strength" in given and "prior" not in given:
        raise ValueError("`prior_strength` is for a prior; add `prior`")
    checkpoint = given.pop("checkpoint", None)
    given = {name: value for name, value in given.items() if name not in ("prior", "allowed")}
    if method == "auto":
        return Automatic()
    if method == "table":
        return TableGLOPSS.from_pretrained(checkpoint, **given, nan_policy="omit")
    given["standardize"] = options.standardize and given.get("metric") != "precomputed"
    given["nan_policy"] = "omit"
    if method == "glopss":
        return GLOPSS(**given)
    if method == "latent":
        return LatentLaplacian(**given)
    trained = UnrolledGLOPSS if method == "unrolled" else NeuralGLOPSS
    return trained.from_pretrained(checkpoint, **given)


def make_device(name: str) -> torch.device:
    """The device, once it has done a sum in float64."""
    try:
        return torch.ones(1, dtype=torch.float64, device=name).add(1).device
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise ValueError(
            f"--device {name} is not available here; use cpu, or a CUDA build of torch"
        ) from None


def table_options(options: Namespace) -> dict[str, Any]:
    """The keyword arguments of `read_table`."""
    given = {field.name: getattr(options, field.name) for field in fields(Options)}
    given["delimiter"] = _DELIMITERS.get(options.delimiter, options.delimiter)
    if options.repeats is None:
        del given["repeats"]
    return given
