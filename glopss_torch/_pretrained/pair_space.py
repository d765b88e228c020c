"""Features on pairs of nodes, and the moves between pairs, nodes and matrices."""

import torch
from torch import Tensor

from .._core.layout import node_counts, pair_mask


class PairSpace:
    """The pairs i < j of one batch.

    Values on pairs are `[pairs, graphs, channels]`. Values on ordered pairs have a further first
    axis of two: i to j, then j to i. Values on nodes are `[nodes, graphs, channels]`.

    Attributes:
        size: The number of nodes, padding included.
        grid: 1 where an edge may stand, `[graphs, nodes, nodes]`.
        nodes: 1 on real nodes, `[graphs, nodes]`.
        counts: The real nodes of each graph, but at least two, `[graphs, 1, 1]`.
        real: 1 on the pairs of two real nodes, `[pairs, graphs, 1]`.
    """

    def __init__(self, like: Tensor, mask: Tensor | None) -> None:
        self.size = like.shape[1]
        self.i, self.j = torch.triu_indices(self.size, self.size, 1, device=like.device)
        self.grid = pair_mask(like, mask).to(like)
        self.nodes = self.grid.amax(-1)
        self.counts = node_counts(like, mask).clamp_min(2)
        self._upper_entries = self.i * self.size + self.j
        self._lower_entries = self.j * self.size + self.i
        numbers = torch.arange(len(self.i), device=like.device)
        upper = numbers.new_zeros(self.size, self.size).index_put((self.i, self.j), numbers)
        self._pair_of_entry = (upper + upper.T).flatten()
        self.real = self.pairs(self.grid[:, None])

    def pairs(self, matrices: Tensor) -> Tensor:
        """Values on pairs, from `[graphs, channels, nodes, nodes]`."""
        return matrices.flatten(2).permute(2, 0, 1).index_select(0, self._upper_entries)

    def ordered_pairs(self, matrices: Tensor) -> Tensor:
        """Values on ordered pairs, from `[graphs, channels, nodes, nodes]`."""
        entries = torch.cat([self._upper_entries, self._lower_entries])
        values = matrices.flatten(2).permute(2, 0, 1).index_select(0, entries)
        return values.unflatten(0, (2, len(self.i)))

    def matrices(self, pairs: Tensor) -> Tensor:
        """`[graphs, channels, nodes, nodes]`: symmetric, and zero on the diagonal and padding."""
        square = pairs.index_select(0, self._pair_of_entry).permute(1, 2, 0)
        return square.unflatten(2, (self.size, self.size)) * self.grid[:, None]

    def ordered_matrices(self, ordered: Tensor) -> Tensor:
        """Likewise from values on ordered pairs, with i to j at [i, j]."""
        return self.matrices(ordered[0]).triu() + self.matrices(ordered[1]).tril()

    def sum(self, pairs: Tensor) -> Tensor:
        """For each node, the sum over its pairs."""
        return self.sum_at_ends(pairs, pairs)

    def sum_at_ends(self, for_i: Tensor, for_j: Tensor) -> Tensor:
        """For each node, the sum of `for_i` where it is i and of `for_j` where it is j."""
        total = for_i.new_zeros(self.size, *for_i.shape[1:])
        return total.index_add(0, self.i, for_i).index_add(0, self.j, for_j)

    def spread(self, nodes: Tensor) -> Tensor:
        """For each pair, the sum of its two nodes' values."""
        return nodes.index_select(0, self.i) + nodes.index_select(0, self.j)

    def spread_ordered(self, as_source: Tensor, as_target: Tensor) -> Tensor:
        """For each ordered pair, its source's value plus its target's."""
        sources = torch.cat([self.i, self.j])
        targets = torch.cat([self.j, self.i])
        values = as_source.index_select(0, sources) + as_target.index_select(0, targets)
        return values.unflatten(0, (2, len(self.i)))
