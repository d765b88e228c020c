"""The file format of an estimator: its class's name, its options and its weights.

A weights file and a training checkpoint hold this record under the same key.
"""

from importlib.metadata import version
from importlib.resources import as_file, files
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._core.files import load_tensors, replacing

RECORD_KEY = "glopss_torch"
_VERSION = 1
_REQUIRED = {"version", "estimator", "options", "weights"}

Record = dict[str, Any]


def make_record(
    estimator: nn.Module,
    options: dict[str, Any],
    weights: dict[str, Tensor],
    made_by: dict[str, Any] | None,
) -> Record:
    """A record of tensors and plain values, which loads without running code."""
    return {
        "version": _VERSION,
        "estimator": type(estimator).__name__,
        "options": {name: _plain(value) for name, value in options.items()},
        "made_by": {"version": version("glopss-torch")} | (made_by or {}),
        "weights": {name: value.cpu() for name, value in weights.items()},
    }


def _plain(value: Any) -> Any:
    """A NumPy number as a Python one, since a safe load refuses the former."""
    if hasattr(value, "item") and not isinstance(value, Tensor):
        return value.item()
    return value


def write_record(record: Record, path: str | PathLike[str]) -> None:
    """Write a weights file, whole or not at all."""
    with replacing(Path(path)) as temporary, temporary.open("wb") as file:
        torch.save({RECORD_KEY: record}, file)


def read_record(path: Path) -> Record:
    """The checked record of a weights file or of a checkpoint."""
    stored = load_tensors(path)
    record = stored.get(RECORD_KEY) if isinstance(stored, dict) else None
    if not isinstance(record, dict) or _REQUIRED - set(record):
        raise ValueError(f"{path} holds no estimator; pass a file from `save` or `glopss train`")
    if record["version"] > _VERSION:
        raise ValueError(f"{path} has format version {record['version']}; upgrade glopss-torch")
    if not all(value.isfinite().all() for value in record["weights"].values()):
        raise ValueError(f"{path} holds weights that are not finite; use an earlier checkpoint")
    return record


def open_record(
    path: str | PathLike[str] | None, kind: type, shipped: dict[str | None, str]
) -> Record:
    """The record for a class, from a file or by the name of weights that are `shipped` for it."""
    name = None if path is None else str(path)
    if name in shipped and not (name and Path(name).is_file()):
        with as_file(files("glopss_torch") / "weights" / shipped[name]) as file:
            return read_record(file)
    if path is None:
        raise ValueError(f"no weights are shipped for {kind.__name__}; pass the path of a file")
    record = read_record(Path(path))
    if record["estimator"] not in (base.__name__ for base in kind.__mro__):
        raise ValueError(
            f"{path} is for {record['estimator']}, not {kind.__name__}; load it as that"
        )
    return record


def load_weights(estimator: nn.Module, record: Record, path: Any, options: dict[str, Any]) -> None:
    """Give the estimator the record's weights. `options` are those that the caller replaced."""
    try:
        estimator.load_state_dict(record["weights"])
    except RuntimeError as error:
        raise ValueError(
            f"the weights in {path or 'the shipped file'} do not fit the options {options}; "
            "leave those out, or pass the ones that they were trained with"
        ) from error
