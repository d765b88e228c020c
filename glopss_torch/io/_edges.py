"""Read a graph file: one that `write_graph` wrote, or a user's list of edges."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.files import load_tensors
from .._graph import EdgeList, Graph
from ._read import read_records, reading
from ._write import VERSION, as_text

_ON_EDGES = ("weight", "probability", "frequency")
_ENDS = (("source", "target"), ("from", "to"), ("src", "dst"))


class StoredGraph(NamedTuple):
    names: list[str]
    edge_index: Tensor  # both directions, sorted
    values: dict[str, Tensor]  # on those edges, in float64: the weight, and what else the file has

    def graph(self) -> Graph:
        once = self.edge_index[0] < self.edge_index[1]
        source, target = self.edge_index[:, once]
        return Graph(EdgeList(source, target, self.values["weight"][once], (len(self.names),)))


def read_graph(path: Path, names: Sequence[str] | None = None) -> StoredGraph:
    """On the nodes called `names`, or else on the file's own. Of repeated pairs, the heaviest."""
    with reading(path):
        own, edges = _READERS.get(path.suffix.lower(), _read_list)(path)
        names = list(own if names is None else names)
        number = {as_text(name): i for i, name in enumerate(names)} | {
            n: i for i, n in enumerate(names)
        }
        for name in (*edges["source"], *edges["target"]):
            if name not in number:
                raise ValueError(
                    f"it names the node {name!r}, which the table lacks; remove its edges"
                )
    i, j = (torch.tensor([number[n] for n in edges[end]], dtype=torch.long) for end in _ENDS[0])
    values = {
        n: torch.tensor(edges[n], dtype=torch.float64).repeat(2) for n in _ON_EDGES if n in edges
    }
    keys = torch.cat([i * len(names) + j, j * len(names) + i])
    heaviest = values["weight"].argsort(descending=True, stable=True)
    heaviest = heaviest[((i != j).repeat(2) & (values["weight"] > 0))[heaviest]]
    keys, first = map(torch.from_numpy, np.unique(keys[heaviest].numpy(), return_index=True))
    index = torch.stack([keys // max(len(names), 1), keys % max(len(names), 1)])
    return StoredGraph(names, index, {n: each[heaviest[first]] for n, each in values.items()})


def _read_list(path: Path) -> tuple[list[str], dict[str, list[Any]]]:
    """Two columns of names, and perhaps weights. With a header, they may stand anywhere."""
    rows = read_records(path)
    header = [cell.lower() for cell in rows[0]] if rows else []
    ends = next((ends for ends in _ENDS if set(ends) <= set(header)), None)
    places = dict(zip(("source", "target", "weight"), range(len(header)), strict=False))
    if ends:
        places = {name: header.index(name) for name in _ON_EDGES if name in header}
        places |= {"source": header.index(ends[0]), "target": header.index(ends[1])}
    body = rows[bool(ends) :]
    if "target" not in places or any(len(row) <= max(places.values()) for row in body):
        raise ValueError(
            "it is no list of edges; give each row a source, a target and perhaps a weight"
        )
    edges: dict[str, list[Any]] = {"weight": [1.0] * len(body)}
    for name, place in places.items():
        edges[name] = [_weight(row[place]) if name in _ON_EDGES else row[place] for row in body]
    names = list(dict.fromkeys(edges["source"] + edges["target"]))
    plain = {str(number): number for number in range(2 * len(names))}
    if names and plain.keys() >= set(names):  # numbered, as the nodes of a bare array are
        names = list(plain)[: max(map(plain.__getitem__, names)) + 1]
    return names, edges


def _weight(cell: str) -> float:
    try:
        if 0 <= (value := float(cell.replace(",", "."))) < math.inf:
            return value
    except ValueError:
        pass
    raise ValueError(
        f"{cell!r} is no weight; give numbers of zero or more, under source,target,weight"
    )


def _read_fields(path: Path) -> tuple[list[str], dict[str, list[Any]]]:
    stored = load_tensors(path) if path.suffix.lower() == ".pt" else dict(np.load(path))
    if not isinstance(stored, dict) or "format_version" not in stored:
        raise ValueError("it holds no graph; pass a file that glopss wrote, or a list of edges")
    if int(stored["format_version"]) > VERSION:
        raise ValueError(f"it has format version {stored['format_version']}; upgrade glopss-torch")
    names, (i, j) = list(map(str, stored["names"])), stored["edge_index"].tolist()
    edges = {name: stored[name][i, j].tolist() for name in _ON_EDGES[1:] if name in stored}
    edges |= {"source": [names[node] for node in i], "target": [names[node] for node in j]}
    return names, edges | {"weight": stored["edge_weight"].tolist()}


def _read_graphml(path: Path) -> tuple[list[str], dict[str, list[Any]]]:
    import networkx

    network = networkx.read_graphml(path)
    network.remove_nodes_from([node for node, hidden in network.nodes(data="hidden") if hidden])
    names, listed = list(network), list(network.edges(data=True))
    edges = {"source": [i for i, *_ in listed], "target": [j for _, j, _ in listed]}
    edges["weight"] = [_weight(str(values.get("weight", 1))) for *_, values in listed]
    for name in _ON_EDGES[1:]:
        if listed and all(name in values for *_, values in listed):
            edges[name] = [values[name] for *_, values in listed]
    return names, edges


_READERS = {".npz": _read_fields, ".pt": _read_fields, ".graphml": _read_graphml}
