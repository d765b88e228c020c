"""`glopss demo`: a synthetic network, learned, scored and drawn."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import networkx as nx
import torch
from matplotlib.figure import Figure

from .. import Graph, LatentGraph
from ..metrics import average_precision, f_score
from ..plot import draw_graph
from ..plot._explore.scenes import graph_scene
from ..synthetic import sample
from . import say
from .looks import page_for, wants_page
from .options import for_one_table, make_estimator
from .outputs import check_picture, save_picture
from .summary import say_what_was_found


def run(options: Namespace) -> int:
    """Print the scores, and write the picture."""
    check_picture(options.plot)
    if options.method == "latent":
        drawn = sample(
            "watts_strogatz",
            num_hidden=0,
            num_hubs=1,
            num_signals=2000,
            noise=0.1,
            seed=options.seed,
            p=0.05,
        )
    else:
        drawn = sample("gaussian", num_hidden=2, num_signals=1000, noise=0.1, seed=options.seed)
    (nodes, signals) = drawn.x.shape
    hidden = drawn.hidden_weights.shape[1]
    say(f"made a network of {nodes} observed nodes and {hidden} hidden, with {signals:,} signals")

    estimator = make_estimator(Namespace(method=options.method, standardize=False))
    with torch.no_grad():
        graph = for_one_table(estimator, options, nodes)(drawn.x)
    say_what_was_found(graph, [str(node) for node in range(nodes)])
    score = f_score(graph, drawn.adjacency)
    precision = average_precision(graph, drawn.adjacency)
    say(f"against the truth: F-score {score:.2f}, average precision {precision:.2f}")

    truth = LatentGraph(
        drawn.adjacency,
        hidden_weights=drawn.hidden_weights,
        num_hidden=torch.tensor(hidden),
        noise=torch.tensor(0.1),
    )
    positions = list(nx.kamada_kawai_layout(truth.to_networkx(), weight=None).values())
    title = f"Learned from the observed nodes' signals (F-score {score:.2f})"
    if wants_page(options):
        page_for(graph_scene(graph, None), options, title, positions).save(options.plot)
    else:
        _draw_both(truth, graph, positions, title, options.plot)
    say(f"drew {options.plot}")
    return 0


def _draw_both(truth: Graph, graph: Graph, positions: Any, title: str, path: Path) -> None:
    figure = Figure(figsize=(12.5, 4.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    draw_graph(truth, positions=positions, title="The network", axes=left)
    draw_graph(graph, positions=positions, title=title, axes=right)
    save_picture(figure, path, dpi=100)
