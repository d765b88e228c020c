"""The picture of one graph."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._core.checks import check_choice
from .._graph import Graph, network_of
from ._colours import Look, colouring
from ._matrix import draw_matrix
from ._network import draw_network


def draw_graph(
    graph: Graph,
    *,
    names: Sequence[str] | None = None,
    positions: Any = None,
    title: str | None = None,
    axes: Axes | None = None,
    color_by: Sequence[Any] | str | None = None,
    legend_title: str | None = None,
    view: str = "network",
    labels: bool = True,
) -> Figure:
    """Draw a graph, and return its figure. Save that with `savefig`.

    Edges show their `frequency`, or else their `probability`, or else their weight, with a key.
    Negative edges are red, and an arrow shows a `direction` over 0.8. Hidden nodes are hollow
    diamonds. A name is left out where it would cover another. The graph's warnings stand below.

    Args:
        names: One for each node. They are shown as plain text. The default is the graph's own.
        positions: `[nodes, 2]`, drawn at their true aspect. Without them the edges decide the
            layout, for up to 5,000 nodes.
        axes: Where to draw. The default is a new figure, sized for the nodes.
        color_by: A label or a number for each node, or `"community"` for Louvain's communities.
        legend_title: Says what `color_by` is.
        view: `"network"`, or for a dense graph `"matrix"`, which puts similar nodes side by side.
        labels: Whether to show the names at all.

    Example:
        >>> import torch
        >>> from glopss_torch import GLOPSS
        >>> figure = draw_graph(GLOPSS()(torch.randn(20, 5)), color_by="community", title="Noise")
    """
    check_choice("view", view, ("network", "matrix"))
    if view == "matrix" and positions is not None:
        raise ValueError("a matrix has no positions; leave them out, or use view='network'")
    network = network_of(graph, names)
    observed = [node for node, hidden in network.nodes(data="hidden") if not hidden]
    shown = _mark_what_is_shown(graph, network, observed)
    colours = colouring(network.subgraph(observed), observed, color_by, legend_title)
    look = Look(shown=shown, title=title, labels=labels, warnings=graph.warnings)
    if view == "matrix":
        axes = draw_matrix(network, observed, colours, look, axes)
    else:
        axes = draw_network(network, observed, positions, colours, look, axes)
    figure = axes.get_figure(root=True)
    assert isinstance(figure, Figure)
    return figure


def _mark_what_is_shown(graph: Graph, network: Any, observed: list[str]) -> str:
    """Give each edge the value that decides how strongly it is drawn, and return its name."""
    available = [n for n in ("frequency", "probability") if getattr(graph, n, None) is not None]
    if not available:
        return "weight"
    values = getattr(graph.unbind()[0], available[0]).detach().cpu().double().numpy()
    place = {node: index for index, node in enumerate(observed)}
    for i, j, edge in network.edges(data=True):
        edge["shown"] = values[place[i], place[j]] if i in place and j in place else None
    return available[0]
