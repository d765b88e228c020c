"""What `glopss train` draws at the end of a run."""

import copy
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from torch import nn

from .._core.files import replacing
from ..plot import draw_errors, draw_settings
from ..training._collate import Examples
from ..unrolling._unrolled import Unrolled

_PANELS = {
    "loss": ("train_loss", "val_loss"),
    "relative error": ("val_error",),
    "F-score": ("val_f_score",),
}


def draw_logs(folder: Path) -> None:
    """Write training.png, from the logs of every start of this run."""
    paths = sorted(folder.glob("logs/*/metrics.csv"), key=lambda path: path.stat().st_mtime)
    if not paths:
        return
    logs = pd.concat(map(pd.read_csv, paths)).groupby("step").last()
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    for axes, (label, names) in zip(figure.subplots(1, 3), _PANELS.items(), strict=True):
        for name in logs.columns.intersection(names):
            style = {"color": "silver"} if name == "train_loss" else {"marker": ".", "zorder": 3}
            axes.plot(logs[name].dropna(), label=name, **style)
        axes.set(xlabel="step", ylabel=label, yscale="log" if "error" in label else "linear")
        axes.legend()
    _save(figure, folder / "training.png")


def draw_layers(estimator: nn.Module, examples: Examples, folder: Path) -> None:
    """For unrolled layers, write errors.png, and settings.png if they have values to show."""
    if not isinstance(estimator, Unrolled):
        return
    untrained = copy.deepcopy(estimator)
    untrained.reset_parameters()
    models = {"trained": estimator, "untrained": untrained}
    _save(draw_errors(models, examples.x, examples.mask), folder / "errors.png")
    if estimator.settings(examples.x, examples.mask):
        _save(draw_settings(estimator, examples.x, examples.mask), folder / "settings.png")


def _save(figure: Figure, path: Path) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=120)
