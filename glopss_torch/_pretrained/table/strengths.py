"""How strong each edge of a table's graph is."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..._signals.dependence import MAX_LAG, PairTests

_NEIGHBOURS = 12  # that a node's edge is conditioned on, the likeliest
_RIDGE = 1e-3  # so that duplicate neighbours do no harm
_HELD = 2**22  # values of the neighbours' signals


def strengths(weights: Tensor, found: PairTests) -> Tensor:
    """Each edge's partial correlation, `[graphs, nodes, nodes]`, and zero for other pairs.

    It is that of the two nodes' news at their best lag, given one end's other neighbours at theirs.
    The result is the mean over the two ends.
    """
    graphs, nodes, length = found.news.shape
    result = torch.zeros_like(weights, dtype=found.news.dtype).view(-1, nodes)
    if not weights.any():
        return result.view_as(weights)
    weights = weights.detach().reshape(-1, nodes)
    lags = found.lag.reshape(-1, nodes)
    by_lag = pad(normalize(found.news, dim=-1), (MAX_LAG, MAX_LAG)).flatten(0, 1)
    by_lag = by_lag.unfold(1, length, 1)  # [rows, lags, observations]
    degrees = (weights > 0).sum(1)
    rows = degrees.argsort(descending=True, stable=True)[: int(degrees.count_nonzero())]
    while len(rows):
        most = int(degrees[rows[0]])
        count = min(max(1, _HELD // (most * length)), int((2 * degrees[rows] > most).sum()))
        part = rows[:count]
        rows = rows[count:]
        sizes, neighbours = weights[part].topk(most)
        first_row = (part - part % nodes)[:, None]
        theirs = by_lag[first_row + neighbours, MAX_LAG + lags[part].gather(1, neighbours).long()]
        partial = _partial_correlations(by_lag[part, MAX_LAG], theirs * (sizes > 0)[..., None])
        result[part[:, None], neighbours] = partial
    result = result.view(graphs, nodes, nodes)
    return (result + result.mT) / 2


def _partial_correlations(own: Tensor, theirs: Tensor) -> Tensor:
    """Of `[rows, observations]` with each of `[rows, neighbours, observations]`."""
    signals = torch.cat([own[:, None], theirs], 1)
    gram = (signals @ signals.mT).double()
    gram.diagonal(0, 1, 2).add_(_RIDGE)
    known = 1 + min(_NEIGHBOURS, theirs.shape[1], own.shape[1] // 4)
    precision = torch.linalg.inv(gram[:, :known, :known])
    diagonal = precision.diagonal(0, 1, 2)
    among_likeliest = -precision[:, 0, 1:] / (diagonal[:, :1] * diagonal[:, 1:]).sqrt()
    # Each further neighbour is conditioned on the likeliest.
    given = slice(1, known)
    left = gram - gram[:, :, given] @ torch.linalg.solve(gram[:, given, given], gram[:, given])
    variances = left.diagonal(0, 1, 2)
    further = left[:, 0, known:] / (variances[:, :1] * variances[:, known:]).sqrt()
    return torch.cat([among_likeliest, further], 1).to(own)
