"""The work on a dataset."""

import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._core.checks import ConvergenceWarning, NodeError, as_tensor
from .._core.files import digest
from .._core.layout import padded_rows, size_groups
from .._diagnose import findings
from .._graph import Graph
from ..io._edges import read_graph
from ..io._write import write_graph
from ._folder import checksum, claim
from ._sources import Tables, numbered

_MAX_HELD = 2**23  # signals and pairs that may wait in memory for one solve
_ALONE_FROM = 500  # nodes; padding gains nothing there
_ITEM_FAULTS = (
    ValueError,
    TypeError,
    OSError,
    MemoryError,
    torch.OutOfMemoryError,
    ConvergenceWarning,
)


@dataclass
class Report:
    """What `learn_all` did.

    Attributes:
        written: Graphs that this call learned.
        skipped: Graphs that the folder had already.
        failed: The reason for each item that gave no graph, by its name.
        left_out: The reason for each entry of an input folder that was not read, by its name.
        notes: What the reader skipped or guessed, each with the names of the items concerned.
        findings: What `diagnose` found, if it was asked to run, by the item's name.
    """

    written: int = 0
    skipped: int = 0
    failed: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict, compare=False)
    notes: dict[str, list[str]] = field(default_factory=dict, compare=False)
    findings: dict[str, list[Any]] = field(default_factory=dict, compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Report()), **state)


def merged(reports: Iterable[Report]) -> Report:
    whole = Report()
    for report in reports:
        whole.written, whole.skipped = (
            whole.written + report.written,
            whole.skipped + report.skipped,
        )
        whole.failed = dict(sorted((whole.failed | report.failed).items()))
        whole.left_out |= report.left_out
        whole.findings |= report.findings
        for note, names in report.notes.items():
            whole.notes[note] = sorted(whole.notes.get(note, []) + names)
    return whole


class _Item(NamedTuple):
    place: int
    x: Tensor
    names: Any


@dataclass
class Job:
    """The work, in blocks of neighbouring items. A block gives the same files whoever runs it."""

    estimator: nn.Module
    dataset: Any
    folder: Path
    format: str
    batch_size: int
    pairs: dict[str, Path]  # the files of `prior` and `allowed`
    diagnose: bool

    def __post_init__(self) -> None:
        self.num_blocks = -(-len(self.dataset) // self.batch_size)
        self._files = self.dataset if isinstance(self.dataset, Tables) else None
        self.report = Report(left_out=self._files.left_out if self._files else {})

    def claim_folder(self) -> None:
        options: dict[str, Any] = getattr(self.estimator, "_options", dict)()
        source = self._files.description if self._files else {"length": len(self.dataset)}
        job = {"estimator": type(self.estimator).__name__, **options}
        job |= {"weights": digest(self.estimator), "format": self.format, **source}
        for path in self.pairs.values():
            read_graph(path)  # a faulty file stops the job before it starts
        claim(
            self.folder,
            job | {name: checksum([path]) for name, path in self.pairs.items()},
            self._contents,
        )

    def run(self, block: int, device: torch.device) -> int:
        """Do one block, and return its length."""
        indices = range(len(self.dataset))[block * self.batch_size :][: self.batch_size]
        groups: dict[Any, list[_Item]] = defaultdict(list)
        held = 0
        for index in indices:
            if item := self._load(index):
                alone = self.pairs or len(item.x) >= _ALONE_FROM or self._takes_distances()
                groups[item.x.shape[1], item.x.dtype, alone and index + 1].append(item)
                held += item.x.numel() + len(item.x) ** 2
            if held > _MAX_HELD or index == indices[-1]:
                for items in groups.values():
                    for group in size_groups([len(each.x) for each in items]):
                        self._solve([items[place] for place in group], device)
                groups, held = defaultdict(list), 0
        return len(indices)

    def _takes_distances(self) -> bool:
        return getattr(self.estimator, "metric", None) == "precomputed"

    def _contents(self) -> str | None:
        """A checksum of the input's files, or else of its first item if that is always the same."""
        if self._files:
            return checksum(dict.fromkeys(map(self._files.origin, range(len(self._files)))))
        try:
            with torch.random.fork_rng(devices=[]):
                first, again = (_signals(self.dataset[0])[0].cpu().double() for _ in range(2))
        except (*_ITEM_FAULTS, IndexError):
            return None
        sums = {zlib.crc32(x.numpy(force=True).tobytes()) for x in (first, again)}
        return f"{sums.pop():08x}" if len(sums) == 1 else None

    def _load(self, index: int) -> _Item | None:
        try:
            if self._is_done(index):
                self.report.skipped += 1
                return None
            x, names = _signals(table := self.dataset[index])
        except _ITEM_FAULTS as error:
            self.report.failed[self._name(index)] = str(error)
            return None
        for note in table.notes if self._files else ():
            self.report.notes.setdefault(note, []).append(self._name(index))
        return _Item(index, x, names)

    def _solve(self, items: list[_Item], device: torch.device) -> None:
        starts = list(accumulate((len(item.x) for item in items), initial=0))
        rows, mask = padded_rows(starts, range(len(items)), items[0].x.device)
        x = torch.cat([item.x for item in items])[rows.clamp_max(starts[-1] - 1)]
        if isinstance(graphs := self._graphs(x, mask, items[0].names, device), str):
            # Halve until the faulty item is alone, or the block fits in memory.
            if len(items) == 1:
                self.report.failed[self._name(items[0].place)] = graphs
            for half in (items[: len(items) // 2], items[len(items) // 2 :]) * (len(items) > 1):
                self._solve(half, device)
            return
        if self.diagnose and not self._takes_distances():
            found = zip(items, findings(x, mask, [item.names for item in items]), strict=True)
            self.report.findings |= {self._name(item.place): own for item, own in found if own}
        for item, graph in zip(items, graphs, strict=True):
            try:
                write_graph(graph, self._path(item.place), names=item.names)
                self.report.written += 1
            except ValueError as error:
                self.report.failed[self._name(item.place)] = str(error)

    def _graphs(
        self, x: Tensor, mask: Tensor | None, names: Any, device: torch.device
    ) -> list[Graph] | str:
        """The graphs, or else the reason. Its traceback is dropped, as that holds the memory."""
        try:
            labels = self.pairs and [str(name) for name in names or range(x.shape[1])]
            known = {
                name: read_graph(path, labels or []).graph() for name, path in self.pairs.items()
            }
            with torch.no_grad(), warnings.catch_warnings():
                warnings.simplefilter("error", ConvergenceWarning)
                return self.estimator(
                    x.to(device), None if mask is None else mask.to(device), **known
                ).unbind()
        except NodeError as error:
            return error.named(names if names and len(x) == 1 else range(x.shape[1]))
        except _ITEM_FAULTS as error:
            return str(error)

    def _name(self, index: int) -> str:
        return self._files.name(index) if self._files else numbered(index)

    def _path(self, index: int) -> Path:
        return self.folder / f"{self._name(index)}.{self.format}"

    def _is_done(self, index: int) -> bool:
        if not (path := self._path(index)).exists():
            return False
        return not self._files or path.stat().st_mtime >= self._files.origin(index).stat().st_mtime


def _signals(item: Any) -> tuple[Tensor, Any]:
    first = item[0] if isinstance(item, tuple) else item
    x = as_tensor("x", first if hasattr(first, "columns") else getattr(first, "x", first))
    if x.ndim != 2:
        raise ValueError(f"the item has shape {tuple(x.shape)}; give [nodes, signals]")
    return x, None if isinstance(first, Tensor) else getattr(first, "names", None)
