"""`glopss learn`: one table to one graph."""

import io
import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch

from .._core.checks import NodeError
from .._core.files import replacing
from .._diagnose import diagnose
from .._graph import Graph
from ..io import Table, read_table, write_graph
from ..io._edges import read_graph
from ..io._positions import read_column, read_positions
from ..io._write import check_format, write_edge_list
from . import say, some
from .options import check_picture, make_device, make_estimator, table_options

_MAX_FINDINGS = 8


def run(options: Namespace) -> int:
    _check_paths(options)
    device = make_device(options.device)
    estimator = make_estimator(options).to(device)
    with ExitStack() as stack:  # either both files are written, or neither
        output, picture = (
            path and stack.enter_context(replacing(path)) for path in (options.output, options.plot)
        )
        table = read_table(options.input, **table_options(options))
        if len(table.names) < 2:
            raise ValueError(f"{options.input} has one node; check `delimiter` and `nodes_in`")
        _say_what_was_read(table)
        look = _look(options, table.names)
        files = {name: getattr(options, name) for name in ("prior", "allowed")}
        known = {
            name: read_graph(path, table.names).graph() for name, path in files.items() if path
        }
        if options.metric == "cosine" and options.standardize:
            say("on standardized nodes the cosine is the correlation; see `no_standardize`")
        try:
            with torch.no_grad():
                graph = estimator(table.x.to(device), **known)
        except NodeError as error:
            raise ValueError(f"{options.input}: {error.named(table.names)}") from None
        say_what_was_found(graph, table.names)
        if not (
            graph.converged
            or graph.residual < 1
            or options.max_iter
            or options.method == "unrolled"
        ):
            raise ValueError(
                "the solver failed, so nothing is written; use `degree` and `solver` auto"
            )
        if options.method == "auto" and not hasattr(graph, "probability"):
            say("that is too many nodes for the general weights, so GLOPSS ran: no probabilities")
        if options.metric != "precomputed":
            found = diagnose(table.x, names=table.names)
            for finding in found[:_MAX_FINDINGS]:
                say(f"warning: {finding}")
            if found[_MAX_FINDINGS:]:
                say(f"warning: {len(found) - _MAX_FINDINGS} more group(s) of nodes are duplicates")
        if picture:
            from ..plot import draw_graph

            figure = draw_graph(graph, names=table.names, **look)
            figure.savefig(picture, format=options.plot.suffix[1:].lower(), dpi=160)
        if output:
            write_graph(graph, output, names=table.names, format=options.output.suffix[1:])
    if not output:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        write_edge_list(graph, table.names, sys.stdout)
        sys.stdout.flush()
    return 0


def _look(options: Namespace, names: list[str]) -> dict[str, Any]:
    """The arguments of `draw_graph`."""
    name = None if options.input == "-" else Path(options.input).name
    look = {
        "title": name if options.title is None else options.title,
        "view": options.view or "network",
    }
    if options.positions or (options.nodes and look["view"] == "network"):
        source = options.positions or options.nodes
        look["positions"] = read_positions(source, names, needed=bool(options.positions))
    if options.color_by == "community":
        return look | {"color_by": "community"}
    if options.color_by:
        labels = read_column(options.nodes or options.positions, names, options.color_by)
        look |= {"color_by": labels, "legend_title": options.color_by}
    return look


def say_what_was_found(graph: Graph, names: list[str]) -> None:
    nodes, ends = len(names), graph.edge_index[0]
    status = "converged" if graph.converged else "did not converge"
    say(
        f"found {len(ends) // 2:,} edges, mean degree {len(ends) / nodes:.1f}; "
        f"{status} in {int(graph.iterations)} iterations (residual {float(graph.residual):.0e})"
    )
    if alone := sorted(set(range(nodes)) - set(ends.tolist())):
        listed = some([names[node] for node in alone])
        say(f"{len(alone)} node(s) have no edge, so an edge list leaves them out: {listed}")
    if (hidden := getattr(graph, "num_hidden", None)) is not None:
        say(f"found {int(hidden)} hidden node(s)")
        network = graph._network(names)
        for node in list(network)[nodes:]:
            say(f"  {node} touches {', '.join(network[node])}")


def _say_what_was_read(table: Table) -> None:
    nodes, observations = table.x.shape
    say(f"read {nodes:,} nodes and {observations:,} observations")
    for note in table.notes:
        say(note)
    if table.num_missing:
        say(f"{table.num_missing:,} missing values: none is filled, each pair uses what it shares")


def _check_paths(options: Namespace) -> None:
    if options.output:
        check_format(options.output.suffix[1:])
    if options.plot:
        check_picture(options.plot)
    for name in ("positions", "nodes", "color_by", "view", "title"):
        if getattr(options, name) and not options.plot:
            raise ValueError(f"`{name}` is for the picture; add `plot`")
    if options.color_by not in (None, "community") and not (options.nodes or options.positions):
        raise ValueError("`color_by` names a column of a file; add `nodes`, or use 'community'")
    inputs = [
        getattr(options, n)
        for n in ("input", "positions", "nodes", "checkpoint", "prior", "allowed")
    ]
    for source in filter(None, inputs):
        for target in filter(None, (options.output, options.plot)):
            if target.exists() and Path(source).exists() and target.samefile(source):
                raise ValueError(f"{target} is an input; write to another file")
