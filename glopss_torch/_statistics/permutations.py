"""Relabellings of two groups, and p-values from them. The true labelling always comes first."""

import math
import warnings
from collections.abc import Iterable, Iterator
from itertools import combinations, islice, product
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.precision import widest

LEVEL = 0.05
# Relative. A statistic this close to the observed one counts as reaching it.
_TIE = {torch.float64: 1e-9, torch.float32: 1e-4}


class Relabellings(NamedTuple):
    """Ways to put some units, such as tables, into the first group; or in pairs, to swap them."""

    num_first: int
    num_second: int
    is_paired: bool
    permutations: int
    seed: int

    @property
    def possible(self) -> int:
        units = self.num_first + self.num_second
        if self.is_paired:
            return 2**self.num_first
        return math.comb(units, self.num_first)

    @property
    def total(self) -> int:
        """How many are used: all there are, or else the true one and the random ones."""
        return min(self.possible, self.permutations + 1)

    @property
    def smallest_p_value(self) -> float:
        """Exchanging two whole groups of one size gives the same statistic, which doubles it."""
        mirrors = 2 if self.num_first == self.num_second else 1
        return min(1.0, max(mirrors / self.possible, 1 / self.total))

    def chunks(self, size: int) -> Iterator[Tensor]:
        """Booleans on the CPU, `[size or fewer, units]`: True for the first group, or no swap."""
        rows = self._all() if self.total == self.possible else self._random()
        for _ in range(0, self.total, size):
            yield torch.stack(list(islice(rows, size)))

    def _all(self) -> Iterator[Tensor]:
        if self.is_paired:
            for kept in product([True, False], repeat=self.num_first):
                yield torch.tensor(kept, device="cpu")
            return
        units = range(self.num_first + self.num_second)
        for first in combinations(units, self.num_first):
            yield torch.tensor([unit in first for unit in units], device="cpu")

    def _random(self) -> Iterator[Tensor]:
        generator = torch.Generator().manual_seed(self.seed)
        yield next(self._all())
        for _ in range(self.permutations):
            if self.is_paired:
                yield torch.rand(self.num_first, generator=generator, device="cpu") < 0.5
            else:
                units = self.num_first + self.num_second
                yield torch.randperm(units, generator=generator, device="cpu") < self.num_first


def p_values(observed: Tensor, null: Tensor) -> Tensor:
    """For each observed value, the share of the `null` values that reach it. Those include it."""
    bar = observed - _TIE[observed.dtype] * observed.abs()
    below = torch.searchsorted(null.sort().values, bar.contiguous())
    return 1 - below.to(widest(null.device)) / len(null)


class Corrected(NamedTuple):
    """P-values that allow for testing all pairs, and all nodes."""

    whole: float
    of_pairs: Tensor
    of_nodes: Tensor


def corrected_p_values(squares: Iterable[Tensor], ends: Tensor, num_nodes: int) -> Corrected:
    """From chunks of squared statistics, `[relabellings, pairs]`, for the pairs `ends`.

    A pair or a node is compared with the largest of each relabelling.
    """
    pairs_of_node = ends.flatten().bincount(minlength=num_nodes).clamp_min(1)
    observed = None
    maxima = []
    for chunk in squares:
        by_pair = chunk.T.contiguous()
        by_node = chunk.new_zeros(num_nodes, len(chunk))
        by_node = by_node.index_add_(0, ends[0], by_pair).index_add_(0, ends[1], by_pair).T
        by_node = by_node / pairs_of_node.to(chunk).sqrt()
        observed = observed or (chunk[0], by_node[0])
        maxima.append(torch.stack([chunk.amax(1), by_node.amax(1), chunk.sum(1)]))
    assert observed is not None
    of_pairs, of_nodes = observed
    largest_pair, largest_node, total = torch.cat(maxima, 1)
    # The whole graph may differ at one edge, or a little at many. It counts whichever is rarer.
    rarity = -torch.minimum(p_values(largest_pair, largest_pair), p_values(total, total))
    return Corrected(
        whole=float(p_values(rarity[:1], rarity)),
        of_pairs=p_values(of_pairs, largest_pair),
        of_nodes=p_values(of_nodes, largest_node),
    )


def warn_if_too_small(smallest_p_value: float, is_limited_by_permutations: bool) -> None:
    """Say so if no p-value can reach the usual level."""
    if smallest_p_value <= LEVEL:
        return
    cause = "the groups are too small"
    if is_limited_by_permutations:
        cause = "there are too few permutations"
    warnings.warn(
        f"{cause} for any p-value to reach {LEVEL}: the smallest possible is "
        f"{smallest_p_value:.2g}, so finding no difference says nothing",
        stacklevel=3,
    )
