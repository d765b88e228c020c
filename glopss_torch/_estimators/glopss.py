"""The paper's problem, solved to tolerance."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._core.checks import check_choice, check_fits, check_positive
from .._core.precision import widest
from .._graph import Graph
from .._signals.distances import distinct_distances, squared_distances
from .._signals.prepare import Signals, prepare_distances, unit_rows
from .._solve import Penalties, graph_fields, iterate, reduced
from .._solvers.admm import ADMMOptions
from .._solvers.admm.solve import BYTES_PER_PAIR
from .._solvers.exact import Method, optimum
from .._solvers.problem import Edges, Inputs
from .base import Estimator, Pairs, positive
from .pairs import weighted_pairs

_LOG_LIMIT = math.log(1e4)  # how far training can move a penalty or the density, as a factor
_PRIOR_STRENGTH = 0.3


class GLOPSS(Estimator):
    """Learn the sparse graph on which the signals are smoothest. The gradient is implicit.

    Args:
        degree: The mean number of neighbours to aim for, at any scale of `x`. The default is 6,
            or half of the other nodes if that is less.
        alpha, beta, gamma: Solve the problem of `solve` on raw squared distances instead. Those
            that are left out are 1. They do not go with `degree`.
        metric: `"euclidean"`; `"cosine"`, which first gives each row length 1, and gives a row of
            zeros no edge; or `"precomputed"`, where `x` is the squared distances.
        prior_strength: From 0 to 1; the default is 0.3. See `forward`.
        learnable: Make the density, or α, β and γ, parameters. Their logarithms, relative to the
            given values, are `log_density` or `log_penalties`. A `prior_strength` that is given
            becomes one too: `prior_log_odds`, relative to it.
        solver, regularizer, tol, max_iter, admm: As in `solve`.
        standardize, nan_policy: As in `Estimator`.

    Example:
        >>> x = torch.tensor([[0.0], [1.0], [10.0], [11.0]])
        >>> GLOPSS(degree=1)(x).edge_index.tolist()
        [[0, 1, 2, 3], [1, 0, 3, 2]]
    """

    metric = "euclidean"
    prior_strength: float | None = None

    def __init__(
        self,
        degree: float | None = None,
        *,
        alpha: float | None = None,
        beta: float | None = None,
        gamma: float | None = None,
        metric: str = "euclidean",
        prior_strength: float | None = None,
        learnable: bool = False,
        solver: str = "auto",
        regularizer: str = "low_rank",
        tol: float | None = None,
        max_iter: int | None = None,
        admm: ADMMOptions | None = None,
        standardize: bool = False,
        nan_policy: str = "raise",
    ) -> None:
        super().__init__(standardize=standardize, nan_policy=nan_policy)
        self._method = Method(solver, regularizer, tol, max_iter, admm)
        options = {"degree": degree, "alpha": alpha, "beta": beta, "gamma": gamma}
        self._given = {name: value for name, value in options.items() if value is not None}
        for name, value in self._given.items():
            check_positive(name, value)
            if isinstance(value, Tensor):
                raise TypeError(f"{name} is a tensor; pass a number and learnable=True")
        if degree is not None and len(self._given) > 1:
            raise ValueError(f"{self._given} conflict; pass degree, or alpha, beta and gamma")
        self.degree = degree
        self._raw = degree is None and bool(self._given)
        self.log_penalties = nn.Parameter(torch.zeros(3)) if learnable and self._raw else None
        self.log_density = nn.Parameter(torch.zeros(())) if learnable and not self._raw else None
        check_choice("metric", metric, ("euclidean", "cosine", "precomputed"))
        if metric == "precomputed" and standardize:
            raise ValueError("distances cannot be standardized; leave out standardize or metric")
        self.metric, self.prior_strength = metric, prior_strength
        if prior_strength is not None:
            check_positive("prior_strength", prior_strength, or_zero=True)
            if prior_strength > 1 or (learnable and prior_strength in (0, 1)):
                raise ValueError(
                    f"prior_strength={prior_strength!r} is out of range; pass 0 to 1, "
                    "or a number between them to learn it"
                )
            if learnable:
                self.prior_log_odds = nn.Parameter(torch.zeros(()))

    def forward(
        self, x: Tensor, mask: Tensor | None = None, *, prior: Pairs = None, allowed: Pairs = None
    ) -> Graph:
        """Learn the graph of `x`, `[..., nodes, signals]`. `mask` is False on padded nodes.

        Args:
            prior: Pairs to favour: an `edge_index` in the numbering of the result, or a `Graph`.
                Their squared distances are multiplied by 1 − `prior_strength` · P, where P is 1,
                or a graph's weights over its largest. Either direction counts, and loops do not.
            allowed: Likewise, the only pairs that can be edges. Nothing is searched. A node with
                none stays alone, and does not count towards the mean degree.
        """
        if self._method.iterative:
            return super().forward(x, mask, prior=prior, allowed=allowed)
        return Graph(**self._solve(self._prepare(x, mask), None, prior, allowed)[1])  # traceable

    def _reset(self) -> None:
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if hasattr(self, "prior_log_odds"):  # weights that were trained with no prior have none
            state.setdefault(prefix + "prior_log_odds", torch.zeros(()))
        super()._load_from_state_dict(state, prefix, *rest)

    def _options(self) -> dict[str, Any]:
        own = {"metric": None if self.metric == "euclidean" else self.metric}
        rest = own | {"prior_strength": self.prior_strength} | vars(self._method)
        return (
            self._given | {n: v for n, v in rest.items() if v is not None} | self._input_options()
        )

    def _prepare(self, x: Tensor, mask: Tensor | None) -> Signals:
        if self.metric == "precomputed":
            return prepare_distances("x", x, mask)
        signals = super()._prepare(x, mask)
        return signals._replace(x=unit_rows(signals.x)) if self.metric == "cosine" else signals

    def _estimate(self, signals: Signals) -> Graph:
        if self._method.iterative and signals.layout.nodes > 1 and signals.layout.graphs:
            return self._iterate(signals)
        return Graph(**self._solve(signals, None)[1])

    def _edges(self, x: Tensor, batch: Tensor, **known: Any) -> tuple[Tensor, Tensor]:
        hooked = bool(self._forward_hooks or self._forward_pre_hooks)
        customised = hooked or type(self).forward is not GLOPSS.forward
        if self._method.iterative and self.metric == "precomputed":
            raise ValueError("'admm' and 'grass' take no distances with a batch; use solver='auto'")
        if self._method.iterative or (customised and not known and self.metric != "precomputed"):
            return super()._edges(x, batch, **known)
        return self._solve(self._prepare(x, None), batch, **known)[1]["adjacency"].both_directions()

    def _solve(
        self, signals: Signals, batch: Tensor | None, prior: Pairs = None, allowed: Pairs = None
    ) -> tuple[Edges, dict[str, Any]]:
        """The optimum by Newton's method, and the arguments of its `Graph`."""
        x, layout, has_gaps = signals
        log_factor, gain = reduced(self._penalties(x), x) if self._raw else (None, 1.0)
        if self.log_density is not None:
            log_density = self.log_density.to(x.device, widest(x.device))
            log_factor = -positive(log_density, _LOG_LIMIT).log().view(1)
        inputs = Inputs(layout.unflatten(x), layout.mask, batch, log_factor)
        if prior is not None:
            index, weight = weighted_pairs("prior", prior, signals, batch)
            inputs = inputs._replace(prior=index, prior_factor=1 - self._strength(weight) * weight)
        if allowed is not None:
            inputs = inputs._replace(allowed=weighted_pairs("allowed", allowed, signals, batch)[0])
        settings = self._method.settings(
            layout.dtype, not self._raw, self.degree, self.metric, has_gaps
        )
        found = optimum(inputs, settings)
        return found, graph_fields(found, gain, layout, settings.tol)

    def _strength(self, like: Tensor) -> Tensor | float:
        given = _PRIOR_STRENGTH if self.prior_strength is None else self.prior_strength
        if not hasattr(self, "prior_log_odds"):
            return given
        return (self.prior_log_odds.to(like) + math.log(given / (1 - given))).sigmoid()

    def _iterate(self, signals: Signals) -> Graph:
        x, layout, _ = signals
        check_fits(len(x), layout.nodes, BYTES_PER_PAIR, x.device)
        distances = squared_distances if self._raw else distinct_distances
        z = x if self.metric == "precomputed" else distances(signals.double())
        if not self._raw:  # Newton finds the scale, so that every solver is given the same problem
            scale = self._solve(signals, None)[0].log_scale.exp().to(z.device)
            z = 4 * z * scale[:, None, None]  # with γ = 1, the cost is z/4
        given = None if layout.mask is None else layout.unflatten(layout.mask)
        if self.metric == "cosine":
            layout = layout._replace(mask=x.nan_to_num().any(-1))
        fields = iterate(z, layout, self._penalties(x), self._method)[1]
        fields["mask"] = given
        return Graph(**fields)

    def _penalties(self, x: Tensor) -> Penalties:
        alpha, beta, gamma = (
            float(self._given.get(name, 1)) for name in ("alpha", "beta", "gamma")
        )
        if self.log_penalties is None:
            return alpha, beta, gamma
        factors = positive(self.log_penalties.to(x.device, widest(x.device)), _LOG_LIMIT)
        return alpha * factors[0], beta * factors[1], gamma * factors[2]
