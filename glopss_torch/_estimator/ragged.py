"""Call an estimator on PyG's ragged batch, by padding its graphs in groups of similar size."""

from itertools import accumulate

import torch
from torch import Tensor, nn

from .._core.checks import NodeError, is_sparse
from .._core.layout import padded_rows, size_groups
from .._core.sparse import as_dense, entries_of
from .._exact.known import check_pairs
from .pairs import Pairs, edges_of


def padded_edges(
    estimator: nn.Module, x: Tensor, batch: Tensor, known: dict[str, Pairs], takes_distances: bool
) -> tuple[Tensor, Tensor]:
    """A sorted `edge_index` over the rows of `x`, and its weights. It goes through `forward`."""
    if is_sparse(x):
        if takes_distances:
            raise TypeError(
                "with a batch, only a plain GLOPSS takes sparse distances; pass each graph"
            )
        x = as_dense("x", entries_of("x", x))
    _, owner, counts = batch.unique(return_inverse=True, return_counts=True)
    by_graph = owner.argsort(stable=True)
    sizes = counts.tolist()
    starts = list(accumulate(sizes, initial=0))
    indices = []
    weights = []
    for group in reversed(size_groups(sizes)):
        places, mask = padded_rows(starts, group, x.device)
        rows = by_graph[places]
        members = rows.flatten() if mask is None else rows[mask]
        padded = x[rows[..., None], rows[:, None]] if takes_distances else x[rows]
        pairs = {name: pairs_among(members, name, given, owner) for name, given in known.items()}
        try:
            index, weight = estimator(padded, mask, **pairs).edges()
        except NodeError as error:
            raise NodeError(error.problem, rows[error.graph][[*error.nodes]].tolist()) from None
        indices.append(members[index])
        weights.append(weight)
    index = torch.cat(indices, 1)
    order = (index[0] * len(x) + index[1]).argsort()
    return index[:, order], torch.cat(weights)[order]


def pairs_among(members: Tensor, name: str, pairs: Pairs, owner: Tensor) -> Pairs:
    """The pairs among some rows, numbered by their places in `members`."""
    index, weight = edges_of(name, pairs, len(owner), owner.device)
    check_pairs(name, index, owner)
    place = torch.full_like(owner, -1)
    place[members] = torch.arange(len(members), device=owner.device)
    index = place[index]
    is_kept = (index >= 0).all(0)
    if weight is None:
        return index[:, is_kept]
    return index[:, is_kept], weight[is_kept]
