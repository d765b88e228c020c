"""What the general weights see of a table. They were trained on it, so never change it.

Everything comes from ranks, so units and increasing distortions do not matter. There are two views:
the levels, and what is new in each observation. If the rows are no time series, the two agree.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._glopss.method import solver_for_one_call
from ..._glopss.solve import solve
from ...preprocessing import innovations, normal_scores
from ...unrolling._frozen import costs, nearest_distances
from ..pair_space import PairSpace

NUM_INPUTS = 63
FROM_EXACT_SOLVER = slice(29, 37)  # the inputs that are its slack and its weights

_RIDGES = (0.03, 0.3, 3.0)
_LEAST_DISTANCE = 1e-4


class View(NamedTuple):
    """The statistics of one view of the signals."""

    correlation: Tensor  # [graphs, nodes, nodes]
    chance: Tensor  # its deviation when one series is shifted by a random lag
    loading: Tensor  # each node's correlation with the sum of all, [graphs, nodes, 1]
    memory: Tensor  # each node's autocorrelation at lag 1, [graphs, nodes]


class Summary(NamedTuple):
    """All that the inputs need of a table. No shape here depends on the table's length."""

    levels: View
    news: View
    lagged: Tensor  # at [i, j], the correlation of i's news with j's one step before
    uncentred: Tensor  # the cosines of the scores, for the test of dependence
    distinct: Tensor  # the share of each node's values that are distinct, [graphs, nodes]
    observed: Tensor  # the share of its cells that are no gap
    length: Tensor  # the observations, [graphs, 1, 1]


def summarise(scores: Tensor) -> Summary:
    """From normal scores, `[graphs, nodes, observations]`, that are NaN in gaps."""
    length = scores.shape[-1]
    varies = scores.nan_to_num().ne(0).any(-1, keepdim=True)
    news = unit_rows(normal_scores(innovations(scores))) * varies
    observed = (~scores.isnan()).sum(-1).to(scores)
    distinct = (scores.sort(-1).values.diff(dim=-1) > 0).sum(-1) + 1
    uncentred = torch.nn.functional.normalize(scores.nan_to_num(), dim=-1)
    return Summary(
        levels=_view(unit_rows(scores)),
        news=_view(news),
        lagged=news[..., 1:] @ news[..., :-1].mT,
        uncentred=uncentred @ uncentred.mT,
        distinct=distinct / observed.clamp_min(1),
        observed=observed / length,
        length=scores.new_full((len(scores), 1, 1), length),
    )


def unit_rows(x: Tensor) -> Tensor:
    """Each row centred and of length 1, with zeros for gaps."""
    centred = (x - x.nanmean(-1, keepdim=True)).nan_to_num()
    return centred / centred.norm(dim=-1, keepdim=True).clamp_min(1e-9)


def _view(unit: Tensor) -> View:
    length = unit.shape[-1]
    power = torch.fft.fft(unit).abs().square() / length
    common = unit.sum(1, keepdim=True)
    return View(
        correlation=unit @ unit.mT,
        chance=(power @ power.mT).clamp_min(0.25 / length).sqrt(),
        loading=unit @ (common / common.norm(dim=-1, keepdim=True).clamp_min(1e-9)).mT,
        memory=(unit[..., 1:] * unit[..., :-1]).sum(-1),
    )


def general_features(summary: Summary, space: PairSpace) -> Tensor:
    """The inputs of each pair, `[pairs, graphs, NUM_INPUTS]`, in float32."""
    by_pair = torch.stack([matrix.float() for matrix in _of_pairs(summary, space)], 1)
    by_node = torch.stack(_of_nodes(summary, space), -1).transpose(0, 1).float()
    first = by_node.index_select(0, space.i)
    second = by_node.index_select(0, space.j)
    size = (space.counts.log() - math.log(30)).clamp(-1.4, 1.7)
    length = (summary.length / 300).log().clamp_max(2.6) / 1.5
    by_graph = torch.cat([size.float(), length.float()], -1).transpose(0, 1)
    parts = [
        space.pairs(by_pair),
        (first + second) / 2,
        (first - second).abs(),
        by_graph.expand(len(first), -1, -1),
    ]
    return torch.cat(parts, -1).where(space.real > 0, 0.0).clamp(-8, 8)


def _of_pairs(summary: Summary, space: PairSpace) -> list[Tensor]:
    levels = summary.levels.correlation
    news = summary.news.correlation
    both = (levels + news) / 2
    partial = partial_correlation(both, _RIDGES[-1], space)
    return [
        *_of_pairs_in_view(summary.levels, summary.length, space),
        *_of_pairs_in_view(summary.news, summary.length, space),
        _against_best(partial, space),
        *_ranks(-partial, space),
        *_exact([levels, news, both, both], degrees=(4, 4, 2, 8), mask=space.nodes > 0),
        *_one_step_later(summary),
    ]


def _of_pairs_in_view(view: View, length: Tensor, space: PairSpace) -> list[Tensor]:
    beyond = beyond_common_factor(view, space)
    distances = _distances(view.correlation)
    near = _log_near(distances, space)
    features = [
        view.correlation.clamp(-0.999, 0.999).atanh(),
        (view.correlation / view.chance).asinh() / 2,
        2 * beyond,
        (beyond / view.chance).asinh() / 2,
        (3 * (distances.log() - (near[:, None] + near[..., None]) / 2)).asinh(),
        *_ranks(distances, space),
    ]
    for ridge in _RIDGES:
        partial = partial_correlation(view.correlation, ridge, space)
        significance = (partial * (1 + ridge) * length.sqrt()).asinh() / 2
        features += [_against_best(partial, space), significance]
    return features


def _one_step_later(summary: Summary) -> list[Tensor]:
    """The larger and the smaller of a pair's two lagged correlations: plain, and partial."""
    precision = _ridged_inverse(summary.news.correlation, _RIDGES[1])
    partial = summary.lagged @ precision * precision.diagonal(0, 1, 2).rsqrt()[:, None]
    features = []
    for correlation in (summary.lagged, partial):
        significance = (correlation * summary.length.sqrt()).asinh() / 2
        features += [significance.maximum(significance.mT), significance.minimum(significance.mT)]
    return features


def _of_nodes(summary: Summary, space: PairSpace) -> list[Tensor]:
    features = []
    for view in (summary.levels, summary.news):
        usual_chance = (view.chance * space.grid).sum(-1) / (space.counts[..., 0] - 1)
        features += [
            view.memory.clamp(-0.99, 0.999).atanh(),
            2 * view.loading[..., 0],
            _log_near(_distances(view.correlation), space) / 2,
            (usual_chance + 1e-3).log() / 2 + 1,
        ]
    return [*features, summary.distinct.log() / 2, 3 * (1 - summary.observed)]


def beyond_common_factor(view: View, space: PairSpace) -> Tensor:
    """The correlations once the sum of all nodes is regressed out, `[graphs, nodes, nodes]`."""
    rescale = (1 - view.loading.square()).clamp_min(1e-6).rsqrt()
    remaining = view.correlation - view.loading * view.loading.mT
    return remaining * rescale * rescale.mT + 1 / (space.counts - 1)


def partial_correlation(correlation: Tensor, ridge: float, space: PairSpace) -> Tensor:
    """Each pair's correlation given all other nodes, `[graphs, nodes, nodes]`."""
    precision = _ridged_inverse(correlation, ridge)
    scale = precision.diagonal(0, 1, 2).rsqrt()
    return -precision * scale[:, None] * scale[..., None] * space.grid


def _ridged_inverse(matrix: Tensor, ridge: float) -> Tensor:
    identity = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.inv_ex(matrix + ridge * identity).inverse


def _distances(correlation: Tensor) -> Tensor:
    return (2 - correlation - correlation.mT).clamp_min(0) + _LEAST_DISTANCE


def _log_near(distances: Tensor, space: PairSpace) -> Tensor:
    """The mean logarithm of each node's three smallest distances."""
    nearest = nearest_distances(distances, space.nodes > 0, min(3, space.size - 1))
    return nearest.clamp_max(4).log().mean(-1)


def _against_best(values: Tensor, space: PairSpace) -> Tensor:
    """Each value over the largest few of its two nodes."""
    best = values.abs().topk(min(3, space.size)).values.mean(-1).clamp_min(1e-6).rsqrt()
    return 2 * values * best[:, None] * best[..., None]


def _ranks(z: Tensor, space: PairSpace) -> list[Tensor]:
    """The better and the worse of the places that two nodes have among each other's nearest."""
    z = z.where(space.grid > 0, torch.inf).contiguous()
    rank = (torch.searchsorted(z.sort(-1).values, z - 1e-9) + 1.0).log().clamp_max(4) - 2
    return [rank.minimum(rank.mT), rank.maximum(rank.mT)]


def _exact(correlations: list[Tensor], degrees: tuple[int, ...], mask: Tensor) -> list[Tensor]:
    """The exact solver's slack, which ranks absent pairs too, and its weights."""
    problems = zip(correlations, degrees, strict=True)
    cost = torch.stack([costs(_distances(matrix), mask, degree) for matrix, degree in problems])
    cost = cost.clamp_max(1e4)  # a pair this far apart is no edge, however much farther it is
    solver = solver_for_one_call(cost.numel())
    weights = solve(4 * cost, mask.expand(len(cost), -1, -1), solver=solver, tol=1e-7).adjacency
    dual = 1 / weights.sum(-1, keepdim=True).where(mask[..., None], 1.0).clamp_min(1e-9)
    slack = (dual + dual.mT - cost).asinh() / 1.5
    return [*slack, *(4 * weights * (dual * dual.mT).sqrt())]
