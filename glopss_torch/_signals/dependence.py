"""Which pairs of a table's nodes depend on one another by more than chance.

This is the one test behind `TableGLOPSS`, the general weights and `diagnose`. It compares ranks: of
the signals at one time, and of what is new in them at lags of up to `MAX_LAG`. The correlation of
two such rows is judged as if it came from this many independent observations:

    common observations / ((1 + 2 Σ_lags r_u r_v) · max(1, mean u²v² / (mean u² · mean v²)))

The autocorrelations r allow for memory. The second factor allows for ties, rare events and a shared
volatility. Gaps are zeros, so they add nothing to any sum. Seasons are taken out first.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .transforms import innovations, normal_scores, sorted_rows

MAX_LAG = 5
_FALSE_DISCOVERIES = 0.05
_DIFFUSE = 3.0  # standard deviations of all pairs together, from which a table surely has links
_SURE = 0.01  # the chance that a table with no link has so clear a pair
_WEAK = 2.3  # and from which it has some, though no single pair may show that
_MARGIN_OF_MEAN = 1.05  # since thousands of pairs would notice any slight error in the z-scores
_RATE_IF_DIFFUSE = 0.5  # of false discoveries in such a table, where the network judges the rest
_VIEWS = 3  # which share that rate: the levels, the news, and all lags of the news together
_LEAST_COMMON = 4  # observations of a pair, under which it is not tested
_CHANCE_MEMORY = 3.0  # standard errors, under which a row counts as having no memory
# Factors on the autocorrelations, which a table of few independent stretches understates. News
# that keep a memory are those of steps and kinks, whose sums have heavy tails too.
_MARGIN_OF_LEVELS = 1.5
_MARGIN_OF_NEWS = 2.5
_OF_EQUAL_RANKS = 1.8  # the unevenness of two uniform rows that are the same
_SPIKY = 6.0  # a kurtosis; that of a normal signal is 3
_MEMORY_OF_STEPS = 0.85  # an autocorrelation that rare events do not reach
_BAND = 32  # frequencies, whose median power is the background of a season
_LEAST_BAND = 8
_PEAK = 6.0  # by which a season's power exceeds the most that chance gives, in backgrounds


class PairTests(NamedTuple):
    """Matrices are `[graphs, nodes, nodes]`."""

    passes: Tensor  # booleans, with false discoveries controlled over all pairs
    is_dependent: Tensor  # [graphs]: one pair is beyond doubt, or all together exceed chance
    common: Tensor  # the observations that each pair shares
    lag: Tensor  # at [i, j], by how many steps j follows i where their news agree most
    news: Tensor  # the normal scores of what is new, [graphs, nodes, observations]; zero in gaps


def evidence(x: Tensor, num_pairs: Tensor | None = None) -> PairTests:
    """Test every pair of `[graphs, nodes, observations]`, which is NaN in gaps.

    `num_pairs`, `[graphs]`, counts the pairs that were searched, if `x` has only some of the nodes.
    """
    seen = (~x.isnan()).float()
    if not x.numel():
        nothing = seen @ seen.mT
        return PairTests(
            passes=nothing.bool(),
            is_dependent=nothing.any((1, 2)),
            common=nothing,
            lag=nothing.char(),
            news=seen,
        )
    scores = normal_scores(x).float()
    levels = _ranks(without_seasons(scores))
    news = _news(x, scores)
    ranks = _ranks(news)
    common = seen @ seen.mT
    if seen.all():
        seen = seen[:, :1]  # which stands for every row, and spares a third of the work
    is_tested = (common >= _LEAST_COMMON) & levels.any(-1)[..., None] & levels.any(-1)[:, None]
    is_tested.diagonal(0, 1, 2).fill_(False)

    of_levels, _ = _z_squared(levels, seen, _inflation(levels, seen, _MARGIN_OF_LEVELS), lag=0)
    inflation = _inflation(ranks, seen, _MARGIN_OF_NEWS)
    of_news, largest = _z_squared(ranks, seen, inflation, lag=0)
    is_diffuse = _are_many_large(of_news, is_tested)
    of_lags = torch.zeros_like(of_news)
    best_lag = torch.zeros_like(common, dtype=torch.int8)
    for lag in range(1, min(MAX_LAG, x.shape[-1] - _LEAST_COMMON) + 1):
        delayed, size = _z_squared(ranks, seen, inflation, lag)
        of_lags = of_lags.maximum(delayed)
        if lag == 1:
            is_diffuse |= _are_many_large(delayed, is_tested)
        for signed_lag, of_way in ((lag, size), (-lag, size.mT)):
            best_lag.masked_fill_(of_way > largest, signed_lag)
            largest = largest.maximum(of_way)

    at_once = _p_value(of_levels.maximum(of_news))
    p_value = _VIEWS * at_once.minimum(2 * MAX_LAG * _p_value(of_lags))
    p_value = p_value.minimum(p_value.mT).where(is_tested, 1.0)
    is_weakly_linked = _are_many_large(of_news, is_tested, margin=1.0, deviations=_WEAK)
    if num_pairs is None:
        num_pairs = is_tested.sum((1, 2)) / 2
    else:  # the nodes were chosen for their large values
        is_diffuse = is_weakly_linked = torch.zeros_like(is_diffuse)
    rate = torch.where(is_diffuse, _RATE_IF_DIFFUSE, _FALSE_DISCOVERIES)
    passes = _discoveries(p_value, rate / num_pairs.clamp_min(1))
    return PairTests(
        passes=passes,
        is_dependent=is_weakly_linked | (p_value.amin((1, 2)) * num_pairs.clamp_min(1) < _SURE),
        common=common,
        lag=best_lag,
        news=news.nan_to_num(),
    )


def _news(x: Tensor, scores: Tensor) -> Tensor:
    """Each node's residuals on its own past, on the scale of normal scores.

    Values suit a running total, and ranks suit a skewed signal. It takes what leaves less memory.
    """
    of_values = normal_scores(innovations(x)).float()
    of_ranks = innovations(scores)
    of_ranks[..., 0] *= 0  # which has no past, and would be a spike in every row
    memories = [
        autocorrelations(rows).square().sum(-1, keepdim=True) for rows in (of_values, of_ranks)
    ]
    suits_ranks = (memories[1] < memories[0] / 2) & (memories[1] < 0.1)
    news = of_ranks.where(suits_ranks & (memories[0] * x.shape[-1] > MAX_LAG), of_values)
    # Between the steps of a signal that mostly stands still, a residual would be rounding.
    steps = x.diff(prepend=x[..., :1])
    stands_still = (steps == 0).sum(-1, keepdim=True) > x.shape[-1] / 2
    is_held = stands_still & (autocorrelations(scores)[..., :1] > _MEMORY_OF_STEPS)
    if is_held.any():
        news = (
            (steps / steps.nan_to_num().abs().amax(-1, keepdim=True)).float().where(is_held, news)
        )
    return _without_memory(without_seasons(news))


def autocorrelations(x: Tensor) -> Tensor:
    """The autocorrelations at lags from 1 to `MAX_LAG`, `[..., lags]`."""
    x = x.nan_to_num()
    sums = [(x[..., lag:] * x[..., :-lag]).sum(-1) for lag in range(1, MAX_LAG + 1)]
    return torch.stack(sums, -1) / x.square().sum(-1, keepdim=True).clamp_min(1e-12)


def _without_memory(x: Tensor) -> Tensor:
    """For the rows that still have some, the residuals on their last few values (Yule, Walker)."""
    shares = autocorrelations(x)
    has_memory = shares.square().sum(-1, keepdim=True) * x.shape[-1] > _CHANCE_MEMORY * MAX_LAG
    if not has_memory.any():
        return x
    residuals = x - autoregression(x, shares)
    residuals[..., : MAX_LAG + 1] *= 0  # which have no past
    # A slow drift survives any short filter, too faintly for its autocorrelations to show.
    spectrum = torch.fft.rfft(residuals.nan_to_num())
    spectrum[..., min(_LEAST_BAND, x.shape[-1] // _BAND) + 1 :] = 0
    residuals = residuals - torch.fft.irfft(spectrum, x.shape[-1])
    # Of an interpolated signal, the filter leaves a few spikes and their echoes, which mislead.
    squares = residuals.square()
    kurtosis = squares.square().nanmean(-1, keepdim=True) / squares.nanmean(-1, keepdim=True) ** 2
    return residuals.where(has_memory & (kurtosis < _SPIKY), x)


def autoregression(x: Tensor, shares: Tensor) -> Tensor:
    """What each row's past predicts of it, if it has those autocorrelations, `[..., lags]`."""
    lags = torch.arange(shares.shape[-1], device=x.device)
    toeplitz = pad(shares, (1, 0), value=1.001)[..., (lags[:, None] - lags).abs()]
    factors = torch.linalg.solve_ex(toeplitz, shares[..., None]).result
    past = pad(x.nan_to_num(), (len(lags), 0))
    terms = [
        factors[..., lag, :] * past[..., len(lags) - 1 - lag : -1 - lag] for lag in range(len(lags))
    ]
    return torch.stack(terms).sum(0)


def power_over_background(x: Tensor) -> tuple[Tensor, Tensor]:
    """The spectrum of each row, and each frequency's power relative to that of those near it."""
    spectrum = torch.fft.rfft((x - x.nanmean(-1, keepdim=True)).nan_to_num())
    power = spectrum.real.square() + spectrum.imag.square()
    # Narrow bands where the power of a drift falls steeply, and wide ones after.
    frequencies = power.shape[-1]
    slow = min(_BAND, frequencies)
    parts = [_band_medians(power[..., :slow], _LEAST_BAND)]
    if frequencies > slow:
        parts.append(_band_medians(power[..., slow:], _BAND))
    floor = 1e-4 * power.mean(-1, keepdim=True) + 1e-30
    return spectrum, power / (torch.cat(parts, -1) / math.log(2)).maximum(floor)


def without_seasons(x: Tensor) -> Tensor:
    """Less the frequencies that stand far above their neighbours. Other rows stay as they are."""
    length = x.shape[-1]
    spectrum, excess = power_over_background(x)
    is_season = excess > math.log(length) + _PEAK
    is_season[..., :_LEAST_BAND] = False  # so few cycles may be a drift
    if not is_season.any():
        return x
    return x - torch.fft.irfft(spectrum * is_season, length)


def _band_medians(power: Tensor, width: int) -> Tensor:
    """For each frequency, the median of its band. The last band overlaps the one before."""
    count = power.shape[-1]
    width = min(width, count)
    starts = torch.arange(0, count, width, device=power.device).clamp_max(count - width)
    bands = power.unfold(-1, width, 1)[..., starts, :]
    rising, _ = sorted_rows(bands)
    return rising[..., width // 2].repeat_interleave(width, -1)[..., :count]


def _ranks(scores: Tensor) -> Tensor:
    """From about normal to about uniform, which gives a short table more power. Gaps are zero."""
    squares = scores.square()
    # The deviation of a normal row, and of a row of spikes about that of the spikes.
    variance = squares.square().nansum(-1, keepdim=True) / (3 * squares.nansum(-1, keepdim=True))
    spread = variance.nan_to_num().sqrt().clamp_min(1e-12)
    uniform = (scores / (spread * math.sqrt(2))).erf()
    return (uniform - uniform.nanmean(-1, keepdim=True)).nan_to_num()


def _inflation(rows: Tensor, seen: Tensor, margin: float) -> Tensor:
    """By what factor memory widens the variance of each pair's sum. This is Bartlett's formula."""
    pairs_at_lag = _lagged_sums(seen).clamp_min(1)
    sums = _lagged_sums(rows)
    weighted = sums / sums[..., :1].clamp_min(1e-12) * (pairs_at_lag[..., :1] / pairs_at_lag).sqrt()
    weighted = weighted[..., 1:]
    z_squared = weighted.square() * pairs_at_lag[..., :1]
    lags = z_squared.shape[-1]
    in_all = z_squared.sum(-1, keepdim=True) > lags + _CHANCE_MEMORY * math.sqrt(2 * lags)
    in_first = z_squared[..., :1].sum(-1, keepdim=True) > (_CHANCE_MEMORY - 1) ** 2
    weighted = weighted * (in_all | in_first)
    return (1 + 2 * margin * weighted @ weighted.mT).clamp_min_(1)


def _lagged_sums(rows: Tensor) -> Tensor:
    """Σ_s u_s u_{s+lag}, for lags from 0 to a quarter of the length."""
    length = rows.shape[-1]
    size = 2 ** math.ceil(math.log2(length + length // 4 + 1))
    spectrum = torch.fft.rfft(pad(rows, (0, size - length)))
    return torch.fft.irfft(spectrum.real.square() + spectrum.imag.square())[..., : length // 4 + 1]


def _z_squared(rows: Tensor, seen: Tensor, inflation: Tensor, lag: int) -> tuple[Tensor, Tensor]:
    """At [i, j], of i with j `lag` steps later: the squared z-score, and the size of their sum."""
    early = slice(rows.shape[-1] - lag)
    late = slice(lag, None)
    squares = rows.square()
    total = rows[..., early] @ rows[..., late].mT
    common = seen[..., early] @ seen[..., late].mT
    power = squares.sum(-1, keepdim=True) / seen.sum(-1, keepdim=True).clamp_min(1)
    shuffled = (common * power * power.mT).clamp_min(1e-30)  # the variance of `total`
    unevenness = (squares[..., early] @ squares[..., late].mT / shuffled).clamp_min(1)
    count = common / (inflation * unevenness)
    # Two-valued rows can agree in full by chance, so their correlation counts for less.
    largest = 1 - 0.25 / unevenness.clamp_max(_OF_EQUAL_RANKS) ** 4
    r_squared = (total.square() / (shuffled * common).clamp_min(1e-30)).minimum(largest)
    # That form has the tail of Student's t.
    return -(count - 1.5).clamp_min(0) * torch.log1p(-r_squared), total.abs()


def _p_value(z_squared: Tensor) -> Tensor:
    return torch.special.erfc((z_squared / 2).sqrt())


def _are_many_large(
    z_squared: Tensor,
    is_tested: Tensor,
    margin: float = _MARGIN_OF_MEAN,
    deviations: float = _DIFFUSE,
) -> Tensor:
    """Whether the pairs' mean exceeds chance, `[graphs]`. No single pair can decide that."""
    pairs = (is_tested.sum((1, 2)) / 2).clamp_min(1)
    mean = (z_squared.clamp_max(6) * is_tested).sum((1, 2)) / (2 * pairs)
    return mean > margin + deviations * (2 / pairs).sqrt()


def _discoveries(p_value: Tensor, first_bar: Tensor) -> Tensor:
    """Those that pass by the rule of Benjamini and Hochberg, whose bar rises with the rank."""
    rising = p_value.flatten(1).sort().values[:, ::2]  # each pair stands twice
    bars = first_bar[:, None] * torch.arange(1, rising.shape[1] + 1, device=rising.device)
    largest = rising.where((rising <= bars) & (rising < 1), -1.0).amax(1)
    return p_value <= largest.view(-1, 1, 1)
