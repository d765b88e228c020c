"""What `associate` tests by default: each table's correlations, less what noise would do to them.

A correlation's mean hardly depends on a table's length, gaps or memory. But noise multiplies C_ij
by g_i g_j. So with M the mean over the tables, this fits C_ij ≈ M_ij (a_i + a_j) to each table, and
keeps the residual. No step looks at the outcome.
"""

import torch
from torch import Tensor

from .._core.precision import lower_median
from .._datasets.group import matrix_of_pairs, upper_pairs

_UNUSUAL = 2.5  # times the usual variance between tables
_SOME_TABLES = 0.15
_SPREAD_OF_NOISE = 0.15  # the deviation of a_i between tables, to expect where its links say little


def without_noise(rows: Tensor, nodes: int) -> Tensor:
    """From correlations, `[tables, pairs]`, which are NaN where a table lacks the pair."""
    i, j = upper_pairs(nodes, rows.device)
    mean = rows.nanmean(0).nan_to_num()
    deviations = (rows - mean).nan_to_num()
    variance = deviations.square().mean(0)
    usual = lower_median(variance)
    is_left_out = _comes_and_goes(rows, mean, variance > _UNUSUAL * usual)
    fitted = mean * ~is_left_out
    ridge = usual * nodes / len(rows) + 1e-9  # the size of Σ_j M_ij² for a node with no link

    def factors(weights: Tensor, sums: Tensor) -> Tensor:
        squares = matrix_of_pairs(weights.square(), nodes)
        return torch.linalg.solve(squares + (squares.sum(1) + ridge).diag(), sums.T).T

    products = deviations * fitted
    sums = rows.new_zeros(len(rows), nodes).index_add_(1, i, products).index_add_(1, j, products)
    a = factors(fitted, sums)
    for table in rows.isnan().any(1).nonzero().view(-1).tolist():
        a[table] = factors(fitted * ~rows[table].isnan(), sums[table, None])[0]
    # A node with no other link has an a_i of pure chance, which would drown a link left out.
    strength = matrix_of_pairs(fitted.square(), nodes).sum(1)
    shrunk = a * strength / (strength + usual / _SPREAD_OF_NOISE**2 + 1e-9)
    gain = torch.where(is_left_out, shrunk[:, i] + shrunk[:, j], a[:, i] + a[:, j])
    return rows - mean * gain


def _comes_and_goes(rows: Tensor, mean: Tensor, varies_much: Tensor) -> Tensor:
    """The links that some tables have and others lack. Noise does not do that, so they stay out.

    Otherwise a strong link between two nodes that have no other would pass for their noise.
    """
    shares = rows[:, varies_much] / mean[varies_much]
    is_lacking = (shares < 0.25).sum(0) > _SOME_TABLES * len(rows)
    return varies_much.masked_scatter(varies_much, is_lacking)
