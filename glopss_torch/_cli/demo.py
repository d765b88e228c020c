"""`glopss demo`: a synthetic network, learned, scored and drawn."""

from argparse import Namespace

import networkx as nx
import torch
from matplotlib.figure import Figure

from .. import LatentGraph
from .._core.files import replacing
from ..metrics import average_precision, f_score
from ..plot import draw_graph
from ..synthetic import sample
from . import say
from .learn import say_what_was_found
from .options import check_picture, make_estimator


def run(options: Namespace) -> int:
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
    (nodes, signals), hidden = drawn.x.shape, drawn.hidden_weights.shape[1]
    say(f"made a network of {nodes} observed nodes and {hidden} hidden, with {signals:,} signals")

    with torch.no_grad():
        graph = make_estimator(Namespace(method=options.method, standardize=False))(drawn.x)
    say_what_was_found(graph, [str(node) for node in range(nodes)])
    score, precision = f_score(graph, drawn.adjacency), average_precision(graph, drawn.adjacency)
    say(f"against the truth: F-score {score:.2f}, average precision {precision:.2f}")

    truth = LatentGraph(
        drawn.adjacency,
        hidden_weights=drawn.hidden_weights,
        num_hidden=torch.tensor(hidden),
        noise=torch.tensor(0.1),
    )
    positions = list(nx.kamada_kawai_layout(truth.to_networkx(), weight=None).values())
    figure = Figure(figsize=(12.5, 4.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    draw_graph(truth, positions=positions, title="The network", axes=left)
    title = f"Learned from the observed nodes' signals (F-score {score:.2f})"
    draw_graph(graph, positions=positions, title=title, axes=right)
    with replacing(options.plot) as temporary:
        figure.savefig(temporary, format=options.plot.suffix[1:].lower(), dpi=100)
    say(f"drew {options.plot}")
    return 0
