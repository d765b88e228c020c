"""Labelled sets of points, prepared as their users do."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from . import data

_GENES = 2000


class Points(NamedTuple):
    name: str
    kind: str  # "text", "cells" or "other"
    x: np.ndarray  # [points, features], in float32 and shuffled
    y: np.ndarray  # classes from 0


def point_sets(least: int = 0) -> Iterator[Points]:
    """Those that are at hand and have that many points."""
    for name in data.POINTS:
        found = load_points(name)
        if found is not None and len(found.y) >= least:
            yield found


def load_points(name: str) -> Points | None:
    path = data.find(f"points/{name}.npz")
    if path is None:
        return None
    stored = np.load(path)
    kind = data.POINTS[name][0]
    x = _PREPARE[kind](stored["x"].astype(np.float32))
    y = np.unique(stored["y"], return_inverse=True)[1].ravel()
    order = np.random.default_rng(0).permutation(len(y))
    return Points(name=name, kind=kind, x=np.ascontiguousarray(x[order], np.float32), y=y[order])


def _text(counts: np.ndarray) -> np.ndarray:
    documents = (counts > 0).sum(0).clip(1)
    x = np.log1p(counts) * np.log(len(counts) / documents).astype(np.float32)
    return x / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-12)


def _cells(counts: np.ndarray) -> np.ndarray:
    totals = counts.sum(1, keepdims=True).clip(1e-12)
    x = np.log1p(counts * (np.median(totals) / totals))
    return x[:, np.sort(np.argsort(-x.var(0), kind="stable")[:_GENES])]


_PREPARE: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "text": _text,
    "cells": _cells,
    "other": np.asarray,
}
