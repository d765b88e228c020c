"""`glopss learn`: one table to one graph."""

import warnings
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch

from .._core.checks import NodeError, TableWarning
from .._core.files import replacing
from .._estimator.base import graph_of_live_nodes, table_on
from .._graph import Graph, with_names, with_warnings
from ..io import Table, read_table, write_graph
from ..io._graphs.read import read_graph
from ..io._graphs.write import check_format, write_edge_list
from . import say
from .looks import check_look, look_of, page_for, wants_page
from .options import PREPARED_METHODS, for_one_table, make_device, make_estimator, table_options
from .outputs import check_outputs, text_output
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
        graph = _learn(for_one_table(estimator, options, len(table.names)), table, device, options)
        if options.metric != "precomputed":
            doubts = say_findings(table, is_prepared=options.method in PREPARED_METHODS)
            graph = with_warnings(graph, {0: doubts})
        if options.method == "auto":
            say("--method table also finds links that are negative or delayed")
        if picture and wants_page(options):
            from ..plot._explore.scenes import graph_scene

            page = page_for(graph_scene(graph, None), options, look["title"])
            picture.write_text(page.html, "utf-8")
        elif picture:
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
    x = table_on(device, table.x, estimator)
    try:
        with torch.no_grad(), warnings.catch_warnings(action="ignore", category=TableWarning):
            graph = graph_of_live_nodes(estimator, x, known)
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
    title = options.title
    if title is None and options.input != "-":
        title = Path(options.input).name
    return {"title": title, "view": options.view or "network"} | look_of(options, names)


def _check_paths(options: Namespace) -> None:
    if options.output:
        check_format(options.output.suffix[1:])
    check_look(options)
    inputs = ("input", "positions", "nodes", "checkpoint", "prior", "allowed")
    check_outputs([options.output, options.plot], [getattr(options, name) for name in inputs])
