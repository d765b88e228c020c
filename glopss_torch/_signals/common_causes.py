"""What a table's nodes can share without being linked: an outage, repeats, a shift or a cycle."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.checks import listing
from .._core.precision import lower_median
from .dependence import power_over_background
from .transforms import normal_scores

_LEAST_OBSERVATIONS = 20
_PROBED_NODES = 40  # spread over the table; what most nodes share shows in these
_MOST_NODES = 0.8  # that are zero in an outage
_LEAST_REPEATS = 0.1  # of the rows
_JUMP = 5.0  # standard deviations of the statistic of a shift
_CYCLE = 2.0  # by which the median node's power exceeds the most that chance gives, in backgrounds


class CommonCause(NamedTuple):
    kind: str
    message: str
    observations: tuple[int, ...] = ()


def common_causes(x: Tensor) -> list[CommonCause]:
    """Those of one table, `[nodes, observations]`, which is NaN in gaps."""
    varies = x.nan_to_num(-torch.inf).amax(1) > x.nan_to_num(torch.inf).amin(1)
    x = x[varies]
    if len(x) < 3 or x.shape[1] < _LEAST_OBSERVATIONS:
        return []
    x = x[:: math.ceil(len(x) / _PROBED_NODES)].detach().cpu()  # so few gain nothing from a GPU
    is_out = _outage(x)
    found = []
    if is_out.any():
        rows = is_out.nonzero().view(-1).tolist()
        message = (
            f"nearly all nodes are zero in observation(s) {listing(rows)}, counted from 0, as in "
            "an outage, which makes unrelated nodes look linked; make those zeros gaps"
        )
        found.append(CommonCause("outage", message, tuple(rows)))
    x = x.masked_fill(is_out, torch.nan)
    scores = normal_scores((x - x.nanmean(1, keepdim=True)).float())
    cycles = list(_cycle(scores))
    return [*found, *_repeats(x), *(cycles or _shifts(scores))]


def _outage(x: Tensor) -> Tensor:
    """The rows in which most nodes are zero, if at other times they seldom are."""
    is_zero = x == 0
    is_out = is_zero.sum(0) >= _MOST_NODES * len(x)
    is_usual = is_zero[:, ~is_out].sum() > 0.05 * len(x) * (~is_out).sum()
    return is_out & ~is_usual & (1 < int(is_out.sum()) < len(is_out) / 2)


def _repeats(x: Tensor) -> Iterator[CommonCause]:
    """Rows that equal another, in a table whose values are too many for that to be chance."""
    x = x[:, ~x.isnan().all(0)].nan_to_num(math.pi)
    length = x.shape[1]
    mixture = torch.arange(1, len(x) + 1, dtype=x.dtype, device=x.device).sqrt()[:, None]
    repeated = length - len((x * mixture).sum(0).unique())
    if not repeated > _LEAST_REPEATS * length:
        return
    distinct = x.unique(dim=1)
    chance = 1.0  # that two rows are equal
    for values in distinct:
        chance *= float((values.unique(return_counts=True)[1] / len(values)).square().sum())
    by_chance = chance * length**2 / 2
    ties = (x == x.mode(1).values[:, None]).float().mean()  # as among rare events
    if length - distinct.shape[1] > max(_LEAST_REPEATS * length, 5 * by_chance) and ties < 0.5:
        yield CommonCause(
            "repeats",
            f"{length - distinct.shape[1]:,} of {length:,} observations are repeated rows, which "
            "makes chance correlations look sure; keep one of each",
        )


def _cycle(scores: Tensor) -> Iterator[CommonCause]:
    """A frequency that stands out in most nodes."""
    length = scores.shape[1]
    _, excess = power_over_background(scores)
    typical = lower_median(excess.T).view(-1)
    typical[:4] = 0  # so few cycles may be a drift
    is_peak = typical > math.log(length) + _CYCLE + 10 / len(scores)
    if is_peak.any():
        period = length / int((typical * is_peak > typical.max() / 3).nonzero()[0])
        yield CommonCause(
            "cycle",
            f"most nodes share a cycle of about {period:.3g} observations, such as a day, a week "
            "or a season, which is no link; subtract each node's mean cycle",
        )


def _shifts(scores: Tensor) -> Iterator[CommonCause]:
    """Times at which many nodes jump to another level, and stay there."""
    nodes, length = scores.shape
    scores = scores.nan_to_num()
    if not scores.any():
        return
    steps = torch.nn.functional.normalize(scores.diff())
    freedom = nodes**2 / float((steps @ steps.T).square().sum())  # the nodes that move on their own
    spread = 2 / (9 * freedom)
    bar = (1 - spread + _JUMP * math.sqrt(spread)) ** 3  # of χ² over its freedom (Wilson, Hilferty)
    for window in sorted({length // 8, 24, 8, 4}, reverse=True):
        if not 4 <= window <= length // 5:
            continue
        squares = _jumps(scores, window).square().clamp_max(25)
        usual = lower_median(squares.mean(0)).clamp_min(1)
        is_shared = (squares > 3 * usual).sum(0) >= max(3, 0.3 * nodes)
        size = squares.mean(0) * is_shared
        is_largest = size == torch.max_pool1d(size[None], 2 * window + 1, 1, window)[0]
        rows = ((is_largest & (size > bar * usual)).nonzero().view(-1) + window).tolist()
        rows = [row for row in rows if _is_sudden(scores, row, window)]
        if rows:
            yield CommonCause(
                "shift",
                f"many nodes shift their level together at observation(s) {listing(rows)}, counted "
                "from 0, as where subjects or sessions are stacked, which is no link; centre each "
                "stretch, or learn a graph for each",
                tuple(rows),
            )
            return


def _is_sudden(scores: Tensor, row: int, window: int) -> bool:
    """Whether one step near that row makes much of the shift, as no smooth drift does."""
    shift = scores[:, row : row + window].mean(1) - scores[:, row - window : row].mean(1)
    steps = scores[:, row - window // 2 : row + window // 2].diff()
    return bool((shift @ steps).max() > 0.5 * (shift @ shift))


def _jumps(scores: Tensor, window: int) -> Tensor:
    """Each node's mean after a time less its mean before, in units of what is usual for it."""

    def running_mean(values: Tensor) -> Tensor:
        totals = np.pad(values.double().numpy().cumsum(1), [(0, 0), (1, 0)])
        return torch.from_numpy((totals[:, window:] - totals[:, :-window]) / window).float()

    means = running_mean(scores)
    variances = running_mean(scores.square()) - means.square()
    jumps = means[:, window:] - means[:, :-window]
    within = (variances[:, window:] + variances[:, :-window]) / (window - 1)
    usual = (1.48 * lower_median(jumps[:, :: window // 2].abs())).square()
    return jumps * within.maximum(usual).clamp_min(1e-6).rsqrt()
