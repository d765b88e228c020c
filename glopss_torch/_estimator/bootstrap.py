"""How often each edge comes back when the observations are drawn again."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._core.checks import (
    NodeError,
    TableWarning,
    as_tensor,
    check_count,
    check_fits,
    check_share,
)
from .._core.guard import guarded
from .._core.options import Option, check_flag, or_none
from .._core.parameters import reset_unless_frozen
from .._core.progress import progress_bar
from .._graph import Graph, with_weights
from .._signals.prepare import dead_rows, usable_rows
from .base import Estimator, options_of, tags_of, takes_tables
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

    _declared: ClassVar[dict[str, Option]] = {
        "resamples": Option(check_count),
        "threshold": Option(check_share),
        "block_length": Option(or_none(check_count)),
        "shortest": Option(or_none(check_count)),
        "seed": Option(partial(check_count, least=0)),
        "progress": Option(check_flag, usual=True, decides=False),
    }
    shortest: int | None = None  # as in a pickle from before that option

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
        if tags_of(estimator).takes_distances:
            raise ValueError("distances have no observations to draw again; pass the signals")
        self.estimator = estimator
        self.resamples = resamples
        self.threshold = threshold
        self.block_length = block_length
        self.shortest = shortest
        self.seed = seed
        self.progress = progress

    @takes_tables
    def forward(
        self, x: Tensor, mask: Tensor | None = None, *, prior: Pairs = None, allowed: Pairs = None
    ) -> Graph:
        """As the estimator's. `prior` and `allowed` hold for every resample."""
        return guarded(self._stable_graph, as_tensor("x", x), mask, given_pairs(prior, allowed))

    def __setattr__(self, name: str, value: Any) -> None:
        """An option of the inner estimator, such as `degree` or `nan_policy`, is set there."""
        inner = vars(self).get("_modules", {}).get("estimator")
        if isinstance(inner, Estimator) and name in inner._declared.keys() - self._declared:
            setattr(inner, name, value)
        else:
            super().__setattr__(name, value)

    def _reset(self) -> None:
        reset_unless_frozen(self, getattr(self.estimator, "reset_parameters", lambda: None))

    def _options(self) -> dict[str, Any]:
        around = {"around": type(self.estimator).__name__}
        return around | options_of(self.estimator) | super()._options()

    def _stored_options(self) -> dict[str, Any]:
        """Without the inner estimator, which `from_pretrained` must be given as `estimator=`."""
        return {name: getattr(self, name) for name in self._declared}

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
        if self.block_length is None:
            block = _block_lengths(x, tags_of(self.estimator).reach)
        else:
            block = time.new_full((), self.block_length)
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
        usable = usable_rows(drawn, tags_of(self.estimator).standardizes)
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
    count = dead_rows(x).sum(-1)
    if x.isnan().any():
        seen = (~x.isnan()).float()
        count += (seen @ seen.mT == 0).sum((-2, -1))
    return count[..., None, None]


def _block_lengths(x: Tensor, reach: int) -> Tensor:
    return block_lengths(x, reach).clamp(1, max(1, x.shape[-1] // _LEAST_BLOCKS))
