"""Write one graph in the format of the file's extension."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import torch

from ..._core.choices import GRAPH_FORMATS
from ..._core.files import replacing
from ..._graph import Graph, edge_values, fields_of, labels_of, network_of

VERSION = 1
# Where a spreadsheet would begin a formula: at the start, or after what it may split on.
_FORMULA = re.compile(
    r"""^(?='*([=@\t\r]|[-+](?![0-9.]*$)))|^(?=[ "]+'*[=@])|(?<=[;\t\r\n])(?=['" ]*[-+=@])"""
)
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def write_graph(
    graph: Graph,
    path: str | PathLike[str],
    *,
    names: Sequence[str] | None = None,
    format: str | None = None,
) -> None:
    """Write an edge list (.csv, .tsv), .graphml, .npz or .pt, whole or not at all.

    Args:
        names: One for each node. The default is the graph's own names, or "0", "1", ...
        format: Such as `"csv"`, in place of the path's extension.
    """
    path = Path(path)
    format = format or path.suffix[1:]
    check_format(format)
    with replacing(path) as temporary:
        write_unguarded(graph, temporary, names, format)


def write_unguarded(graph: Graph, path: Path, names: Sequence[Any] | None, format: str) -> None:
    """As `write_graph`, to a temporary path of the caller's."""
    _WRITERS[format.lower()](graph, labels_of(graph, names), path)


def check_format(format: str) -> None:
    """Raise unless graphs can be written in that format."""
    if format.lower() not in GRAPH_FORMATS:
        raise ValueError(
            f"cannot write a graph as '.{format}'; use one of .{', .'.join(GRAPH_FORMATS)}"
        )


def write_edge_list(graph: Graph, names: list[str], file: TextIO, delimiter: str = ",") -> None:
    """Write a header, and a row for each edge."""
    index, values = edge_values(graph)
    source, target = ([names[node] for node in nodes] for nodes in index.tolist())
    columns = {name: column.tolist() for name, column in values.items()}
    write_columns([{"source": source, "target": target} | columns], file, delimiter)


def write_columns(
    chunks: Iterable[Mapping[str, list[Any]]], file: TextIO, delimiter: str = ",", digits: int = 9
) -> None:
    """Write a header, and the rows of each chunk. Names are made safe for a spreadsheet."""

    @cache
    def as_cell(name: str) -> str:
        text = as_text(name)
        if re.search(f'[{delimiter};"\r\n]', text):
            return '"' + text.replace('"', '""') + '"'
        return text

    def written(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.{digits}g}"
        return as_cell(str(value))

    for number, chunk in enumerate(chunks):
        if number == 0:
            file.write(delimiter.join(chunk) + "\n")
        cells = [map(written, column) for column in chunk.values()]
        file.writelines(delimiter.join(row) + "\n" for row in zip(*cells, strict=True))


def as_text(name: str) -> str:
    """With an apostrophe wherever a spreadsheet would see a formula."""
    return _FORMULA.sub("'", name)


def _write_text(graph: Graph, names: list[str], path: Path, delimiter: str) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        write_edge_list(graph, names, file, delimiter)


def _write_graphml(graph: Graph, names: list[str], path: Path) -> None:
    import networkx

    unfit = [name for name in names if _NOT_XML.search(name)]
    if unfit:
        raise ValueError(f"GraphML cannot hold the name {unfit[0]!r}; rename it, or write .npz")
    network = network_of(graph, names)
    network.graph["format_version"] = VERSION
    networkx.write_graphml_xml(network, path)


def _fields(graph: Graph, names: list[str]) -> dict[str, Any]:
    graph = graph.unbind()[0]  # drops any padding
    index, weight = graph.edges()
    tensors = {"edge_index": index, "edge_weight": weight} | fields_of(graph)
    if "strength" not in edge_values(graph)[1]:  # which is written only where it is listed
        tensors.pop("strength", None)
    plain = {"format_version": VERSION, "num_nodes": len(names), "names": names}
    return plain | {name: value.detach().cpu().clone() for name, value in tensors.items()}


def _write_npz(graph: Graph, names: list[str], path: Path) -> None:
    arrays: dict[str, Any] = {}
    for name, value in _fields(graph, names).items():
        is_bfloat16 = getattr(value, "dtype", None) == torch.bfloat16  # which NumPy lacks
        arrays[name] = np.asarray(value.float() if is_bfloat16 else value)
    with path.open("wb") as file:
        np.savez(file, **arrays)


def _write_pt(graph: Graph, names: list[str], path: Path) -> None:
    with path.open("wb") as file:
        torch.save(_fields(graph, names), file)


_WRITERS: dict[str, Callable[[Graph, list[str], Path], None]] = {
    "csv": partial(_write_text, delimiter=","),
    "tsv": partial(_write_text, delimiter="\t"),
    "graphml": _write_graphml,
    "npz": _write_npz,
    "pt": _write_pt,
}
