"""The paper's problem, solved to tolerance."""

import math
from dataclasses import asdict
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_module

from .._admm import ADMMOptions
from .._admm.solve import BYTES_PER_PAIR
from .._admm.step import ADMMState
from .._core.checks import check_fits, check_positive, check_share, is_sparse
from .._core.choices import METRICS
from .._core.guard import refuse_onnx
from .._core.layout import Layout
from .._core.options import Option, check_flag, one_of, or_none
from .._core.parameters import positive
from .._core.precision import widest
from .._core.sparse import as_dense, entries_of, in_used_columns
from .._estimator.base import INPUT_OPTIONS, Estimator, takes_tables
from .._estimator.pairs import Pairs, weighted_pairs
from .._exact.operator import degree_as_tensor
from .._exact.problem import Edges, Inputs, alpha_or_one
from .._exact.solve import optimum
from .._graph import Graph
from .._signals.distances import distinct_distances, squared_distances
from .._signals.listed import prepare_listed
from .._signals.prepare import Signals, for_cosines, prepare_distances
from .listed import with_listed
from .method import Method
from .solve import Penalties, Scalar, edge_list, graph_fields, iterate, reduced

_PENALTIES = ("alpha", "beta", "gamma")
_SOLVER_OPTIONS = ("solver", "regularizer", "tol", "max_iter", "admm")
_LOG_LIMIT = math.log(1e4)  # how far training can move a penalty or the density, as a factor
_PRIOR_STRENGTH = 0.3
# On the learning rate. The density is the logarithm of one factor, which often has to move far.
_DENSITY_RATE = 5.0


def _check_number(name: str, value: Any) -> None:
    check_positive(name, value)
    if isinstance(value, Tensor):
        raise TypeError(f"{name} is a tensor; pass a number and learnable=True")


class GLOPSS(Estimator):
    """Learn the sparse graph on which the signals are smoothest. The gradient is implicit.

    Args:
        degree: The mean number of neighbours to aim for, at any scale of `x`. The default is 6,
            or half of the other nodes if that is less.
        alpha, beta, gamma: Solve the problem of `solve` on raw squared distances instead. Those
            that are left out are 1. They do not go with `degree`.
        balanced: Give each node its own α, from its nearest distances, so that dense and sparse
            regions get about `degree` neighbours alike. The weights are then w_ij / √(d_i d_j),
            where d is the weighted degree. This is the choice for a set of points.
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

    _declared: ClassVar[dict[str, Option]] = {
        **dict.fromkeys(("degree", *_PENALTIES), Option(or_none(_check_number), usual=None)),
        "balanced": Option(check_flag, usual=False),
        "metric": Option(one_of(*METRICS), usual="euclidean"),
        "prior_strength": Option(or_none(check_share), usual=None),
        **dict.fromkeys(_SOLVER_OPTIONS, Option(usual=None)),  # which `Method` checks
        **INPUT_OPTIONS,
        "learnable": Option(check_flag, usual=False, decides=False),
    }
    log_penalties: nn.Parameter | None
    log_density: nn.Parameter | None
    prior_log_odds: nn.Parameter

    def __init__(
        self,
        degree: float | None = None,
        *,
        alpha: float | None = None,
        beta: float | None = None,
        gamma: float | None = None,
        balanced: bool = False,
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
        self.degree = degree
        self.alpha = alpha
        self.beta = beta
        self.gamma = gamma
        self.balanced = balanced
        self.metric = metric
        self.prior_strength = prior_strength
        self.learnable = learnable
        self.solver = solver
        self.regularizer = regularizer
        self.tol = tol
        self.max_iter = max_iter
        self.admm = admm
        self.log_penalties = None
        self.log_density = None
        GLOPSS._apply_options(self)

    @takes_tables
    def forward(
        self, x: Tensor, mask: Tensor | None = None, *, prior: Pairs = None, allowed: Pairs = None
    ) -> Graph:
        """Learn the graph of `x`, `[..., nodes, signals]`. `mask` is False on padded nodes.

        `x` may be a sparse matrix of torch or SciPy. Among sparse distances, a pair that is not
        stored cannot be an edge, and a node with no pair stays alone.

        Args:
            prior: Pairs to favour: an `edge_index` in the numbering of the result, a pair
                `(edge_index, edge_weight)`, or a `Graph`. Their squared distances are multiplied
                by 1 − `prior_strength` · P, where P is 1, or a weight over the largest of its
                graph. Either direction counts, and loops do not.
            allowed: Likewise, the only pairs that can be edges. Nothing is searched. A node with
                none stays alone, and does not count towards the mean degree.
        """
        if self._method.iterative:
            return super().forward(x, mask, prior=prior, allowed=allowed)
        return self._graph(self._prepare(x, mask), prior, allowed)  # which torch can trace

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle keeps some of its options in `_given` and `_method` alone."""
        older = state.pop("_given", {}) | vars(state["_method"])
        older["learnable"] = any(value is not None for value in state["_parameters"].values())
        super().__setstate__(older | state)
        self._degree_tensor = degree_as_tensor(self.degree)

    def _apply_options(self) -> None:
        method = Method(**{name: getattr(self, name) for name in _SOLVER_OPTIONS})
        given = {name: getattr(self, name) for name in ("degree", *_PENALTIES)}
        density = {name: value for name, value in given.items() if value is not None}
        if self.degree is not None and len(density) > 1:
            raise ValueError(f"{density} conflict; pass degree, or alpha, beta and gamma")
        if self.balanced and self.degree is None and density:
            raise ValueError(f"balanced=True chooses each α, so {density} conflicts; pass degree")
        if self.balanced and method.iterative:
            raise ValueError(
                f"solver={self.solver!r} has one α for all nodes; use 'auto' with balanced=True"
            )
        if self.metric == "precomputed" and self.standardize:
            raise ValueError("distances cannot be standardized; leave out standardize or metric")
        if self.learnable and self.prior_strength in (0, 1):
            raise ValueError(
                f"prior_strength={self.prior_strength!r} is out of range; pass 0 to 1, "
                "or a number between them to learn it"
            )
        self._method = method
        self._degree_tensor = degree_as_tensor(self.degree)
        self._raw = self.degree is None and bool(density)  # the distances keep their own scale
        self._match_parameters()

    def _match_parameters(self) -> None:
        """Make the parameters that the options ask for, and drop those that they no longer do."""
        shapes: dict[str, tuple[int, ...]] = {}
        if self.learnable:
            shapes = {"log_penalties": (3,)} if self._raw else {"log_density": ()}
            if self.prior_strength is not None:
                shapes["prior_log_odds"] = ()
        for name in ("log_penalties", "log_density", "prior_log_odds"):
            exists = getattr(self, name, None) is not None
            if name in shapes and not exists:
                setattr(self, name, nn.Parameter(torch.zeros(shapes[name])))
            elif exists and name not in shapes:
                setattr(self, name, None)

    def _stored_options(self) -> dict[str, Any]:
        options = super()._stored_options()
        if self.admm is not None:
            start = self.admm.start and self.admm.start._asdict()
            options["admm"] = asdict(self.admm) | {"start": start}
        return options

    @classmethod
    def _from_options(cls, stored: dict[str, Any], given: dict[str, Any]) -> Self:
        if "admm" in stored:
            start = stored["admm"]["start"] and ADMMState(**stored["admm"]["start"])
            stored = stored | {"admm": ADMMOptions(**stored["admm"] | {"start": start})}
        return super()._from_options(stored, given)

    def _rate_factors(self, target: str) -> dict[nn.Parameter, float]:
        of_density = (self.log_density, self.log_penalties)
        return {parameter: _DENSITY_RATE for parameter in of_density if parameter is not None}

    def _reset(self) -> None:
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        if self._learns_strength:  # weights that were trained with no prior have none
            state.setdefault(prefix + "prior_log_odds", torch.zeros(()))
        super()._load_from_state_dict(state, prefix, *others)

    def _prepare(self, x: Tensor, mask: Tensor | None) -> Signals:
        refuse_onnx()
        if self.metric == "precomputed":
            return self._distances(x, mask)
        if is_sparse(x):
            entries = entries_of("x", x)
            counts_zeros = self.standardize or bool(entries.values.isnan().any())
            x = as_dense("x", entries if counts_zeros else in_used_columns(entries))
        signals = super()._prepare(x, mask)
        if self.metric == "cosine":
            return signals._replace(given=for_cosines(signals.given))
        return signals

    def _distances(self, x: Tensor, mask: Tensor | None) -> Signals:
        if not is_sparse(x):
            return prepare_distances("x", x, mask)
        if self._method.iterative:
            raise ValueError(f"solver={self.solver!r} takes no sparse distances; use 'auto'")
        return prepare_listed("x", x, mask)

    def _estimate(self, signals: Signals) -> Graph:
        if self._method.iterative and signals.layout.nodes > 1 and signals.layout.graphs:
            return self._iterate(signals)
        return self._graph(signals)

    def _edges(self, x: Tensor, batch: Tensor, known: dict[str, Pairs]) -> tuple[Tensor, Tensor]:
        """The solvers take a ragged batch as it is, unless that would go round a user's code."""
        if self._method.iterative and self.metric == "precomputed":
            raise ValueError("'admm' and 'grass' take no distances with a batch; use solver='auto'")
        if self._method.iterative or self._is_customised():
            return super()._edges(x, batch, known)
        signals = self._prepare(x, None)
        found, gain = self._solve(signals, batch=batch, **known)
        return edge_list(self._normalized(found), gain, signals.layout).both_directions()

    def _is_customised(self) -> bool:
        """Whether a call of this module does more than `GLOPSS.forward`."""
        has_hooks = (
            self._forward_hooks
            or self._forward_pre_hooks
            or torch_module._global_forward_hooks
            or torch_module._global_forward_pre_hooks
        )
        is_overridden = type(self).forward is not GLOPSS.forward or "forward" in self.__dict__
        return bool(has_hooks) or is_overridden

    def _graph(self, signals: Signals, prior: Pairs = None, allowed: Pairs = None) -> Graph:
        found, gain = self._solve(signals, prior=prior, allowed=allowed)
        return self._as_graph(found, gain, signals.layout)

    def _as_graph(self, found: Edges, gain: Scalar, layout: Layout) -> Graph:
        tol = self._method.tolerance(layout.dtype)
        return Graph(**graph_fields(self._normalized(found), gain, layout, tol))

    def _graph_and_dual(self, signals: Signals) -> tuple[Graph, Tensor]:
        """For one graph. λ is in the unit of a squared distance, and −∞ for a node with no edge."""
        found, gain = self._solve(signals)
        graph = self._as_graph(found, gain, signals.layout)
        degrees = found.weight.new_zeros(signals.layout.nodes)
        degrees.index_add_(0, found.pairs.flatten(), found.weight.repeat(2))
        alpha = alpha_or_one(found.alpha) if self.balanced else 1.0
        dual = alpha / degrees / found.log_scale.exp()
        return graph, dual.where(degrees > 0, -torch.inf)

    def _normalized(self, found: Edges) -> Edges:
        """The weights of a balanced graph have each neighbourhood's units, which this removes."""
        if not self.balanced:
            return found
        i, j = found.pairs.unbind()
        degrees = torch.zeros_like(found.alpha).index_add(0, i, found.weight)
        degrees = degrees.index_add(0, j, found.weight)
        factor = degrees.where(degrees > 0, 1.0).rsqrt()
        weight = found.weight * factor.index_select(0, i) * factor.index_select(0, j)
        return found._replace(weight=weight)

    def _solve(
        self,
        signals: Signals,
        *,
        batch: Tensor | None = None,
        prior: Pairs = None,
        allowed: Pairs = None,
    ) -> tuple[Edges, Tensor | float]:
        """The optimum by Newton's method, and the factor that α and β put on its weights."""
        x = signals.given
        layout = signals.layout
        log_factor = None  # on the distances, or on the scale that gives the degree
        gain: Tensor | float = 1.0
        if self._raw:
            log_factor, gain = reduced(self._penalties(x), x)
        elif self.log_density is not None:
            log_density = self.log_density.to(x.device, widest(x.device))
            log_factor = -positive(log_density, _LOG_LIMIT).log().view(1)
        inputs = Inputs(x=x, mask=layout.mask, batch=batch, log_factor=log_factor)
        if prior is not None:
            index, weight = weighted_pairs("prior", prior, signals, batch)
            inputs = inputs._replace(prior=index, prior_factor=1 - self._strength(weight) * weight)
        if allowed is not None:
            index, _ = weighted_pairs("allowed", allowed, signals, batch)
            inputs = inputs._replace(allowed=index)
        if signals.listed is not None:
            inputs = with_listed(inputs, signals.listed)
        settings = self._method.settings(
            layout.dtype,
            by_degree=not self._raw,
            degree=self._degree(),
            metric=self.metric if signals.listed is None else "euclidean",
            has_gaps=signals.has_gaps,
            balanced=bool(self.balanced),
        )
        return optimum(inputs, settings), gain

    def _degree(self) -> Tensor | float | None:
        """`torch.compile` takes a tensor as an input, and a number as a part of the program."""
        if torch.compiler.is_compiling():
            return self._degree_tensor
        return self.degree and float(self.degree)

    @property
    def _learns_strength(self) -> bool:
        return getattr(self, "prior_log_odds", None) is not None

    def _strength(self, like: Tensor) -> Tensor | float:
        given = _PRIOR_STRENGTH if self.prior_strength is None else self.prior_strength
        if not self._learns_strength:
            return given
        return (self.prior_log_odds.to(like) + math.log(given / (1 - given))).sigmoid()

    def _iterate(self, signals: Signals) -> Graph:
        """By the paper's iterations."""
        x = signals.x
        layout = signals.layout
        check_fits(len(x), layout.nodes, BYTES_PER_PAIR, x.device, signals=x.shape[2])
        distances = squared_distances if self._raw else distinct_distances
        z = x if self.metric == "precomputed" else distances(signals.double())
        if not self._raw:  # Newton finds the scale, so that every solver is given the same problem
            found, _ = self._solve(signals)
            scale = found.log_scale.exp().to(z.device)
            z = 4 * z * scale[:, None, None]  # with γ = 1, the cost is z/4
        solved = layout
        if self.metric == "cosine":
            solved = layout._replace(mask=x.nan_to_num().any(-1))
        _, fields = iterate(z, solved, self._penalties(x), self._method)
        fields["mask"] = layout.given_mask
        return Graph(**fields)

    def _penalties(self, x: Tensor) -> Penalties:
        alpha, beta, gamma = (float(getattr(self, name) or 1) for name in _PENALTIES)
        if self.log_penalties is None:
            return Penalties(alpha, beta, gamma)
        factors = positive(self.log_penalties.to(x.device, widest(x.device)), _LOG_LIMIT)
        on_alpha, on_beta, on_gamma = factors.unbind()
        return Penalties(alpha * on_alpha, beta * on_beta, gamma * on_gamma)
