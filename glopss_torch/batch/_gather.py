"""From a folder of graphs to one table of all their edges, and to the group graph.

Both read the graphs' own files one at a time. So they need little memory, agree with those files,
and come out the same after any number of processes, kills and resumes.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import torch

from .._core.checks import check_fits, listing
from .._core.files import PARTIAL, replacing
from .._graph import Graph, with_names
from ..io._graphs.read import EdgeRows, read_own_rows
from ..io._graphs.write import write_columns
from ._job import Job

_VERSION = b"1"  # in a Parquet file's metadata; a text file's header is its version
_HELD_ROWS = 2**17
_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_TEXT_COLUMNS = ("graph", "first", "last", "source", "target")

Columns = dict[str, list[Any]]


def check_table(path: Path, folder: Path) -> None:
    """Raise before any work is done, if the table could not be written."""
    if path.suffix.lower() not in (".parquet", *_DELIMITERS):
        raise ValueError(f"cannot write the table {path}; end its name in .parquet, .csv or .tsv")
    if path.resolve().parent == folder.resolve():
        raise ValueError(
            f"the table {path} would pass for one of the graphs; put it beside {folder}"
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: create the folder {path.parent} first")


def write_table(job: Job, places: list[int], path: Path) -> None:
    """Write the edges of the items at those places, whole or not at all."""
    for leftover in path.parent.glob(f"{PARTIAL}*"):
        if leftover.name.endswith(f"-{path.name}"):
            leftover.unlink(missing_ok=True)
    chunks = _chunks(job, places)
    with replacing(path) as temporary:
        if path.suffix.lower() == ".parquet":
            _write_parquet(chunks, temporary)
        else:
            with temporary.open("w", encoding="utf-8", newline="") as file:
                write_columns(chunks, file, _DELIMITERS[path.suffix.lower()])


def group_graph(job: Job, places: list[int]) -> Graph:
    """Each edge's share of the graphs and its mean weight, with the nodes matched by name."""
    node_lists = Counter(map(job.labels, places))
    names = list(dict.fromkeys(name for nodes in node_lists for name in nodes))
    number = {name: place for place, name in enumerate(names)}
    check_fits(1, len(names), 60, torch.device("cpu"))
    counts, sums, chances = torch.zeros(3, len(names), len(names), dtype=torch.float64)
    for nodes, graphs in node_lists.items():
        members = torch.tensor([number[name] for name in nodes], dtype=torch.long)
        chances[members[:, None], members] += graphs
    for chunk in _chunks(job, places):
        i, j = (
            torch.tensor([number[name] for name in chunk[end]]).long() for end in _TEXT_COLUMNS[-2:]
        )
        sums.index_put_((i, j), sums.new_tensor(chunk["weight"]), accumulate=True)
        counts.index_put_((i, j), sums.new_ones(()), accumulate=True)
    graph = with_names(Graph((sums + sums.T) / chances.clamp_min(1)), names)
    graph.frequency = (counts + counts.T) / chances.clamp_min(1)
    return graph


def other_nodes(job: Job, places: list[int]) -> dict[str, str]:
    """The items whose nodes are not those of most items, each with the difference in words."""
    node_sets = {labels: frozenset(labels) for labels in map(job.labels, places)}
    counts = Counter(node_sets[job.labels(place)] for place in places)
    usual = max(counts, key=counts.__getitem__, default=frozenset())
    differences = {}
    for place in places:
        nodes = node_sets[job.labels(place)]
        if nodes != usual:
            parts = {"lacks": usual - nodes, "also has": nodes - usual}
            differences[job.name(place)] = " and ".join(
                f"{verb} {listing(map(repr, sorted(names)))}"
                for verb, names in parts.items()
                if names
            )
    return differences


def _chunks(job: Job, places: list[int]) -> Iterator[Columns]:
    """The table's rows, some at a time. There is at least one chunk, and all have equal columns."""
    columns: Columns = defaultdict(list)
    has_yielded = False
    for place in places:
        rows = read_own_rows(job.path(place), job.labels(place))
        if rows.source:
            _append(columns, rows, {"graph": job.name(place)} | job.dates(place))
        if len(columns.get("graph", ())) >= _HELD_ROWS:
            yield columns
            columns = defaultdict(list)
            has_yielded = True
    if columns or not has_yielded:
        yield columns or {name: [] for name in ("graph", "source", "target", "weight")}


def _append(columns: Columns, rows: EdgeRows, of_graph: dict[str, str]) -> None:
    for name, value in of_graph.items():
        columns[name] += [value] * len(rows.source)
    for name, values in ({"source": rows.source, "target": rows.target} | rows.values).items():
        columns[name] += values


def _write_parquet(chunks: Iterator[Columns], path: Path) -> None:
    from pyarrow.parquet import ParquetWriter

    first = next(chunks)
    types = {name: pa.string() if name in _TEXT_COLUMNS else pa.float64() for name in first}
    schema = pa.schema(types, metadata={b"glopss_format_version": _VERSION})
    with ParquetWriter(path, schema) as writer:
        writer.write_table(pa.table(dict(first), schema))
        for chunk in chunks:
            writer.write_table(pa.table(dict(chunk), schema))
