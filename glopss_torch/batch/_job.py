"""The work on a dataset."""

import warnings
import zlib
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import torch
from torch import nn

from .._core.checks import ConvergenceWarning, TableWarning, listing
from .._core.files import digest, replacing
from .._core.layout import padded_tables, size_groups
from .._datasets.files import Tables, numbered
from .._datasets.runner import TABLE_FAULTS, Failure, Item, as_item, in_chunks, isolating
from .._estimator.base import graph_of_live_nodes, graphs_of, options_of, table_on, tags_of
from .._graph import Graph
from .._signals.named import LOOKS_LIKE_CORRELATIONS, has_keys, is_correlation_matrix
from .._signals.prepare import constant_rows
from .._statistics.diagnose import findings
from ..io._graphs.read import is_whole, read_graph
from ..io._graphs.write import write_unguarded
from . import _folder
from ._folder import checksum, receipt
from ._report import Report

_ALONE_FROM = 500  # nodes; padding gains nothing there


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
        self._takes_distances = tags_of(self.estimator).takes_distances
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
        for chunk in in_chunks(filter(None, map(self._load, places)), self.batch_size):
            for group in self._groups(chunk):
                self._solve(group, device)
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

    def _remember(self, item: Item) -> None:
        labels = item.labels
        self._labels[item.place] = self._distinct_labels.setdefault(labels, labels)

    def _contents(self) -> str | None:
        """A checksum of the input's files, or else of its first item if that is always the same."""
        if self._files:
            return checksum(dict.fromkeys(map(self._files.origin, range(len(self._files)))))
        try:
            with torch.random.fork_rng(devices=[]):
                twice = [_item(0, self.dataset[0]).x.cpu().double() for _ in range(2)]
        except (*TABLE_FAULTS, IndexError):
            return None
        sums = {zlib.crc32(x.numpy(force=True).tobytes()) for x in twice}
        return f"{sums.pop():08x}" if len(sums) == 1 else None

    def _load(self, place: int) -> Item | None:
        try:
            if self._is_done(place):
                self.report.skipped += 1
                return None
            table = self.dataset[place]
            item = _item(place, table)
        except TABLE_FAULTS as error:
            self.report.failed[self.name(place)] = str(error)
            return None
        self._remember(item)
        if self._files:
            for note in table.notes:
                self._note(note, item)
        elif not self._takes_distances and is_correlation_matrix(item.x):
            self._note(f"warning: it {LOOKS_LIKE_CORRELATIONS}", item)
        return item

    def _note(self, note: str, item: Item) -> None:
        self.report.notes.setdefault(note, []).append(self.name(item.place))

    def _groups(self, items: list[Item]) -> list[list[Item]]:
        """Those that are worth solving together: of one dtype, and of similar sizes."""
        alike = defaultdict(list)
        for item in items:
            is_alone = self.pairs or len(item.x) >= _ALONE_FROM or self._takes_distances
            kind = item.place if is_alone else item.x.dtype
            alike[kind].append(item)
        return [
            [members[place] for place in group]
            for members in alike.values()
            for group in size_groups([len(item.x) for item in members])
        ]

    def _solve(self, items: list[Item], device: torch.device) -> None:
        solved = []
        for item, graph in zip(items, isolating(partial(self._graphs, device), items), strict=True):
            if isinstance(graph, Failure):
                self.report.failed[self.name(item.place)] = graph.reason
            else:
                self._write(item, graph)
                solved.append(item)
        if not self._takes_distances:
            self._inspect(solved)

    @torch.no_grad()
    def _graphs(self, device: torch.device, items: list[Item]) -> list[Graph]:
        known: dict[str, Any] = {
            name: read_graph(path, items[0].labels, ignored=items[0].empty_nodes).graph()
            for name, path in self.pairs.items()
        }
        if self._files is None:
            tables = [item.x.to(device) for item in items]
        else:
            tables = [table_on(device, item.x, self.estimator) for item in items]
            if len({x.dtype for x in tables}) > 1:
                tables = [item.x.to(device) for item in items]
        with warnings.catch_warnings(action="error", category=ConvergenceWarning):
            if self.diagnose:  # which puts them in the report
                warnings.simplefilter("ignore", TableWarning)
            if len(items) == 1:
                return [graph_of_live_nodes(self.estimator, tables[0], known)]
            return graphs_of(self.estimator, tables, known)

    def _inspect(self, items: list[Item]) -> None:
        """Note constant nodes, and run `diagnose` if that was asked for."""
        by_length = defaultdict(list)
        for item in items:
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

    def _write(self, item: Item, graph: Graph) -> None:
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


def _item(place: int, entry: Any) -> Item:
    return as_item(place, entry[0] if isinstance(entry, tuple) else entry)
