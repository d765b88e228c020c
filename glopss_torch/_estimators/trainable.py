"""Estimators with layers and weights, and the file format of those weights."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from importlib.resources import as_file, files
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .._checks import check_fits
from .._distances import squared_distances
from .._files import load_tensors, replacing
from .._graph import Graph
from .._guard import guarded
from .._layout import Layout, node_counts
from .._signals import Signals, common_observations
from .._solvers.degree import closed_form, neighbours_needed, target_degree
from .._solvers.dense import nearest_distances
from .base import Estimator

RECORD_KEY = "glopss_torch"  # where the record stands, in a weights file and in a checkpoint
_VERSION = 1
_FAR = 100.0  # times the usual cost to a nearest neighbour


class Trainable(Estimator):
    """An estimator of a fixed number of layers, which `glopss train` can train."""

    _shipped: ClassVar[str]  # the file in `weights`
    _bytes_per_pair: ClassVar[int]

    def layers(self, x: Tensor, mask: Tensor | None = None) -> list[Graph]:
        """The graph after each layer, for a loss on all of them. The last is `self(x, mask)`."""
        return guarded(lambda x: [graph() for graph in self._run(self._prepare(x, mask))], x)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the options and the weights, for `from_pretrained`."""
        with replacing(Path(path)) as temporary:
            torch.save({RECORD_KEY: self._record()}, temporary)

    @classmethod
    def from_pretrained(cls, path: str | PathLike[str] | None = None, **options: Any) -> Self:
        """Load the shipped weights, a file from `save`, or a checkpoint of `glopss train`.

        Args:
            options: Replace stored options that the weights do not depend on, such as
                `standardize` and `nan_policy`.
        """
        if path is None:
            with as_file(files("glopss_torch") / "weights" / cls._shipped) as shipped:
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
        return estimator.eval()

    def _record(self) -> dict[str, Any]:
        return {
            "version": _VERSION,
            "estimator": type(self).__name__,
            "options": self._options(),
            "weights": {name: value.cpu() for name, value in self.state_dict().items()},
        }

    def _estimate(self, signals: Signals) -> Graph:
        for graph in self._run(signals):  # noqa: B007 (only the last is built)
            pass
        return graph()

    def _run(self, signals: Signals) -> Iterator[Callable[[], Graph]]:
        x, layout, _ = signals
        check_fits(len(x), layout.nodes, self._bytes_per_pair, x.device)
        counts = common_observations(signals)
        # The layers need two nodes, so a smaller graph runs as padding and is cut back.
        mask, missing = layout.mask, max(0, 2 - layout.nodes)
        if missing:
            signals = signals._replace(x=x.new_zeros(len(x), 2, 1) + x[..., :0].sum())
            mask = x.new_zeros(len(x), 2, dtype=torch.bool)
        z = squared_distances(signals._replace(layout=layout._replace(mask=mask)))
        return self._unroll(z, mask, counts, layout)

    @abstractmethod
    def _unroll(
        self, z: Tensor, mask: Tensor | None, num_signals: Tensor, layout: Layout
    ) -> Iterator[Callable[[], Graph]]:
        """Run the layers on distances `z`, and yield after each a function that gives its graph."""


def costs(z: Tensor, mask: Tensor | None, degree: float | None) -> Tensor:
    """`z` at the scale that the closed form picks for `degree`."""
    counts = node_counts(z, mask)
    nearest = nearest_distances(z, mask, neighbours_needed(degree, z.shape[1]))
    return z * closed_form(nearest, counts, target_degree(degree, counts))


def far_nodes(cost: Tensor, mask: Tensor | None) -> Tensor:
    """Nodes so far from all others that a few layers would never join them, `[graphs, nodes]`."""
    nearest = nearest_distances(cost.detach(), mask, 1)[..., 0].nan_to_num(posinf=torch.nan)
    return nearest > _FAR * nearest.nanmedian(-1, keepdim=True).values.clamp_min(1)


def working_dtype(layout: Layout) -> torch.dtype:
    return torch.promote_types(layout.dtype, torch.float32)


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
