"""The work on a dataset, and the folder that it fills."""

import hashlib
import json
import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._core.checks import ConvergenceWarning, NodeError, as_tensor
from .._core.files import PARTIAL, replacing
from .._core.layout import padded_rows, size_groups
from ..io._write import write_graph
from ._sources import Tables, numbered

_MANIFEST, _VERSION = "glopss-batch.json", 1
_MAX_HELD = 2**23  # signals and pairs that may wait in memory for one solve
_BAD_INPUT = (ValueError, TypeError, OSError, MemoryError, ConvergenceWarning)


@dataclass
class Report:
    """What `learn_all` did.

    Attributes:
        written: Graphs that this call learned.
        skipped: Graphs that the folder had already.
        failed: The reason for each item that gave no graph, by its name.
    """

    written: int = 0
    skipped: int = 0
    failed: dict[str, str] = field(default_factory=dict)


class Job:
    """The work, in blocks of neighbouring items. A block gives the same files whoever runs it."""

    def __init__(
        self, estimator: nn.Module, dataset: Any, folder: Path, format: str, batch_size: int
    ) -> None:
        self.estimator, self.dataset, self.folder = estimator, dataset, folder
        self.format, self.batch_size, self.report = format, batch_size, Report()
        self.num_blocks = -(-len(dataset) // batch_size)
        self._files = dataset if isinstance(dataset, Tables) else None

    def claim_folder(self) -> None:
        """Make sure that whatever the folder holds came from this same job."""
        digest = hashlib.sha256()
        for value in self.estimator.state_dict().values():
            digest.update(value.cpu().double().numpy().tobytes())
        options: dict[str, Any] = getattr(self.estimator, "_options", dict)()
        source = self._files.description if self._files else {"length": len(self.dataset)}
        ours = {"version": _VERSION, "estimator": type(self.estimator).__name__, **options}
        ours |= {"weights": digest.hexdigest()[:16], "format": self.format, **source}
        text, manifest = json.dumps(ours, indent=2, default=repr), self.folder / _MANIFEST

        self.folder.mkdir(parents=True, exist_ok=True)
        if not manifest.exists():
            if any(
                not file.name.startswith(".") and file != manifest for file in self.folder.iterdir()
            ):
                raise FileExistsError(
                    f"{self.folder} holds other files; name a new or empty folder"
                )
            with replacing(manifest) as temporary:
                temporary.write_text(text)
        try:
            theirs = dict(json.loads(manifest.read_text()))
        except (ValueError, TypeError):
            raise ValueError(f"{manifest} is damaged; name another folder") from None
        ours = json.loads(text)
        if differing := [name for name in ours | theirs if ours.get(name) != theirs.get(name)]:
            name = differing[0]
            raise FileExistsError(
                f"{self.folder} holds graphs made with {name}={theirs.get(name)!r}, not "
                f"{ours.get(name)!r}; name another folder"
            )
        for leftover in self.folder.glob(f"{PARTIAL}*.{self.format}"):
            leftover.unlink(missing_ok=True)

    def run(self, block: int, device: torch.device) -> int:
        """Do one block, and return its length."""
        indices = range(len(self.dataset))[block * self.batch_size :][: self.batch_size]
        groups: dict[Any, list[tuple[int, Tensor, Any]]] = defaultdict(list)
        held = 0
        for index in indices:
            try:
                if self._is_done(index):
                    self.report.skipped += 1
                else:
                    x, names = _signals(self.dataset[index])
                    groups[x.shape[1], x.dtype].append((index, x, names))
                    held += x.numel() + len(x) ** 2
            except _BAD_INPUT as error:
                self._fail(index, str(error))
            if held > _MAX_HELD or index == indices[-1]:
                for items in groups.values():
                    for group in size_groups([len(x) for _, x, _ in items]):
                        self._solve([items[place] for place in group], device)
                groups, held = defaultdict(list), 0
        return len(indices)

    def _solve(self, items: list[tuple[int, Tensor, Any]], device: torch.device) -> None:
        starts = list(accumulate((len(x) for _, x, _ in items), initial=0))
        rows, mask = padded_rows(starts, range(len(items)), device)
        x = torch.cat([x for _, x, _ in items]).to(device)[rows.clamp_max(starts[-1] - 1)]
        try:
            with torch.no_grad(), warnings.catch_warnings():
                warnings.simplefilter("error", ConvergenceWarning)
                graphs = self.estimator(x, mask).unbind()
        except _BAD_INPUT as error:
            index, _, names = items[0]
            if len(items) > 1:  # halve until the faulty item is alone
                self._solve(items[: len(items) // 2], device)
                self._solve(items[len(items) // 2 :], device)
            elif isinstance(error, NodeError):
                self._fail(index, error.named(names or range(x.shape[1])))
            else:
                self._fail(index, str(error))
            return
        for (index, _, names), graph in zip(items, graphs, strict=True):
            try:
                write_graph(graph, self._path(index), names=names)
                self.report.written += 1
            except ValueError as error:
                self._fail(index, str(error))

    def _name(self, index: int) -> str:
        return self._files.name(index) if self._files else numbered(index)

    def _path(self, index: int) -> Path:
        return self.folder / f"{self._name(index)}.{self.format}"

    def _is_done(self, index: int) -> bool:
        if not (path := self._path(index)).exists():
            return False
        return not self._files or path.stat().st_mtime >= self._files.origin(index).stat().st_mtime

    def _fail(self, index: int, reason: str) -> None:
        self.report.failed[self._name(index)] = reason


def _signals(item: Any) -> tuple[Tensor, Any]:
    first = item[0] if isinstance(item, tuple) else item
    x = as_tensor("x", first if hasattr(first, "columns") else getattr(first, "x", first))
    if x.ndim != 2:
        raise ValueError(f"the item has shape {tuple(x.shape)}; give [nodes, signals]")
    return x, None if isinstance(first, Tensor) else getattr(first, "names", None)
