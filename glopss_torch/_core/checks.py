"""Checks at the boundary, and the errors and warnings that they raise."""

import math
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

_ALWAYS_FITS = 2**28  # bytes; below this, asking the system costs more than it can save
_BYTES_PER_VALUE = 40  # of a signal: a few float64 copies, centred or ranked
_LISTED = 8  # names in a message


class ConvergenceWarning(UserWarning):
    """A solver ran out of iterations. `Graph.converged` says for which graphs."""


class TableWarning(UserWarning):
    """A table's nodes share something that is no link. The commands say so through `diagnose`."""


class NodeError(ValueError):
    """A fault in the signals of particular nodes, which a caller can word with their names."""

    def __init__(self, problem: str, nodes: Sequence[int] = (), graph: Sequence[int] = ()) -> None:
        self.problem = problem
        self.nodes = tuple(nodes)
        self.graph = tuple(graph)
        message = problem
        if nodes:
            message = problem.format(*nodes)
        if nodes and graph:
            place = graph[0] if len(graph) == 1 else self.graph
            message = f"graph {place}: {message}"
        super().__init__(message)

    def named(self, names: Sequence[object]) -> str:
        """The message, with the nodes' names for their numbers."""
        if not self.nodes:
            return self.problem
        return self.problem.format(*(repr(names[node]) for node in self.nodes))


def listing(items: Iterable[object], most: int = _LISTED) -> str:
    """The first few items for a message, with an ellipsis if there are more."""
    texts = [str(item) for item in islice(items, most + 1)]
    if len(texts) > most:
        texts[most] = "..."
    return ", ".join(texts)


def both_ends(items: Sequence[object]) -> str:
    """All the items for a message, or the first and the last few of many."""
    if len(items) <= 3 * _LISTED:
        return listing(items, len(items))
    return f"{listing(items[:_LISTED])}, ..., {listing(items[-_LISTED:])}"


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """`value` is one of the `choices`."""
    if value not in tuple(choices):
        raise ValueError(f"{name}={value!r} is unknown; use one of {', '.join(map(repr, choices))}")


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> None:
    """`value` is a finite positive number, or a tensor of them."""
    if isinstance(value, Tensor):
        valid = bool((value.isfinite() & (value > 0)).all())
    else:
        real = isinstance(value, float | Real)
        valid = real and math.isfinite(value) and (value > 0 or (or_zero and value == 0))
    if not valid:
        least = "zero or more" if or_zero else "above zero"
        raise ValueError(f"{name}={value!r} is out of range; pass a finite number, {least}")


def check_share(name: str, value: Any) -> None:
    """`value` is a number from 0 to 1."""
    check_positive(name, value, or_zero=True)
    if value > 1:
        raise ValueError(f"{name}={value!r} is out of range; pass 0 to 1")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """`value` is a whole number, `least` or more."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name}={value!r} is out of range; pass a whole number, {least} or more")


def is_sparse(value: Any) -> bool:
    """Whether it is a sparse matrix of torch or SciPy."""
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    return hasattr(value, "tocsr")


def as_tensor(name: str, value: Any) -> Tensor:
    """A real floating-point tensor from a tensor, an array or nested lists."""
    if is_sparse(value):
        raise TypeError(
            f"{name} is sparse, which only a call of an estimator takes. Make features dense. Pass "
            "distances to GLOPSS(metric='precomputed'), since made dense, absent pairs are nearest"
        )
    if not isinstance(value, Tensor):
        if hasattr(value, "columns"):
            raise TypeError(
                f"{name} is a table, whose nodes are columns; "
                "pass glopss_torch.io.read_table(table).x, whose nodes are rows"
            )
        if isinstance(value, Mapping) or getattr(value, "dtype", None) == np.dtype(object):
            raise TypeError(
                f"{name} holds objects, and not numbers; pass one table or a stack of them, or "
                "give several tables to glopss_torch.batch.learn_all"
            )
        value = torch.as_tensor(_plain_copy(value), device="cpu")
    if value.dtype.is_complex:
        raise TypeError(f"{name} is complex; pass its real and imaginary parts side by side")
    if value.dtype.is_floating_point:
        return value
    return value.to(torch.get_default_dtype())


def _plain_copy(value: Any) -> Any:
    """With NaN for masked values. A copy, since torch takes no read-only or reversed array."""
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    if np.ma.is_masked(value) and value.dtype.kind != "c":
        return value.astype(np.result_type(value.dtype, np.float32)).filled(np.nan)
    return value.copy() if hasattr(value, "copy") else value


def as_mask(mask: Any, shape: Sequence[int], device: torch.device) -> Tensor | None:
    """Booleans of that shape on that device, or None."""
    if mask is None:
        return None
    mask = torch.as_tensor(mask, device=device)
    if mask.dtype != torch.bool or mask.shape != tuple(shape):
        raise ValueError(
            f"mask is {mask.dtype} of shape {tuple(mask.shape)}; "
            f"pass booleans of shape {tuple(shape)}, False for padding"
        )
    return mask


def spare_memory(device: torch.device) -> int:
    """The bytes that can still be allocated there."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    import psutil

    return psutil.virtual_memory().available


def graphs_that_fit(
    graphs: int, nodes: int, bytes_per_pair: int, device: torch.device, signals: int = 0
) -> int:
    """How many of the dense `graphs` can be worked on at once, with their copies of the signals."""
    per_graph = _bytes_per_graph(nodes, bytes_per_pair, signals)
    if graphs * per_graph <= _ALWAYS_FITS:
        return graphs
    return min(graphs, int(max(spare_memory(device), _ALWAYS_FITS) // per_graph))


def _bytes_per_graph(nodes: int, bytes_per_pair: int, signals: int) -> int:
    return nodes * (nodes * bytes_per_pair + signals * _BYTES_PER_VALUE)


def check_fits(
    graphs: int, nodes: int, bytes_per_pair: int, device: torch.device, signals: int = 0
) -> None:
    """Refuse a dense problem before it exhausts the memory."""
    if graphs_that_fit(graphs, nodes, bytes_per_pair, device, signals) < graphs:
        needed = graphs * _bytes_per_graph(nodes, bytes_per_pair, signals)
        spare = spare_memory(device)
        raise MemoryError(
            f"{graphs} dense graph(s) of {nodes:,} nodes need about {needed / 1e9:,.1f} GB and "
            f"{spare / 1e9:,.1f} GB is free; use GLOPSS(solver='sparse'), fewer graphs at once, "
            "or torch.no_grad()"
        )


def warn_unconverged(
    converged: Tensor,
    residual: Tensor,
    tol: float,
    remedy: str = "Raise max_iter or tol, or rescale the signals.",
) -> None:
    """Give a `ConvergenceWarning` unless every graph has converged."""
    if not converged.all():
        warnings.warn(
            f"{int((~converged).sum())} of {converged.numel()} graph(s) did not converge: the "
            f"residual is {float(residual.max()):.1e} and tol={tol:g}. {remedy}",
            ConvergenceWarning,
            stacklevel=3,
        )
