"""How two groups of tables can differ apart from their graphs, and so mislead `compare`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._signals.dependence import autocorrelations, autoregression
from .segments import correlations

_CLEAR = 3.5  # standard errors between the groups' means
_NEGATIVE = -0.3  # a mean correlation
# By how much two means must differ to matter. The length and the noise count by their logarithms.
_MATTERS = {"length": 0.1, "gaps": 0.05, "memory": 0.1, "noise": 0.08}
_PROBED_NODES = 200


class Traits:
    """Those of one group's tables, gathered as the tables are read."""

    def __init__(self) -> None:
        self.rows: list[list[float]] = []  # in the order of `_MATTERS`
        self.total_correlation: Tensor | float = 0.0

    def add(self, x: Tensor) -> None:
        """Take in one table, `[nodes, observations]`."""
        x = x[:_PROBED_NODES].double()
        x = x[:, ~x.isnan().all(0)]
        correlation = correlations(x).fill_diagonal_(0)
        strongest = correlation.abs().amax(1).median().clamp_min(0.2)  # noise lowers it
        values = [
            x.new_tensor(x.shape[1]).log(),
            x.isnan().double().mean(),
            _shared_autocorrelations(x)[0],
            strongest.log(),
        ]
        self.rows.append(torch.stack(values).tolist())
        self.total_correlation = self.total_correlation + correlation

    def has_negative_links(self) -> bool:
        """Whether a pair's mean correlation is strongly negative, and not by chance."""
        observations = self.values()[:, 0].exp().sum()
        bar = min(_NEGATIVE, -5 / float(observations) ** 0.5)
        return float(torch.as_tensor(self.total_correlation).min()) / len(self.rows) < bar

    def values(self) -> Tensor:
        """`[tables, traits]`."""
        return torch.tensor(self.rows, device="cpu")


def differences(first: Traits, second: Traits) -> list[str]:
    """The names of the traits in which the groups clearly differ."""
    groups = [first.values(), second.values()]
    gap = (groups[0].mean(0) - groups[1].mean(0)).abs()
    error = torch.stack([rows.var(0, correction=0) / max(len(rows) - 1, 1) for rows in groups])
    is_clear = gap > _CLEAR * error.sum(0).sqrt()
    found = zip(_MATTERS.items(), gap.tolist(), is_clear.tolist(), strict=True)
    return [name for (name, least), size, clear in found if clear and size > least]


def without_memory(tables: Sequence[Tensor]) -> list[Tensor]:
    """Each table through one filter that whitens its nodes on average, and so keeps their links."""
    whitened = []
    for x in tables:
        centred = x - x.nanmean(1, keepdim=True)
        whitened.append(centred - autoregression(centred, _shared_autocorrelations(x)[None]))
    return whitened


def _shared_autocorrelations(x: Tensor) -> Tensor:
    return autocorrelations(x - x.nanmean(1, keepdim=True)).mean(0)
