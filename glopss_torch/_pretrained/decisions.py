"""From probabilities to edges."""

import torch
from torch import Tensor, nn

from .._signals.dependence import PairTests

# Of an edge by the general weights. On simulated validation tables it costs under 0.005 of the
# best F-score, and it keeps out chance edges.
_LEAST_PROBABILITY = 0.25
_SURE = 0.9  # a probability of theirs that noise seldom reaches
_UNPROVEN_PER_PROVEN = 2  # after the first, which may have passed by chance
_SURELY_LINKED = 3  # proven edges, from which any other stays if it is likelier than not
_ENOUGH_IN_COMMON = 60  # observations, or half of a shorter table's


def likeliest(probability: Tensor) -> Tensor:
    """The pairs that maximise the expected F-score. Their threshold is half of that F-score."""
    probability = probability.detach()
    total = probability.sum((1, 2), keepdim=True)
    kept = probability > 0
    for _ in range(8):
        hits = (probability * kept).sum((1, 2), keepdim=True)
        kept = probability > hits / (kept.sum((1, 2), keepdim=True) + total).clamp_min(1e-12)
    return kept


def general_edges(probability: Tensor, is_dependent: Tensor, is_correlated: Tensor) -> Tensor:
    """The pairs that the general weights keep, as booleans `[graphs, nodes, nodes]`.

    A short table of noise can look like a weak, dense graph. So a table has no graph unless it
    `is_dependent`, `[graphs]`. One table of noise in twenty passes that test, so it must also have
    a sure pair, or be `is_correlated` as a whole.
    """
    has_sure_pair = probability.amax((1, 2)) > _SURE
    has_graph = is_dependent & (is_correlated | has_sure_pair)
    return has_graph.view(-1, 1, 1) & likeliest(probability) & (probability > _LEAST_PROBABILITY)


def supported(chosen: Tensor, probability: Tensor, found: PairTests) -> Tensor:
    """The `chosen` pairs that pass the test, and in proportion to those, the likeliest others.

    Once a table has shown that it has links, the network can tell weak ones that no test could.
    But it does not know how many observations a pair has in common.
    """
    proven = chosen & found.passes
    enough = (found.common.amax((1, 2), keepdim=True) / 2).clamp_max(_ENOUGH_IN_COMMON)
    others = probability.detach() * (chosen & ~proven & (found.common >= enough))
    count = proven.sum((1, 2), keepdim=True) // 2
    is_likely = (others > 0.5) & (count >= _SURELY_LINKED)
    return proven | is_likely | _best(others, _UNPROVEN_PER_PROVEN * (count - 1))


def strongest(scores: Tensor, degree: float, num_nodes: Tensor) -> Tensor:
    """The best pairs of each graph, as many as give that mean degree."""
    return _best(scores, (degree * num_nodes / 2).round().long())


def _best(scores: Tensor, count: Tensor) -> Tensor:
    """That many pairs of each graph, `[graphs]`, and any that tie. A score of 0 is no pair."""
    falling = scores.detach().triu(1).flatten(1).sort(descending=True).values
    falling = nn.functional.pad(falling, (1, 0), value=torch.inf)  # for a count of zero
    count = count.view(-1, 1).clamp(0, falling.shape[1] - 1)
    return (scores >= falling.gather(1, count)[..., None]) & (scores > 0)
