"""`glopss learn`: one table to one graph."""

from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch

from .._core.checks import NodeError
from .._core.files import replacing
from .._estimators.base import graph_of_live_nodes
from .._graph import Graph, with_names
from ..io import Table, read_table, write_graph
from ..io._edges import read_graph
from ..io._positions import read_column, read_positions
from ..io._write import check_format, write_edge_list
from . import say
from .options import PREPARED_METHODS, make_device, make_estimator, table_options
from .outputs import check_outputs, check_picture, text_output
from .summary import say_findings, say_what_was_found, say_what_was_read


def run(options: Namespace) -> int:
    """Either the graph and its picture are both written, or neither is."""
    _check_paths(options)
    device = make_device(options.device)
    estimator = make_estimator(options).to(device)
    with ExitStack() as stack:
        output = options.output and stack.enter_context(replacing(options.output))
        picture = options.plot and stack.enter_context(replacing(options.plot))
        table = read_table(options.input, **table_options(options))
        if len(table.names) < 2:
            raise ValueError(f"{options.input} has one node; check `delimiter` and `nodes_in`")
        say_what_was_read(table)
        look = _look(options, table.names)
        graph = _learn(estimator, table, device, options)
        if options.metric != "precomputed":
            say_findings(table, is_prepared=options.method in PREPARED_METHODS)
        if options.method == "auto":
            say("--method table also finds links that are negative or delayed")
        if picture:
            from ..plot import draw_graph

            figure = draw_graph(graph, **look)
            figure.savefig(picture, format=options.plot.suffix[1:].lower(), dpi=160)
        if output:
            write_graph(graph, output, format=options.output.suffix[1:])
    if not output:
        with text_output(None) as stdout:
            write_edge_list(graph, table.names, stdout)
    return 0


def _learn(
    estimator: torch.nn.Module, table: Table, device: torch.device, options: Namespace
) -> Graph:
    files = {name: getattr(options, name) for name in ("prior", "allowed")}
    known: dict[str, Any] = {
        name: read_graph(path, table.names, ignored=table.empty_nodes).graph()
        for name, path in files.items()
        if path
    }
    if options.metric == "cosine" and options.standardize:
        say("on standardized nodes the cosine is the correlation; see `no_standardize`")
    try:
        with torch.no_grad():
            graph = graph_of_live_nodes(estimator, table.x.to(device), known)
    except NodeError as error:
        raise ValueError(f"{options.input}: {error.named(table.names)}") from None
    graph = with_names(graph, table.names)
    say_what_was_found(graph, table.names)
    may_be_rough = options.max_iter or options.method == "unrolled"
    if not (graph.converged or graph.residual < 1 or may_be_rough):
        raise ValueError("the solver failed, so nothing is written; use `degree` and `solver` auto")
    return graph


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
    inputs = ("input", "positions", "nodes", "checkpoint", "prior", "allowed")
    check_outputs([options.output, options.plot], [getattr(options, name) for name in inputs])
