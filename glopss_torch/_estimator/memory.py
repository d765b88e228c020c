"""How long signals remember, which decides how long a block of observations must be."""

from torch import Tensor

from ..preprocessing import normal_scores

_BLOCK_PER_REACH = 5  # so that four fifths of the longest delay's evidence stays whole


def block_lengths(x: Tensor, reach: int = 0) -> Tensor:
    """For each table of `[..., nodes, observations]`, as `[..., 1, 1]`: 1 if it has no memory.

    It is twice the integrated time of its nodes' mean autocorrelation. For an estimator that
    compares observations up to `reach` apart, it is several times that at least.
    """
    scores = normal_scores(x).nan_to_num().float()
    power = scores.square().sum((-2, -1), keepdim=True).clamp_min(1e-12)
    lagged = (scores[..., 1:] * scores[..., :-1]).sum((-2, -1), keepdim=True)
    rho = (lagged / power).clamp(0, 0.9999)
    return (2 * (1 + rho) / (1 - rho) - 1).round().long().clamp_min(_BLOCK_PER_REACH * reach)
