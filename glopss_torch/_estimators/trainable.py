"""Estimators with layers and weights, and the file format of those weights."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from importlib.metadata import version
from importlib.resources import as_file, files
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Protocol, Self

import torch
from torch import Tensor

from .._core.checks import check_fits
from .._core.files import load_tensors, replacing
from .._core.guard import guarded
from .._core.layout import Layout
from .._core.precision import rounds_products
from .._graph import Graph
from .._signals.distances import distinct_distances
from .._signals.prepare import Signals, common_observations
from .base import Estimator

RECORD_KEY = "glopss_torch"  # where the record stands, in a weights file and in a checkpoint
_VERSION = 1


class Layer(Protocol):
    """The state after one layer."""

    def graph(self, layout: Layout) -> Graph: ...


class Trainable(Estimator, ABC):
    """An estimator of a fixed number of layers, which `glopss train` can train."""

    _shipped: ClassVar[str]  # the file in `weights`
    _named: ClassVar[dict[str, str]] = {}  # further files there, by their names
    _bytes_per_pair: ClassVar[int]
    num_layers: int
    _made_by: dict[str, Any] | None = None  # the config, the seed and the version of the training

    def layers(self, x: Tensor, mask: Tensor | None = None) -> list[Graph]:
        """The graph after each layer, for a loss on all of them. The last is `self(x, mask)`."""
        return guarded(self._layers, x, mask)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the options and the weights, for `from_pretrained`."""
        with replacing(Path(path)) as temporary, temporary.open("wb") as file:
            torch.save({RECORD_KEY: self._record()}, file)

    @classmethod
    def from_pretrained(cls, path: str | PathLike[str] | None = None, **options: Any) -> Self:
        """Load the shipped weights, a file from `save`, or a checkpoint of `glopss train`.

        Args:
            path: A file, or the name of shipped weights, such as `"general"`. A file comes first.
            options: Replace stored options that the weights do not depend on, such as
                `standardize` and `nan_policy`.
        """
        if path is None or (str(path) in cls._named and not Path(path).is_file()):
            name = cls._shipped if path is None else cls._named[str(path)]
            with as_file(files("glopss_torch") / "weights" / name) as shipped:
                return cls.from_pretrained(shipped, **options)
        record = read_record(Path(path))
        if record["estimator"] not in (base.__name__ for base in cls.__mro__):
            raise ValueError(
                f"{path} is for {record['estimator']}, not {cls.__name__}; load it as that"
            )
        with torch.random.fork_rng(devices=[]):  # loading draws nothing from the caller's seed
            estimator = cls(**record["options"] | options)
        try:
            estimator.load_state_dict(record["weights"])
        except RuntimeError as error:
            raise ValueError(
                f"the weights in {path} do not fit the options {options}; leave those out"
            ) from error
        estimator._made_by = record.get("made_by")
        return estimator.eval()

    def _record(self) -> dict[str, Any]:
        return {
            "version": _VERSION,
            "estimator": type(self).__name__,
            "options": self._options(),
            "made_by": {"version": version("glopss-torch")} | (self._made_by or {}),
            "weights": {name: value.cpu() for name, value in self.state_dict().items()},
        }

    def _estimate(self, signals: Signals) -> Graph:
        return deque(self._run(signals), 1)[0].graph(signals.layout)

    def _layers(self, x: Tensor, mask: Tensor | None) -> list[Graph]:
        signals = self._prepare(x, mask)
        return [layer.graph(signals.layout) for layer in self._run(signals)]

    def _check_fits(self, x: Tensor, kept_by_layer: float = 1.0) -> None:
        """With what autograd keeps of each layer, relative to what one needs to run."""
        tracked = torch.is_grad_enabled() and any(p.requires_grad for p in (x, *self.parameters()))
        size = self._bytes_per_pair * (1 + tracked * kept_by_layer * self.num_layers)
        check_fits(len(x), x.shape[1], round(size), x.device)

    def _run(self, signals: Signals) -> Iterator[Layer]:
        x, layout, _ = signals = signals.double()
        self._check_fits(x)
        counts = common_observations(signals)
        # The layers need two nodes, so a smaller graph runs as padding and is cut back.
        mask, missing = layout.mask, max(0, 2 - layout.nodes)
        if missing:
            signals = signals._replace(x=x.new_zeros(len(x), 2, 1) + x[..., :0].sum())
            mask = x.new_zeros(len(x), 2, dtype=torch.bool)
        z = distinct_distances(signals._replace(layout=layout._replace(mask=mask)))
        return self._unroll(z, mask, counts, layout)

    @abstractmethod
    def _unroll(
        self, z: Tensor, mask: Tensor | None, num_signals: Tensor, layout: Layout
    ) -> Iterator[Layer]:
        """Run the layers on distances `z`, and yield after each what its graph is made from."""


def working_dtype(layout: Layout, device: torch.device) -> torch.dtype:
    """float32 at least, and float64 where TensorFloat-32 would change the graph."""
    return torch.promote_types(
        layout.dtype, torch.float64 if rounds_products(device) else torch.float32
    )


def read_record(path: Path) -> dict[str, Any]:
    stored = load_tensors(path)
    record = stored.get(RECORD_KEY) if isinstance(stored, dict) else None
    if not isinstance(record, dict) or {"version", "estimator", "options", "weights"} - set(record):
        raise ValueError(f"{path} holds no estimator; pass a file from `save` or `glopss train`")
    if record["version"] > _VERSION:
        raise ValueError(f"{path} has format version {record['version']}; upgrade glopss-torch")
    if not all(value.isfinite().all() for value in record["weights"].values()):
        raise ValueError(f"{path} holds weights that are not finite; use an earlier checkpoint")
    return record
