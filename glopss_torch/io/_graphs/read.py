"""Read a graph file: one that `write_graph` wrote, or a user's list of edges."""

import csv
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.edges import EdgeList
from ..._core.files import load_tensors
from ..._graph import Graph
from .._read import read_records, reading
from .write import VERSION, as_text

_BESIDE_WEIGHT = ("probability", "sign", "direction", "frequency", "strength")
_ENDS = (("source", "target"), ("from", "to"), ("src", "dst"))


class StoredGraph(NamedTuple):
    names: list[str]
    edge_index: Tensor  # both directions, sorted
    values: dict[str, Tensor]  # on those edges, in float64: the weight, and what else the file has

    def graph(self) -> Graph:
        once = self.edge_index[0] < self.edge_index[1]
        source, target = self.edge_index[:, once]
        return Graph(EdgeList(source, target, self.values["weight"][once], (len(self.names),)))


class EdgeRows(NamedTuple):
    """A file's edges as it lists them."""

    nodes: list[str]  # all that it knows of
    source: list[str]
    target: list[str]
    values: dict[str, list[float]]  # the weight, and what else the file has


def read_graph(
    path: Path, names: Sequence[str] | None = None, ignored: Sequence[str] = ()
) -> StoredGraph:
    """On the nodes called `names`, or else on the file's own. Of repeated pairs, the heaviest.

    The edges of the `ignored` nodes are left out.
    """
    with reading(path):
        rows = _READERS.get(path.suffix.lower(), _read_list)(path)
        names = list(rows.nodes if names is None else names)
        i, j = _numbered(rows, [*names, *ignored])
    values = {}
    for name, column in rows.values.items():
        forward = torch.tensor(column, dtype=torch.float64)
        backward = 1 - forward if name == "direction" else forward
        values[name] = torch.cat([forward, backward])
    keys = torch.cat([i * len(names) + j, j * len(names) + i])
    is_kept = (i != j) & (i.maximum(j) < len(names))
    is_edge = is_kept.repeat(2) & (values["weight"] > 0)
    heaviest = values["weight"].argsort(descending=True, stable=True)
    heaviest = heaviest[is_edge[heaviest]]
    _, first = np.unique(keys[heaviest].numpy(), return_index=True)
    kept = heaviest[torch.from_numpy(first)]
    keys = keys[kept]
    return StoredGraph(
        names=names,
        edge_index=torch.stack([keys // max(len(names), 1), keys % max(len(names), 1)]),
        values={name: column[kept] for name, column in values.items()},
    )


def is_whole(path: Path) -> bool:
    """Whether a file that `write_graph` wrote is there, and shows no sign of being cut short."""
    try:
        read_graph(path)
    except (ValueError, OSError):
        return False
    return path.suffix.lower() in _READERS or path.read_bytes().endswith(b"\n")


def read_effects(path: Path, names: Sequence[str]) -> Tensor:
    """A user's list of edges as `[nodes, nodes]`, with its directions and its signs."""
    with reading(path):
        rows = _edge_rows(read_records(path), signed=True)
        i, j = _numbered(rows, names)
    effects = torch.zeros(len(names), len(names), dtype=torch.float64)
    effects[i, j] = effects.new_tensor(rows.values["weight"])
    return effects.fill_diagonal_(0)


def read_own_rows(path: Path, names: Sequence[str]) -> EdgeRows:
    """The edges of a file that `write_graph` wrote for those nodes, quickly and in its order."""
    suffix = path.suffix.lower()
    with reading(path):
        if suffix in _READERS:
            return _READERS[suffix](path)
        with path.open(encoding="utf-8", newline="") as file:
            rows = _edge_rows(list(csv.reader(file, delimiter="," if suffix == ".csv" else "\t")))
        as_given = {as_text(name): name for name in names}
        source = [as_given[name] for name in rows.source]
        target = [as_given[name] for name in rows.target]
        return rows._replace(nodes=list(names), source=source, target=target)


def _numbered(rows: EdgeRows, names: Sequence[str]) -> tuple[Tensor, Tensor]:
    """The places of the sources and of the targets among the `names`."""
    number = {as_text(name): place for place, name in enumerate(names)}
    number |= {name: place for place, name in enumerate(names)}
    for name in (*rows.source, *rows.target):
        if name not in number:
            raise ValueError(f"it names the node {name!r}, which the table lacks; remove its edges")
    sources = torch.tensor([number[name] for name in rows.source], dtype=torch.long)
    targets = torch.tensor([number[name] for name in rows.target], dtype=torch.long)
    return sources, targets


def _read_list(path: Path) -> EdgeRows:
    return _edge_rows(read_records(path))


def _edge_rows(rows: list[list[str]], signed: bool = False) -> EdgeRows:
    """Two columns of names, and perhaps weights. With a header, they may stand anywhere."""
    header = [cell.lower() for cell in rows[0]] if rows else []
    ends = next((ends for ends in _ENDS if set(ends) <= set(header)), None)
    places = dict(zip(("source", "target", "weight"), range(len(header)), strict=False))
    if ends:
        places = {
            name: header.index(name) for name in ("weight", *_BESIDE_WEIGHT) if name in header
        }
        places |= {"source": header.index(ends[0]), "target": header.index(ends[1])}
        rows = rows[1:]
    if "target" not in places or any(len(row) <= max(places.values()) for row in rows):
        raise ValueError(
            "it is no list of edges; give each row a source, a target and perhaps a weight"
        )
    columns = {name: [row[place] for row in rows] for name, place in places.items()}
    source = columns.pop("source")
    target = columns.pop("target")
    return EdgeRows(_nodes_of(source + target), source, target, _values(columns, len(rows), signed))


def _values(columns: dict[str, list[str]], count: int, signed: bool) -> dict[str, list[float]]:
    values = {"weight": [1.0] * count}
    for name, cells in columns.items():
        try:
            values[name] = [_number(cell, signed or name in ("sign", "strength")) for cell in cells]
        except ValueError:
            if name not in ("sign", "direction", "strength"):  # a user's own may hold words
                raise
    return values


def _nodes_of(ends: list[str]) -> list[str]:
    """In their order of appearance, or from 0 if they are numbered, as a bare array's nodes are."""
    names = list(dict.fromkeys(ends))
    numbers = {str(number): number for number in range(2 * len(names))}
    if names and numbers.keys() >= set(names):
        return list(numbers)[: max(numbers[name] for name in names) + 1]
    return names


def _number(cell: str, signed: bool = False) -> float:
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or (value < 0 and not signed):
        raise ValueError(
            f"{cell!r} is no weight; give numbers of zero or more, under source,target,weight"
        )
    return value


def _read_fields(path: Path) -> EdgeRows:
    stored = load_tensors(path) if path.suffix.lower() == ".pt" else dict(np.load(path))
    if not isinstance(stored, dict) or "format_version" not in stored:
        raise ValueError("it holds no graph; pass a file that glopss wrote, or a list of edges")
    if int(stored["format_version"]) > VERSION:
        raise ValueError(f"it has format version {stored['format_version']}; upgrade glopss-torch")
    names = list(map(str, stored["names"]))
    once = stored["edge_index"][0] < stored["edge_index"][1]
    i, j = stored["edge_index"][:, once].tolist()
    values = {"weight": stored["edge_weight"][once].tolist()}
    values |= {name: stored[name][i, j].tolist() for name in _BESIDE_WEIGHT if name in stored}
    return EdgeRows(names, [names[node] for node in i], [names[node] for node in j], values)


def _read_graphml(path: Path) -> EdgeRows:
    import networkx

    network = networkx.read_graphml(path)
    network.remove_nodes_from([node for node, hidden in network.nodes(data="hidden") if hidden])
    edges = list(network.edges(data=True))
    columns = {"weight": [str(on_edge.get("weight", 1)) for _, _, on_edge in edges]}
    for name in _BESIDE_WEIGHT:
        if edges and all(name in on_edge for _, _, on_edge in edges):
            columns[name] = [str(on_edge[name]) for _, _, on_edge in edges]
    return EdgeRows(
        nodes=list(network),
        source=[source for source, _, _ in edges],
        target=[target for _, target, _ in edges],
        values=_values(columns, len(edges), signed=False),
    )


_READERS = {".npz": _read_fields, ".pt": _read_fields, ".graphml": _read_graphml}
