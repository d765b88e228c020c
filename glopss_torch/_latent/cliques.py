"""Find near-cliques, which is where hidden nodes may be."""

import torch
from torch import Tensor

MIN_NEIGHBOURS = 4  # a hidden node with fewer cannot be told from direct edges

_COMPLETENESS = (0.65, 0.8, 0.92)  # lenient sets merge cliques, and strict ones miss members
_BEST = 4  # sets for each of those
_TIE_BREAK = 1e-3  # the weight of paths of two edges


def cliques(evidence: Tensor) -> Tensor:
    """Distinct sets of nodes, as rows of booleans. `evidence` of an edge runs from 0 to 1."""
    found = [_densest((evidence - level).fill_diagonal_(0)) for level in _COMPLETENESS]
    return torch.cat(found).unique(dim=0)


def _densest(worth: Tensor) -> Tensor:
    """The sets whose pairs are worth most, by local search from each node's best three pairs."""
    nodes = len(worth)
    partners = worth.topk(min(3, nodes)).indices.T.reshape(-1, 1)
    alone = torch.eye(nodes, dtype=worth.dtype, device=worth.device)
    members = alone.repeat(min(3, nodes), 1).scatter(1, partners, 1.0)
    guide = worth + _TIE_BREAK * worth @ worth
    for _ in range(nodes):
        size = members.sum(1, keepdim=True)
        gain = (members @ guide) * (1 - 2 * members)
        gain.masked_fill_((members > 0) & (size <= MIN_NEIGHBOURS), -torch.inf)
        best, node = gain.max(1, keepdim=True)
        moves = ((best > 0) | (size < MIN_NEIGHBOURS)) & best.isfinite()
        if not moves.any():
            break
        members = members.scatter(1, node, (members.gather(1, node) - moves.to(members)).abs())
    members = members.unique(dim=0)
    score = ((members @ worth) * members).sum(1)
    return members[score.topk(min(_BEST, len(score))).indices] > 0
