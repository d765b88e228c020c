"""What `glopss associate` and `glopss compare` share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core.checks import listing
from .._datasets.files import Tables
from ..io import Table
from . import say

_MOST_NOTES = 20


class OnDevice:
    """Some of a dataset's tables, each moved to the device when it is read."""

    def __init__(self, tables: Tables, places: list[int], device: torch.device) -> None:
        self.tables = tables
        self.places = places
        self.device = device
        self.notes: dict[str, dict[str, None]] = {}  # the reader's, each with its tables

    def __len__(self) -> int:
        return len(self.places)

    def name(self, place: int) -> str:
        return self.tables.name(self.places[place])

    def __getitem__(self, place: int) -> Table:
        table = self.tables[self.places[place]]
        for note in table.notes:
            self.notes.setdefault(note, {})[self.name(place)] = None
        return replace(table, x=table.x.to(self.device))


def check_level(level: float) -> None:
    """Raise unless it can be a p-value."""
    if not 0 < level < 1:
        raise ValueError("`level` is a chance; pass one between 0 and 1, such as 0.05")


def say_left_out(tables: Tables) -> None:
    """The entries of a folder that are not read."""
    for name, reason in tables.left_out.items():
        say(f"left out {name}, {reason}")


def say_notes(notes: dict[str, dict[str, None]]) -> None:
    """The reader's notes, each with the tables that it is about."""
    for note, names in list(notes.items())[:_MOST_NOTES]:
        say(f"{len(names):,} table(s) ({listing(names)}): {note}")


def say_where(names: Sequence[Any] | None, p_values: Tensor, level: float) -> None:
    """The nodes whose p-values reach the level."""
    nodes = [name for name, p in zip(names or [], p_values, strict=True) if p <= level]
    if nodes:
        say(f"{len(nodes):,} node(s) differ: {listing(nodes, 10)}")
