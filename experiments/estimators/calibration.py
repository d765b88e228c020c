"""How often probabilities come true, by tenths."""

import pandas as pd
import torch
from matplotlib.axes import Axes
from torch import Tensor

from ..harness import Rows


def of_edges(probability: Tensor, truth: Tensor) -> Rows:
    """Of one table's pairs. Their weight keeps a large table from drowning the others."""
    pairs = torch.ones_like(truth).triu(1) > 0
    return by_tenth(probability[pairs], truth[pairs] > 0, weight=1 / len(truth))


def by_tenth(chance: Tensor, is_true: Tensor, weight: float = 1.0) -> Rows:
    """For each tenth of chance: its pairs, the sum of their chances, and how many are true."""
    tenths = (10 * chance).long().clamp_max(9)
    for tenth in tenths.unique().tolist():
        inside = tenths == tenth
        yield {
            "tenth": tenth,
            "weight": weight,
            "pairs": int(inside.sum()),
            "said": float(chance[inside].sum()),
            "true": int(is_true[inside].sum()),
        }


def draw(axes: Axes, rows: pd.DataFrame, least: float = 0.0) -> None:
    """A curve for each value of the column `set`, from the chance `least` up."""
    axes.plot([least, 1], [least, 1], color="silver", label="perfect")
    weighted = rows[["pairs", "said", "true"]].mul(rows.weight, axis=0)
    for (kind, part), marker in zip(weighted.groupby(rows.set), "osx", strict=False):
        sums = part.groupby(rows.tenth).sum()
        axes.plot(sums.said / sums.pairs, sums.true / sums.pairs, marker=marker, label=kind)
