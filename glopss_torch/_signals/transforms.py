"""The functions of `preprocessing`."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.checks import as_tensor
from .._core.operators import is_traced


def normal_scores(x: Tensor) -> Tensor:
    """Replace each node's values by the normal quantiles of their ranks.

    Units, skew and the size of a spike then no longer matter. Ties get their mean rank, so a
    constant node becomes zero. Ranks have no gradient.

    Example:
        >>> normal_scores(torch.tensor([[1.0, 1000.0, torch.nan, 2.0]])).round(decimals=2)
        tensor([[-0.6700,  0.6700,     nan,  0.0000]])
    """
    x = _checked(x).detach()
    seen = ~x.isnan()
    values, order = sorted_rows(x.where(seen, torch.inf))
    dtype = torch.promote_types(x.dtype, torch.float32)
    # Twice the mean rank, from the first and the last place of each run of ties.
    place = torch.arange(1, x.shape[-1] + 1, device=x.device)
    tied = values[..., 1:] == values[..., :-1]
    first = place.masked_fill(pad(tied, (1, 0)), 0).cummax(-1).values
    ends = place.masked_fill(pad(tied, (0, 1)), len(place))
    last = ends.flip(-1).cummin(-1).values.flip(-1)
    twice = first + last
    count = 2 * seen.sum(-1, keepdim=True) + 2
    # From the nearer tail, where the quantile keeps its digits.
    size = torch.special.ndtri(twice.minimum(count - twice).to(dtype) / count)
    scores = size.where(2 * twice <= count, -size).to(x.dtype)
    return torch.empty_like(scores).scatter_(-1, order, scores).where(seen, torch.nan)


def innovations(x: Tensor) -> Tensor:
    """What is new in each observation: the residuals of each node's first-order autoregression.

    That removes most of a trend, a season or a random walk, and leaves independent observations
    almost as they are, but centred. An observation with none just before it is shrunk to the
    residuals' variance. The result is differentiable.

    Example:
        >>> walk = torch.randn(3, 1000).cumsum(1)
        >>> bool((innovations(walk).std(1) < 1.2).all())
        True
    """
    given = _checked(x)
    seen = ~given.isnan()
    x = given.to(torch.promote_types(given.dtype, torch.float32)).where(seen, 0.0)
    x = x - x.take_along_dim(seen.long().argmax(-1, keepdim=True), -1)  # a constant becomes zero
    x = _centred(x, seen)
    size = x.detach().abs().amax(-1, keepdim=True)
    x = x / size.where(size > 0, 1.0)
    paired = seen & pad(seen[..., :-1], (1, 0))
    now = _centred(x, paired)
    before = _centred(x.roll(1, -1), paired)
    power = before.square().sum(-1, keepdim=True)
    slope = ((now * before).sum(-1, keepdim=True) / power.where(power > 0, 1.0)).clamp(-1, 1)
    first = x * (1 - slope.square()).clamp_min(1e-12).sqrt()
    return (
        (size * (now - slope * before).where(paired, first)).where(seen, torch.nan).to(given.dtype)
    )


def sorted_rows(x: Tensor) -> tuple[Tensor, Tensor]:
    """The rising values and their places, with ties in any order.

    On a CPU, NumPy sorts five times as fast as torch.
    """
    x = x.detach().contiguous()
    if not x.is_cpu or is_traced(x) or x.dtype == torch.bfloat16:
        return x.sort(-1)
    order = torch.from_numpy(x.numpy().argsort(-1))
    return x.gather(-1, order), order


def _centred(x: Tensor, counted: Tensor) -> Tensor:
    mean = (x * counted).sum(-1, keepdim=True) / counted.sum(-1, keepdim=True).clamp_min(1)
    return (x - mean) * counted


def _checked(x: Tensor) -> Tensor:
    x = as_tensor("x", x)
    if x.ndim < 1 or x.shape[-1] == 0:
        raise ValueError(f"x has shape {tuple(x.shape)}; pass [..., nodes, signals]")
    if (infinite := x.isinf()).any():
        raise ValueError(
            f"x{infinite.nonzero()[0].tolist()} is infinite; replace it, or make it NaN"
        )
    return x
