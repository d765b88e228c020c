"""Work on many tables: a few at a time, and so that a faulty one stops no other."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._core.checks import ConvergenceWarning, NodeError, as_tensor
from .._signals.named import split_names

Result = TypeVar("Result")

# What one table can cause. Any other error is a fault of the code, and stops the work.
TABLE_FAULTS = (
    ValueError,
    TypeError,
    OSError,
    MemoryError,
    torch.OutOfMemoryError,
    ConvergenceWarning,
)
_HELD_VALUES = 2**23  # of the signals and the pairs that may wait in memory


class Item(NamedTuple):
    """One table of many."""

    place: int
    x: Tensor  # [nodes, observations]
    names: list[Any] | None
    empty_nodes: Sequence[str] = ()  # which the reader left out

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(map(str, self.names or range(len(self.x))))


class Failure(NamedTuple):
    """Why a table has no result. It keeps no traceback, as that would hold the memory."""

    reason: str


def as_item(place: int, entry: Any) -> Item:
    """From a tensor, a DataFrame, a `Table` or a `Data`."""
    x, names = split_names(entry)
    x = as_tensor("x", getattr(x, "x", x))
    if x.ndim != 2:
        raise ValueError(f"the item has shape {tuple(x.shape)}; give [nodes, signals]")
    return Item(place, x.detach(), names, getattr(entry, "empty_nodes", ()))


def in_chunks(items: Iterable[Item], most: int) -> Iterator[list[Item]]:
    """At most that many at a time, and fewer if they are large."""
    waiting: list[Item] = []
    held = 0
    for item in items:
        waiting.append(item)
        held += item.x.numel() + len(item.x) ** 2
        if held > _HELD_VALUES or len(waiting) == most:
            yield waiting
            waiting = []
            held = 0
    if waiting:
        yield waiting


def isolating(
    work: Callable[[list[Item]], Sequence[Result]], items: list[Item]
) -> list[Result | Failure]:
    """A result for each item. Where the work fails, it halves the items until it finds which."""
    try:
        return list(work(items))
    except TABLE_FAULTS as error:
        if len(items) == 1:
            names = items[0].names or range(len(items[0].x))
            if isinstance(error, NodeError):
                return [Failure(error.named(names))]
            return [Failure(str(error))]
    half = len(items) // 2
    return isolating(work, items[:half]) + isolating(work, items[half:])
