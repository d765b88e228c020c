"""How often each edge comes back when the observations are drawn again."""

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._core.checks import (
    NodeError,
    TableWarning,
    as_tensor,
    check_count,
    check_fits,
    check_positive,
)
from .._core.guard import guarded
from .._core.parameters import reset_unless_frozen
from .._core.progress import progress_bar
from .._graph import Graph, with_weights
from .base import Estimator, options_of, reach_of, takes_tables
from .memory import block_lengths
from .pairs import Pairs, given_pairs

# Of the resamples that are solved at once.
_HELD_VALUES = 2**22
_HELD_PAIRS = 2**18
_LEAST_BLOCKS = 4  # in a resample; with fewer, all resamples would be nearly the whole table


class Bootstrap(Estimator):
    """Keep the edges that most resamples of the observations agree on.

    The result is the graph of the whole data, less the edges whose `frequency` is under
    `threshold`. That measures stability, not significance: every resample keeps the table's chance
    correlations, so ask `diagnose` too. The frequencies are dense, and have no gradient.

    Args:
        estimator: Any estimator. Its own options say how to standardize, and about gaps.
        resamples: How many to draw. They are solved in batches of bounded size.
        threshold: The least frequency of an edge that is kept. At 0, all are.
        block_length: Observations are drawn in runs of this length, which wrap around. None takes
            about twice the signals' memory, and at most a quarter of their length. For
            `TableGLOPSS`, runs are long enough to hold its delays.
        shortest: Every second resample draws fewer observations, down to about this many, and
            repeats them to the table's length. That tells apart the edges which full resamples
            always have. None makes all of them full, as in the ordinary bootstrap.
        seed: Decides the resamples. The global generator is left alone.
        progress: Show a bar once a call has taken a few seconds.

    Example:
        >>> from glopss_torch import GLOPSS
        >>> Bootstrap(GLOPSS(degree=3), resamples=20)(torch.randn(8, 50)).frequency.shape
        torch.Size([8, 8])
    """

    _assignable = ("resamples", "threshold", "block_length", "shortest", "seed", "progress")

    def __init__(
        self,
        estimator: nn.Module,
        resamples: int = 100,
        *,
        threshold: float = 0.5,
        block_length: int | None = None,
        shortest: int | None = 10,
        seed: int = 0,
        progress: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(estimator, nn.Module):
            raise TypeError(f"estimator={estimator!r} is no module; pass one, such as GLOPSS()")
        if getattr(estimator, "metric", None) == "precomputed":
            raise ValueError("distances have no observations to draw again; pass the signals")
        self.estimator = estimator
        self.resamples = resamples
        self.threshold = threshold
        self.block_length = block_length
        self.shortest = shortest
        self.seed = seed
        self.progress = progress
        self._apply_options()

    @takes_tables
    def forward(
        self, x: Tensor, mask: Tensor | None = None, *, prior: Pairs = None, allowed: Pairs = None
    ) -> Graph:
        """As the estimator's. `prior` and `allowed` hold for every resample."""
        return guarded(self._stable_graph, as_tensor("x", x), mask, given_pairs(prior, allowed))

    def __setattr__(self, name: str, value: Any) -> None:
        """An option of the inner estimator, such as `degree` or `nan_policy`, is set there."""
        inner = vars(self).get("_modules", {}).get("estimator")
        if name not in self._assignable and name in getattr(inner, "_assignable", ()):
            setattr(inner, name, value)
        else:
            super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"shortest": None} | state)

    def _apply_options(self) -> None:
        check_count("resamples", self.resamples)
        check_count("seed", self.seed, 0)
        check_positive("threshold", self.threshold, or_zero=True)
        if self.threshold > 1:
            raise ValueError(f"threshold={self.threshold!r} is out of range; pass 0 to 1")
        for name in ("block_length", "shortest"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))

    def _reset(self) -> None:
        reset_unless_frozen(self, getattr(self.estimator, "reset_parameters", lambda: None))

    def _options(self) -> dict[str, Any]:
        names = "resamples", "threshold", "block_length", "shortest", "seed"
        of_resampling = {name: getattr(self, name) for name in names}
        return (
            {"around": type(self.estimator).__name__} | options_of(self.estimator) | of_resampling
        )

    def _further_options(self) -> dict[str, Any]:
        return {} if self.progress else {"progress": False}

    def _stored_options(self) -> dict[str, Any]:
        """Without the inner estimator, which `from_pretrained` must be given as `estimator=`."""
        return {name: getattr(self, name) for name in self._assignable}

    def _stable_graph(self, x: Tensor, mask: Tensor | None, known: dict[str, Any]) -> Graph:
        whole = self.estimator(x, mask, **known)
        check_fits(whole.converged.numel(), x.shape[-2], 40, x.device)
        weights = whole.adjacency
        counts = torch.zeros_like(weights, dtype=torch.long)
        x = x.detach() if whole.mask is None else x.detach().where(whole.mask[..., None], 0.0)
        with (
            torch.no_grad(),
            warnings.catch_warnings(action="ignore", category=TableWarning),  # of repeated rows
            progress_bar(self.resamples, "resamples", self.progress) as bar,
        ):
            for drawn in self._resamples(x, 1 if known else _resamples_at_once(x)):
                counts += self._edges_of(drawn, whole.mask, known).sum(0)
                bar.update(len(drawn))
        graph = with_weights(whole, weights * (counts >= self.threshold * self.resamples - 1e-9))
        exact_counts = counts.to(torch.promote_types(x.dtype, torch.float32))
        graph.frequency = (exact_counts / self.resamples).to(x.dtype)
        return graph

    def _resamples(self, x: Tensor, at_once: int) -> Iterator[Tensor]:
        """Some at a time, along a new first axis. A graph of a batch gets what it gets alone."""
        length = x.shape[-1]
        time = torch.arange(length, device=x.device)
        generator = torch.Generator().manual_seed(self.seed)
        block = (
            _block_lengths(x, reach_of(self.estimator))
            if self.block_length is None
            else time.new_full((), self.block_length)
        )
        for done in range(0, self.resamples, at_once):
            drawn = []
            for number in range(done + 1, min(done + at_once, self.resamples) + 1):
                starts = torch.randint(length, (length,), generator=generator, device="cpu")
                columns = (starts.to(x.device)[time // block] + time % block) % length
                resample = x.gather(-1, columns.expand_as(x))
                if self.shortest is not None and number % 2 == 0:
                    kept = length * (self.shortest / length) ** (number / self.resamples)
                    resample = _shortened(resample, block * (kept / block).ceil().long())
                drawn.append(resample)
            yield torch.stack(drawn)

    def _edges_of(self, drawn: Tensor, mask: Tensor | None, known: dict[str, Any]) -> Tensor:
        """A node that a resample leaves empty, or too flat to standardize, has no edge in it."""
        standardizes = getattr(self.estimator, "standardize", False)
        usable = _varies(drawn) if standardizes else ~drawn.isnan().all(-1)
        try:
            if known:  # whose numbering another mask would change
                return self.estimator(drawn[0], mask, **known).adjacency[None] > 0
            return self.estimator(drawn, usable if mask is None else usable & mask).adjacency > 0
        except NodeError as error:
            graph = error.graph if known else error.graph[1:]
            raise NodeError("in a resample, " + error.problem, error.nodes, graph) from None


def _resamples_at_once(x: Tensor) -> int:
    values = max(x.numel(), 1)
    pairs = max(values // x.shape[-1] * x.shape[-2], 1)
    return max(1, min(_HELD_VALUES // values, _HELD_PAIRS // pairs))


def _shortened(x: Tensor, kept: Tensor) -> Tensor:
    """Each graph's first `kept` observations, repeated; or more, if those miss a node or a pair."""
    time = torch.arange(x.shape[-1], device=x.device)
    least = _unknowns(x)
    while True:
        short = x.gather(-1, (time % kept).expand_as(x))
        too_few = _unknowns(short) > least
        if not too_few.any():
            return short
        kept = kept.where(~too_few, 2 * kept)


def _unknowns(x: Tensor) -> Tensor:
    """How many nodes are flat, and pairs have no observation in common, `[..., 1, 1]`."""
    count = (~_varies(x)).sum(-1)
    if x.isnan().any():
        seen = (~x.isnan()).float()
        count += (seen @ seen.mT == 0).sum((-2, -1))
    return count[..., None, None]


def _varies(x: Tensor) -> Tensor:
    return x.nan_to_num(-torch.inf).amax(-1) > x.nan_to_num(torch.inf).amin(-1)


def _block_lengths(x: Tensor, reach: int) -> Tensor:
    return block_lengths(x, reach).clamp(1, max(1, x.shape[-1] // _LEAST_BLOCKS))
