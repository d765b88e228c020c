"""The work on a dataset."""

import warnings
import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import torch
from torch import Tensor, nn

from .._core.checks import ConvergenceWarning, NodeError, TableWarning, as_tensor, listing
from .._core.files import digest, replacing
from .._core.layout import padded_tables, size_groups
from .._datasets.files import Tables, numbered
from .._estimator.base import graph_of_live_nodes, graphs_of, options_of
from .._graph import Graph
from .._signals.named import LOOKS_LIKE_CORRELATIONS, has_keys, is_correlation_matrix, split_names
from .._signals.prepare import constant_rows
from .._statistics.diagnose import findings
from ..io._graphs.read import is_whole, read_graph
from ..io._graphs.write import write_unguarded
from . import _folder
from ._folder import checksum, receipt
from ._report import Report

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


class _Item(NamedTuple):
    place: int  # in the dataset
    x: Tensor
    names: list[Any] | None
    left_out: Sequence[str]  # the nodes that the reader found empty

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(map(str, self.names or range(len(self.x))))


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
        self._keys: list[str] | None = None
        if has_keys(self.dataset):
            self._keys = [quote(str(key), safe=" ") for key, _ in self.dataset.items()]
            self.dataset = [table for _, table in self.dataset.items()]
            if len({key.casefold() for key in self._keys}) < len(self._keys):
                raise ValueError("two tables' keys would name one file; make the keys distinct")
        self.num_blocks = -(-len(self.dataset) // self.batch_size)
        self._files = self.dataset if isinstance(self.dataset, Tables) else None
        self.report = Report(left_out=self._files.left_out if self._files else {})
        self._receipts: set[str] = set()
        self._checksums: dict[Path, str] = {}  # of the inputs, each taken before it is first read
        self._labels: dict[int, tuple[str, ...]] = {}
        self._distinct_labels: dict[tuple[str, ...], tuple[str, ...]] = {}  # so they are held once

    def claim_folder(self) -> None:
        """Refuse a folder that holds another job's graphs, and record that it holds this one's."""
        for path in self.pairs.values():
            read_graph(path)  # a faulty file stops the job before it starts
        source = self._files.description if self._files else {"length": len(self.dataset)}
        job = {"estimator": type(self.estimator).__name__} | options_of(self.estimator)
        job |= {"weights": digest(self.estimator), "format": self.format} | source
        job |= {name: checksum([path]) for name, path in self.pairs.items()}
        record = _folder.claim(self.folder, job, self._contents)
        if record["version"] < _folder.VERSION:
            contents = self._contents()
            receipts = self._receipts_of_earlier_release(
                record.get("checksum", contents) == contents
            )
            _folder.upgrade(self.folder, job, contents, receipts)
        self._receipts = _folder.read_receipts(self.folder)

    def run(self, block: int, device: torch.device) -> int:
        """Do one block, and return its length."""
        places = range(len(self.dataset))[block * self.batch_size :][: self.batch_size]
        waiting: list[_Item] = []
        held = 0
        for place in places:
            item = self._load(place)
            if item is not None:
                waiting.append(item)
                held += item.x.numel() + len(item.x) ** 2
            if held > _MAX_HELD or place == places[-1]:
                for group in self._groups(waiting):
                    self._solve(group, device)
                waiting = []
                held = 0
        return len(places)

    def name_the_missing(self, report: Report) -> None:
        """Whatever ran the blocks, each item must now have its file or a named failure."""
        adds_up = report.written + report.skipped + len(report.failed) == len(self.dataset)
        self._receipts = _folder.read_receipts(self.folder)
        for place in range(len(self.dataset)):
            name = self.name(place)
            has_file = self.path(place).exists() if adds_up else self._is_done(place)
            if name not in report.failed and not has_file:
                report.failed[name] = "no process wrote its graph; run the same job again"

    def name(self, place: int) -> str:
        """An item's name, which is also that of its file."""
        if self._keys:
            return self._keys[place]
        return self._files.name(place) if self._files else numbered(place)

    def path(self, place: int) -> Path:
        """The file of an item's graph."""
        return self.folder / f"{self.name(place)}.{self.format}"

    def labels(self, place: int) -> tuple[str, ...]:
        """An item's nodes. If this process has not read the item, it does so now."""
        if place not in self._labels:
            self._remember(_item(place, self.dataset[place]))
        return self._labels[place]

    def dates(self, place: int) -> dict[str, str]:
        """The `first` and the `last` date of a window, if its table has dates."""
        return self._files.dates(place) if self._files else {}

    def _remember(self, item: _Item) -> None:
        labels = item.labels
        self._labels[item.place] = self._distinct_labels.setdefault(labels, labels)

    def _takes_distances(self) -> bool:
        return getattr(self.estimator, "metric", None) == "precomputed"

    def _contents(self) -> str | None:
        """A checksum of the input's files, or else of its first item if that is always the same."""
        if self._files:
            return checksum(dict.fromkeys(map(self._files.origin, range(len(self._files)))))
        try:
            with torch.random.fork_rng(devices=[]):
                twice = [_item(0, self.dataset[0]).x.cpu().double() for _ in range(2)]
        except (*_ITEM_FAULTS, IndexError):
            return None
        sums = {zlib.crc32(x.numpy(force=True).tobytes()) for x in twice}
        return f"{sums.pop():08x}" if len(sums) == 1 else None

    def _load(self, place: int) -> _Item | None:
        try:
            if self._is_done(place):
                self.report.skipped += 1
                return None
            table = self.dataset[place]
            item = _item(place, table)
        except _ITEM_FAULTS as error:
            self.report.failed[self.name(place)] = str(error)
            return None
        self._remember(item)
        if not (self._files or self._takes_distances()) and is_correlation_matrix(item.x):
            self._note(f"warning: it {LOOKS_LIKE_CORRELATIONS}", item)
        for note in table.notes if self._files else ():
            self._note(note, item)
        return item

    def _note(self, note: str, item: _Item) -> None:
        self.report.notes.setdefault(note, []).append(self.name(item.place))

    def _groups(self, items: list[_Item]) -> list[list[_Item]]:
        """Those that are worth solving together: of one dtype, and of similar sizes."""
        alike = defaultdict(list)
        for item in items:
            is_alone = self.pairs or len(item.x) >= _ALONE_FROM or self._takes_distances()
            alike[item.place if is_alone else item.x.dtype].append(item)
        return [
            [members[place] for place in group]
            for members in alike.values()
            for group in size_groups([len(item.x) for item in members])
        ]

    def _solve(self, items: list[_Item], device: torch.device) -> None:
        graphs = self._graphs(items, device)
        if not isinstance(graphs, str):
            self._inspect(items)
            for item, graph in zip(items, graphs, strict=True):
                self._write(item, graph)
        elif len(items) == 1:
            self.report.failed[self.name(items[0].place)] = graphs
        else:  # halve until the faulty item is alone, or the block fits in memory
            self._solve(items[: len(items) // 2], device)
            self._solve(items[len(items) // 2 :], device)

    def _graphs(self, items: list[_Item], device: torch.device) -> list[Graph] | str:
        """The graphs, or else the reason. Its traceback is dropped, as that holds the memory."""
        first = items[0]
        try:
            known = {
                name: read_graph(path, first.labels, ignored=first.left_out).graph()
                for name, path in self.pairs.items()
            }
            tables = [item.x.to(device) for item in items]
            with torch.no_grad(), warnings.catch_warnings():
                warnings.simplefilter("error", ConvergenceWarning)
                if self.diagnose:  # which puts them in the report
                    warnings.simplefilter("ignore", TableWarning)
                if len(items) == 1:
                    return [graph_of_live_nodes(self.estimator, tables[0], dict(known))]
                return graphs_of(self.estimator, tables, dict(known))
        except NodeError as error:
            return error.named(first.names or range(len(first.x))) if len(items) == 1 else ""
        except _ITEM_FAULTS as error:
            return str(error)

    def _inspect(self, items: list[_Item]) -> None:
        """Note constant nodes, and run `diagnose` if that was asked for."""
        by_length = defaultdict(list)
        for item in items if not self._takes_distances() else ():
            by_length[item.x.shape[1]].append(item)
        for members in by_length.values():
            x, mask = padded_tables([item.x for item in members])
            for state, flags in (("constant", constant_rows(x)), ("empty", x.isnan().all(-1))):
                for item, of_item in zip(members, flags.tolist(), strict=True):
                    nodes = list(compress(item.labels, of_item))
                    if nodes and x.shape[-1] > 1:
                        self._note(f"node(s) {listing(map(repr, nodes))} are {state} there", item)
            if self.diagnose:
                found = findings(x, mask, [item.names for item in members])
                for item, of_item in zip(members, found, strict=True):
                    if of_item:
                        self.report.findings[self.name(item.place)] = of_item

    def _write(self, item: _Item, graph: Graph) -> None:
        try:
            with replacing(self.path(item.place)) as temporary:
                write_unguarded(graph, temporary, item.names, self.format)
                _folder.add_receipt(self.folder, self._receipt(item.place, temporary))
            self.report.written += 1
        except ValueError as error:
            self.report.failed[self.name(item.place)] = str(error)

    def _is_done(self, place: int) -> bool:
        """Whether its file is whole, and was made from its input as that is now."""
        return self._receipt(place, self.path(place)) in self._receipts

    def _receipt(self, place: int, graph: Path) -> str:
        if self._files is None:
            return receipt(self.name(place), "-", graph)
        origin = self._files.origin(place)
        if origin not in self._checksums:
            self._checksums[origin] = checksum([origin, *sorted(origin.rglob("*"))])
        return receipt(self.name(place), self._checksums[origin], graph)

    def _receipts_of_earlier_release(self, is_input_unchanged: bool) -> list[str]:
        """For the graphs that are whole, and no older than their inputs."""
        receipts = []
        for place in range(len(self.dataset)):
            path = self.path(place)
            if not is_whole(path):
                continue
            changed = 0.0
            if self._files:
                status = self._files.origin(place).stat()
                changed = status.st_mtime
                if not is_input_unchanged:  # a file that was put in its place has a new ctime
                    changed = max(changed, status.st_ctime)
            if path.stat().st_mtime >= changed:
                receipts.append(self._receipt(place, path))
        return receipts


def _item(place: int, entry: Any) -> _Item:
    first = entry[0] if isinstance(entry, tuple) else entry
    x, names = split_names(first)
    x = as_tensor("x", getattr(x, "x", x))
    if x.ndim != 2:
        raise ValueError(f"the item has shape {tuple(x.shape)}; give [nodes, signals]")
    return _Item(place, x, names, left_out=getattr(first, "empty_nodes", ()))
