"""How long signals remember, which decides how long a block of observations must be."""

from torch import Tensor

from ..preprocessing import normal_scores


def block_lengths(x: Tensor) -> Tensor:
    """For each table of `[..., nodes, observations]`, as `[..., 1, 1]`: 1 if it has no memory.

    It is twice the integrated time of its nodes' mean autocorrelation.
    """
    scores = normal_scores(x).nan_to_num().float()
    power = scores.square().sum((-2, -1), keepdim=True).clamp_min(1e-12)
    lagged = (scores[..., 1:] * scores[..., :-1]).sum((-2, -1), keepdim=True)
    rho = (lagged / power).clamp(0, 0.9999)
    return (2 * (1 + rho) / (1 - rho) - 1).round().long()
