"""NeuralGLOPSS as shipped, against GLOPSS tuned for each family, in the paper's setting."""

from statistics import fmean

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from glopss_torch import GLOPSS, NeuralGLOPSS
from glopss_torch.metrics import f_score
from glopss_torch.synthetic import FAMILIES

from ..harness import Report, Rows, draw
from ..methods import Method

_DEGREES = (1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12)


def run(quick: bool) -> Rows:
    if quick:
        return measure("test", 1, FAMILIES[:1])
    return measure("test", 48, FAMILIES[:3])


@torch.no_grad()
def measure(stream: str, count: int, families: tuple[str, ...]) -> Rows:
    neural = NeuralGLOPSS.from_pretrained()
    general = NeuralGLOPSS.from_pretrained("general")
    for family in families:
        tuning, test = (
            [draw(use, size, family, 25 - hidden, num_hidden=hidden) for hidden in range(1, 6)]
            for use, size in (("tuning", 1 + count // 4), (stream, count))
        )
        tuned = Method(lambda x, degree: GLOPSS(degree)(x), _DEGREES).tuned(
            [batch.x for batch in tuning], [batch.adjacency for batch in tuning]
        )
        graphs = [(neural(x), truth) for x, truth, _ in test]
        ours = fmean(float(f_score(graph, truth).mean()) for graph, truth in graphs)
        theirs = fmean(fmean(tuned([x], [truth])) for x, truth, _ in test)
        chance = torch.cat([_pairs(graph.probability) for graph, _ in graphs])
        yield {
            "family": family,
            "weights for smooth signals": ours,
            "general weights": fmean(float(f_score(general(x), w).mean()) for x, w, _ in test),
            "tuned GLOPSS": theirs,
            "gain": ours - theirs,
            "calibration error": _calibration(
                chance, torch.cat([_pairs(w) > 0 for _, w in graphs])
            ),
        }


def report(results: pd.DataFrame) -> Report:
    table = results.set_index("family")
    figure = _plot(table[["weights for smooth signals", "tuned GLOPSS", "general weights"]])
    table.loc["mean"] = table.mean()
    return {"neural": table.round(3), "neural_f_scores": figure}


def _plot(scores: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = scores.plot.barh(ax=figure.subplots(), legend=False, width=0.75)
    axes.set(xlabel="F-score", ylabel="", xlim=(0, 1))
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def _pairs(matrices: Tensor) -> Tensor:
    return matrices[:, torch.ones_like(matrices[0]).triu(1) > 0].flatten()


def _calibration(chance: Tensor, is_edge: Tensor) -> float:
    """The mean gap between probability and frequency, over ten bins of equal width."""
    gaps = (10 * chance).long().clamp_max(9).bincount(chance - is_edge.to(chance))
    return float(gaps.abs().sum() / len(chance))
