"""Relabellings of two groups, and p-values from them. The true labelling always comes first."""

import math
from collections.abc import Iterator
from itertools import combinations, islice, product
from typing import NamedTuple

import torch
from torch import Tensor

_TIE = 1e-9  # relative; a statistic this close to the observed one counts as reaching it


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
        return 2**self.num_first if self.is_paired else math.comb(units, self.num_first)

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
    bar = observed - _TIE * observed.abs()
    below = torch.searchsorted(null.sort().values, bar.contiguous())
    return 1 - below.to(null) / len(null)
