"""From probabilities to edges."""

import torch
from torch import Tensor, nn

# Of an edge by the general weights. On simulated validation tables it costs under 0.005 of the
# best F-score, and it keeps out chance edges.
_LEAST_PROBABILITY = 0.25
# A short table of noise can look like a weak, dense graph. So a table has no graph unless its
# correlations pass a test, or one pair is sure. On the validation tables that costs no F-score.
_SURE = 0.9


def likeliest(probability: Tensor) -> Tensor:
    """The pairs that maximise the expected F-score. Their threshold is half of that F-score."""
    probability = probability.detach()
    total = probability.sum((1, 2), keepdim=True)
    kept = probability > 0
    for _ in range(8):
        hits = (probability * kept).sum((1, 2), keepdim=True)
        kept = probability > hits / (kept.sum((1, 2), keepdim=True) + total).clamp_min(1e-12)
    return kept


def general_edges(probability: Tensor, is_dependent: Tensor) -> Tensor:
    """The pairs that the general weights keep, as booleans `[graphs, nodes, nodes]`."""
    has_graph = is_dependent | (probability.amax((1, 2), keepdim=True) > _SURE)
    return has_graph & likeliest(probability) & (probability > _LEAST_PROBABILITY)


def strongest(scores: Tensor, degree: float, num_nodes: Tensor) -> Tensor:
    """The best pairs of each graph, as many as give that mean degree. A score of 0 is no pair."""
    falling = scores.detach().triu(1).flatten(1).sort(descending=True).values
    falling = nn.functional.pad(falling, (1, 0), value=torch.inf)  # for a count of zero
    count = (degree * num_nodes / 2).round().long().view(-1, 1).clamp_max(falling.shape[1] - 1)
    return (scores >= falling.gather(1, count)[..., None]) & (scores > 0)
