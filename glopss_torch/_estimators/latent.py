"""Maximum likelihood with explicit hidden nodes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from .._core.checks import check_count, check_positive, warn_unconverged
from .._core.guard import untracked
from .._graph import Graph
from .._signals.distances import distinct_distances
from .._signals.prepare import Signals, common_observations
from .._solvers.latent.selection import search
from .base import Estimator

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
        self.hidden_weights, self.num_hidden, self.noise = hidden_weights, num_hidden, noise

    def _network(self, names: Sequence[str] | None) -> "networkx.Graph":
        network = super()._network(names)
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
        return network


class LatentLaplacian(Estimator):
    """Fit N(0, L⁺) plus white noise, where the graph of L may have nodes that nobody observed.

    The edges, the hidden nodes and the noise are chosen by the length of their description, so
    there is no density to tune. Weights are in the units of L. It takes up to 250 nodes, fits
    the graphs of a batch in turn, and has no gradient.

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
        if num_hidden != "auto":
            check_count("num_hidden", num_hidden, 0)
        check_positive("tol", tol)
        check_count("max_iter", max_iter)
        self.num_hidden, self.tol, self.max_iter = num_hidden, tol, max_iter

    def _options(self) -> dict[str, Any]:
        own = {"num_hidden": self.num_hidden, "tol": self.tol, "max_iter": self.max_iter}
        return own | self._input_options()

    def _estimate(self, signals: Signals) -> LatentGraph:
        x, layout, _ = signals = signals._replace(x=signals.x.detach()).double()
        real = x.new_ones(x.shape[:2], dtype=torch.bool) if layout.mask is None else layout.mask
        if len(x) and (largest := int(real.sum(1).max())) > _MAX_NODES:
            raise ValueError(
                f"LatentLaplacian takes up to {_MAX_NODES} nodes, not {largest:,}; "
                "use GLOPSS, or fit a part of the network"
            )
        z = distinct_distances(signals) / x.shape[-1]
        counts = common_observations(signals)
        fixed = None if self.num_hidden == "auto" else int(self.num_hidden)

        weights, ties = torch.zeros_like(z), x.new_zeros(*x.shape[:2], fixed or layout.nodes)
        noise, residual, iterations = x.new_zeros(3, len(x))
        for graph, kept in enumerate(row.nonzero() for row in real):
            if len(kept) < 2:
                continue
            distances, nodes = z[graph][kept, kept.T], len(kept)
            unit = _unit(distances)
            with untracked():
                model, fit = search(distances / unit, round(float(counts[graph])), fixed)
                fit = model.maximise(fit.theta, grow=False, tol=self.tol, max_iter=self.max_iter)
            whole = model.weights(fit.theta)[:nodes] / unit
            weights[graph][kept, kept.T], hidden = whole[:, :nodes], whole[:, nodes:]
            order = hidden.sum(0).argsort(descending=True)
            ties[graph, kept.view(-1), : len(order)] = hidden[:, order]
            noise[graph] = (fit.theta[-1] * unit).sqrt()
            residual[graph], iterations[graph] = fit.residual, fit.steps

        limits, total = torch.finfo(layout.dtype), torch.cat([weights, ties], -1).sum((1, 2))
        if (
            (weights > limits.max).any()
            or (ties > limits.max).any()
            or ((total > 0) & (total < limits.tiny)).any()
        ):
            raise ValueError(f"the weights do not fit {layout.dtype}; rescale the signals")
        warn_unconverged(residual <= self.tol, residual, self.tol)
        used = (ties > 0).any(1)
        return LatentGraph(
            layout.restore(weights),
            hidden_weights=layout.restore(ties if fixed else ties[..., used.any(0)]),
            num_hidden=layout.restore(used.sum(1)),
            noise=layout.restore(noise),
            **layout.fields(residual <= self.tol, iterations.long(), residual),
        )


def _unit(z: Tensor) -> float:
    """The median distance from a node to the nearest that differs from it."""
    return float(z.where(z > 0, torch.inf).amin(1).median().nan_to_num(posinf=1.0))
