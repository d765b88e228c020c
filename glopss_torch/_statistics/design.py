"""From a study's outcome, covariates and subjects to the matrices of a linear model."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.checks import listing

_DEPENDENT = 1e-8  # the share of a column that other columns may leave, if they determine it


class Design(NamedTuple):
    """A unit is one table, or the mean of a subject's tables that have the same outcome."""

    unit_of_table: Tensor  # [tables]
    outcome: Tensor  # [units, 1] for a score or two groups, and else a column for each group
    covariates: Tensor  # [units, columns], without a constant
    blocks: Tensor  # [units]; units are exchanged within these, and each has its own mean
    groups: list[Any] | None  # in sorted order

    def within_blocks(self, values: Tensor) -> Tensor:
        """`[units, columns]` less the mean of each block. Gaps stay, and count in no mean."""
        return values - means_by(self.blocks.to(values.device), values)[self.blocks]

    def orders(self, permutations: int, seed: int, at_once: int) -> Iterator[Tensor]:
        """Chunks of `[orders, units]`. The true order is first, and the others are random."""
        generator = torch.Generator().manual_seed(seed)
        places = self.blocks.argsort(stable=True)
        for done in range(0, permutations + 1, at_once):
            shape = min(at_once, permutations + 1 - done), len(places)
            keys = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
            if not done:
                keys[0] = 0
            yield (keys + self.blocks).argsort(stable=True)[:, places.argsort()]

    def smallest_p_value(self) -> float:
        """One over the number of ways to deal out the outcome. Its mirror image counts alike."""
        _, values = self.outcome.unique(dim=0, return_inverse=True)
        cells = Counter(zip(self.blocks.tolist(), values.tolist(), strict=True))
        ways = sum(math.lgamma(size + 1) for size in self.blocks.bincount().tolist())
        ways -= sum(math.lgamma(size + 1) for size in cells.values())
        is_mirrored = len(set(values.bincount().tolist())) == 1
        return min(1.0, (1 + is_mirrored) * math.exp(-ways))


def means_by(labels: Tensor, values: Tensor) -> Tensor:
    """The mean of the rows that have each label, gaps aside."""
    totals = values.new_zeros(2, int(labels.max()) + 1, values.shape[1])
    totals[0].index_add_(0, labels, values.nan_to_num())
    totals[1].index_add_(0, labels, (~values.isnan()).to(values))
    return totals[0] / totals[1]


def basis(columns: Tensor) -> Tensor:
    """Orthonormal columns that span the same space."""
    sizes = columns.norm(dim=0)
    vectors, values, _ = torch.linalg.svd(columns / sizes.where(sizes > 1e-9, 1.0), False)
    return vectors[:, values.square() > _DEPENDENT]


def make_design(
    outcome: Any, covariates: Any, subjects: Any, keys: list[Any] | None, count: int
) -> Design:
    """For that many tables. What is indexed is matched to their `keys`, if they have any."""
    values = _one_column("outcome", outcome, keys, count)
    groups = None
    if _is_score(values):
        columns = values.to_numpy(float)[:, None]
    else:
        groups = list(values.drop_duplicates().sort_values())
        columns = np.array([[value == group for group in groups] for value in values], float)
        if len(groups) == 2:
            columns = columns[:, 1:]
    if values.nunique() < 2:
        raise ValueError("the outcome is the same for every table; pass one that varies")

    subject = np.arange(count)
    if subjects is not None:
        subject, _ = pd.factorize(_one_column("subjects", subjects, keys, count))
    unit, _ = pd.factorize(subject * count + pd.factorize(values)[0])
    unit_of_table = torch.from_numpy(unit)
    blocks = torch.from_numpy(subject[np.unique(unit, return_index=True)[1]])
    sizes = blocks.bincount()
    if sizes.max() == 1:
        blocks = torch.zeros_like(blocks)
    elif sizes.min() == 1:
        warnings.warn(
            f"the outcome varies within {int((sizes > 1).sum())} subject(s), so it is tested "
            f"within subjects, and the other {int((sizes == 1).sum())} add nothing",
            stacklevel=3,
        )
    design = Design(
        unit_of_table=unit_of_table,
        outcome=means_by(unit_of_table, torch.tensor(columns)),
        covariates=means_by(unit_of_table, _covariates(covariates, keys, count)),
        blocks=blocks,
        groups=groups,
    )
    _check_estimable(design)
    return design


def _check_estimable(design: Design) -> None:
    covariates = basis(design.within_blocks(design.covariates))
    outcome = basis(design.within_blocks(design.outcome))
    columns = basis(torch.cat([covariates, outcome], 1)).shape[1]
    if len(design.blocks) <= columns + int(design.blocks.max()) + 1:
        raise ValueError(
            f"{len(design.blocks)} tables or subjects are too few for this outcome and these "
            "covariates; add more, or leave out a covariate that has many distinct words"
        )
    if columns < covariates.shape[1] + outcome.shape[1]:
        raise ValueError(
            "the covariates determine the outcome, so nothing is left to test; leave out the one "
            "that does, such as a site that has only one group"
        )


def _covariates(given: Any, keys: list[Any] | None, count: int) -> Tensor:
    """Numbers as they are, and a column for each word."""
    columns = [np.empty((count, 0))]
    if given is not None:
        for _, values in _matched("covariates", given, keys, count).items():
            if _is_score(values):
                columns.append(values.to_numpy(float)[:, None])
            else:
                columns.append(pd.get_dummies(values.astype(str)).to_numpy(float))
    return torch.tensor(np.concatenate(columns, 1))


def _is_score(values: pd.Series) -> bool:
    return values.dtype.kind in "iuf"


def _one_column(name: str, given: Any, keys: list[Any] | None, count: int) -> pd.Series:
    frame = _matched(name, given, keys, count)
    if frame.shape[1] != 1:
        raise ValueError(f"{name} has {frame.shape[1]} columns; pass one value for each table")
    return frame.iloc[:, 0]


def _matched(name: str, given: Any, keys: list[Any] | None, count: int) -> pd.DataFrame:
    """With a row for each table, in the tables' order, and no gap."""
    if isinstance(given, Tensor):
        given = given.numpy(force=True)
    if isinstance(given, dict) and not any(map(np.ndim, given.values())):
        given = pd.Series(given)
    frame = pd.DataFrame(given).infer_objects()
    has_own_index = not frame.index.equals(pd.RangeIndex(len(frame)))
    is_indexed = isinstance(given, pd.Series | pd.DataFrame)
    if keys is not None and is_indexed and (has_own_index or set(keys) <= set(frame.index)):
        absent = [key for key in keys if key not in frame.index]
        if absent or frame.index.has_duplicates:
            raise ValueError(
                f"{name} needs exactly one row for each table's key, and lacks "
                f"[{listing(map(repr, absent))}]; index it by the keys"
            )
        frame = frame.loc[keys]
    if len(frame) != count:
        raise ValueError(f"{name} has {len(frame)} rows; pass one for each of the {count} tables")
    is_faulty = (frame.isna() | frame.isin([np.inf, -np.inf])).any(axis=1).to_numpy()
    if is_faulty.any():
        labels = [(keys or range(count))[place] for place in is_faulty.nonzero()[0].tolist()]
        raise ValueError(
            f"{name} has no value for the table(s) {listing(map(repr, labels))}; "
            "fill it in, or leave those out"
        )
    return frame
