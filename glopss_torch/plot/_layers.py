"""What unrolled layers have learned, against their depth."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter
from torch import Tensor

from ._colours import MARKERS, PALETTE

_COLUMNS = 4
_LOG_FROM = 10  # the ratio of the largest value to the least, from which an axis is logarithmic


@torch.no_grad()
def draw_settings(model: Any, x: Tensor, mask: Tensor | None = None) -> Figure:
    """Draw each of an unrolled model's `settings` on these signals, layer by layer.

    For a batch, the line is the median over its graphs, and the band holds the middle 80% of them.
    """
    settings = model.settings(x, mask)
    if not settings:
        raise ValueError("this iteration shows no values; give it a method `settings`")
    columns = min(len(settings), _COLUMNS)
    rows = -(-len(settings) // columns)
    figure = Figure(figsize=(2.7 * columns + 0.2, 2.3 * rows + 0.2), layout="constrained")
    for place, (name, values) in enumerate(settings.items(), 1):
        by_graph = values.reshape(-1, values.shape[-1]).double().cpu()
        low, median, high = by_graph.quantile(by_graph.new_tensor([0.1, 0.5, 0.9]), 0)
        depths = range(1, len(median) + 1)
        axes = figure.add_subplot(rows, columns, place)
        axes.fill_between(depths, low, high, color=PALETTE[0], alpha=0.2, lw=0)
        axes.plot(depths, median, color=PALETTE[0], marker=".")
        axes.set(title=name, xlabel="layer")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if low.min() > 0 and high.max() > _LOG_FROM * low.min():
            axes.set_yscale("log")
            axes.yaxis.set_minor_formatter(NullFormatter())
    return figure


@torch.no_grad()
def draw_errors(models: Mapping[str, Any], x: Tensor, mask: Tensor | None = None) -> Figure:
    """Draw, for each named model, its mean relative error to its optimum after every layer.

    Example:
        >>> from glopss_torch.unrolling import ADMM, DualGradient, Unrolled
        >>> models = {"ADMM": Unrolled(ADMM()), "dual gradient": Unrolled(DualGradient())}
        >>> figure = draw_errors(models, torch.randn(4, 20, 30))
    """
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    styles = zip(cycle(PALETTE), cycle(MARKERS))
    for (name, model), (colour, marker) in zip(models.items(), styles, strict=False):
        optimum = model.optimum(x, mask).adjacency
        size = optimum.norm(dim=(-2, -1))
        errors = [
            float(((graph.adjacency - optimum).norm(dim=(-2, -1)) / size).nanmean())
            for graph in model.layers(x, mask)
        ]
        axes.plot(range(1, len(errors) + 1), errors, color=colour, marker=marker, ms=4, label=name)
    axes.set(xlabel="layer", ylabel="relative error to the optimum", yscale="log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
