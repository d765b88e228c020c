"""Maximum likelihood with explicit hidden nodes."""

import warnings
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._core.checks import check_count, check_positive, warn_unconverged
from .._core.guard import untracked
from .._core.options import Option
from .._estimator.base import INPUT_OPTIONS, Estimator
from .._graph import Graph, with_warnings
from .._signals.distances import distinct_distances
from .._signals.prepare import Signals, common_observations
from .adequacy import misfit
from .selection import search

if TYPE_CHECKING:
    import networkx

_MAX_NODES = 250  # time grows about as the cube


class LatentGraph(Graph):
    """The `Graph` of `LatentLaplacian`. Its edges are those among the observed nodes.

    Attributes:
        hidden_weights: `[..., nodes, hidden]`, strongest first. A graph with fewer hidden nodes
            than another of its batch ends in columns of zeros.
        num_hidden: For each graph, the hidden nodes that have an edge.
        noise: For each graph, the standard deviation of the noise.
    """

    _fields: ClassVar[dict[str, int]] = Graph._fields | {
        "hidden_weights": 1,
        "num_hidden": 0,
        "noise": 0,
    }

    def __init__(
        self,
        adjacency: Any,
        *,
        hidden_weights: Tensor,
        num_hidden: Tensor,
        noise: Tensor,
        **fields: Any,
    ) -> None:
        super().__init__(adjacency, **fields)
        self.hidden_weights = hidden_weights
        self.num_hidden = num_hidden
        self.noise = noise

    def _add_hidden_nodes(self, network: "networkx.Graph") -> None:
        observed = list(network)
        weights = self.hidden_weights if self.mask is None else self.hidden_weights[self.mask]
        for number, ties in enumerate(weights.T.tolist(), 1):
            name = f"hidden {number}"
            while name in network:
                name += "'"
            if any(ties):
                network.add_node(name, hidden=True)
                edges = zip(observed, ties, strict=True)
                network.add_weighted_edges_from((name, node, w) for node, w in edges if w)


def _check_num_hidden(name: str, value: Any) -> None:
    if value != "auto":
        check_count(name, value, 0)


class LatentLaplacian(Estimator):
    """Fit N(0, L⁺) plus white noise, where the graph of L may have nodes that nobody observed.

    The edges, the hidden nodes and the noise are chosen by the length of their description, so
    there is no density to tune. Weights are in the units of L. It takes up to 250 nodes, fits
    the graphs of a batch in turn, and has no gradient. It warns if the model does not fit the
    signals, since its edges and hidden nodes then mean little.

    Args:
        num_hidden: `"auto"`, or how many hidden nodes to fit, 0 included.
        tol: The residual is what one more step would gain in log-likelihood, for each signal.
        max_iter: Of the last fit, once the edges are chosen.
        standardize, nan_policy: As in `Estimator`.

    Example:
        >>> from glopss_torch.synthetic import sample
        >>> setting = {"num_hidden": 0, "num_hubs": 1, "num_signals": 5000, "noise": 0}
        >>> x = sample("watts_strogatz", seed=0, **setting).x
        >>> int(LatentLaplacian()(x).num_hidden)
        1
    """

    _declared: ClassVar[dict[str, Option]] = {
        "num_hidden": Option(_check_num_hidden),
        "tol": Option(check_positive),
        "max_iter": Option(check_count),
        **INPUT_OPTIONS,
    }

    def __init__(
        self,
        num_hidden: int | str = "auto",
        *,
        tol: float = 1e-8,
        max_iter: int = 1000,
        standardize: bool = False,
        nan_policy: str = "raise",
    ) -> None:
        super().__init__(standardize=standardize, nan_policy=nan_policy)
        self.num_hidden = num_hidden
        self.tol = tol
        self.max_iter = max_iter

    def _estimate(self, signals: Signals) -> LatentGraph:
        signals = signals._replace(given=signals.given.detach()).double()
        x = signals.x
        layout = signals.layout
        real = layout.real_nodes(x.device)
        _check_size(real)
        z = distinct_distances(signals) / x.shape[-1]
        counts = common_observations(signals)
        fixed = None if self.num_hidden == "auto" else int(self.num_hidden)

        weights = torch.zeros_like(z)
        ties = x.new_zeros(*x.shape[:2], fixed or layout.nodes)
        noise, residual, iterations = x.new_zeros(3, len(x))
        doubts = {}
        for graph, is_real in enumerate(real):
            nodes = is_real.nonzero()
            if len(nodes) < 2:
                continue
            fitted = self._fit(z[graph][nodes, nodes.T], round(float(counts[graph])), fixed)
            weights[graph][nodes, nodes.T] = fitted.weights
            ties[graph, nodes.view(-1), : fitted.ties.shape[1]] = fitted.ties
            noise[graph] = fitted.noise
            residual[graph] = fitted.residual
            iterations[graph] = fitted.steps
            if fitted.doubt:
                doubts[graph] = fitted.doubt

        _check_range(torch.cat([weights, ties], -1), layout.dtype)
        warn_unconverged(residual <= self.tol, residual, self.tol)
        _warn_of_misfit(doubts, len(x))
        is_used = (ties > 0).any(1)
        found = LatentGraph(
            layout.restore(weights),
            hidden_weights=layout.restore(ties if fixed else ties[..., is_used.any(0)]),
            num_hidden=layout.restore(is_used.sum(1)),
            noise=layout.restore(noise),
            **layout.status(iterations.long(), residual, self.tol),
        )
        return with_warnings(found, {place: [_misfit(doubt)] for place, doubt in doubts.items()})

    def _fit(self, z: Tensor, num_signals: int, num_hidden: int | None) -> "_Fitted":
        """One graph, from its mean squared differences."""
        nodes = len(z)
        unit = _unit(z)
        with untracked():
            model, fit = search(z / unit, num_signals, num_hidden)
            fit = model.maximise(fit.theta, grow=False, tol=self.tol, max_iter=self.max_iter)
            doubt = misfit(model, fit)
        whole = model.weights(fit.theta)[:nodes] / unit
        ties = whole[:, nodes:]
        return _Fitted(
            weights=whole[:, :nodes],
            ties=ties[:, ties.sum(0).argsort(descending=True)],
            noise=(fit.theta[-1] * unit).sqrt(),
            residual=fit.residual,
            steps=fit.steps,
            doubt=doubt,
        )


class _Fitted(NamedTuple):
    weights: Tensor  # among the observed nodes
    ties: Tensor  # to the hidden ones, the strongest first
    noise: Tensor
    residual: float
    steps: int
    doubt: str | None  # why the model does not fit, if it does not


def _check_size(real: Tensor) -> None:
    largest = int(real.sum(1).max()) if len(real) else 0
    if largest > _MAX_NODES:
        raise ValueError(
            f"LatentLaplacian takes up to {_MAX_NODES} nodes, not {largest:,}; "
            "use GLOPSS, or fit a part of the network"
        )


def _check_range(weights: Tensor, dtype: torch.dtype) -> None:
    limits = torch.finfo(dtype)
    total = weights.sum((1, 2))
    if (weights > limits.max).any() or ((total > 0) & (total < limits.tiny)).any():
        raise ValueError(f"the weights do not fit {dtype}; rescale the signals")


def _warn_of_misfit(doubts: dict[int, str], graphs: int) -> None:
    if doubts:
        which = "" if graphs == 1 else f" in {len(doubts)} of {graphs} graphs"
        warnings.warn(_misfit(next(iter(doubts.values())), which), stacklevel=2)


def _misfit(doubt: str, which: str = "") -> str:
    return (
        f"the latent model does not fit these signals{which}: {doubt}. Trust neither its "
        "edges nor its count of hidden nodes; use TableGLOPSS, which is --method table"
    )


def _unit(z: Tensor) -> float:
    """The median distance from a node to the nearest that differs from it."""
    return float(z.where(z > 0, torch.inf).amin(1).median().nan_to_num(posinf=1.0))
