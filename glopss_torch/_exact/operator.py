"""An exact solver as a torch operator, with its rules for tracing, autograd and `vmap`.

Exported programs name these operators and their arguments, so neither may change.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from .._core.autograd import NO_SECOND_DERIVATIVE, first_order, wants_gradient
from .._core.operators import WAITS_FOR_DEVICE, is_traced, vmap_in_turn
from .._core.precision import widest
from .gradient import Gradients, Upstream, backward
from .problem import Edges, Inputs, Settings

Solver = Callable[[Inputs, Settings], Edges]

# The arguments of the operators, which take each field of these records in turn.
_TYPES = {
    Upstream: {"weight": "Tensor grad", "log_scale": "Tensor grad_log_scale"},
    Inputs: {name: f"Tensor? {name}" for name in Inputs._fields} | {"x": "Tensor x"},
    Edges: {name: f"Tensor {name}" for name in Edges._fields},
    Settings: {
        "solver": "str solver",
        "single": "bool single",
        "tol": "float tol",
        "max_iter": "int max_iter",
        "by_degree": "bool by_degree",
        "degree": "Tensor? degree",  # since `torch.compile` would compile again for each number
        "metric": "str metric",
        "has_gaps": "bool has_gaps",
        "differentiable": "bool differentiable",
        "balanced": "bool balanced",
    },
}


def _schema(*kinds: Any, results: int) -> str:
    arguments = [_TYPES[kind][name] for kind in kinds for name in kind._fields]
    return f"({', '.join(arguments)}) -> ({', '.join(['Tensor'] * results)})"


def _records(values: Sequence[Any], *kinds: Any) -> list[Any]:
    """An operator's arguments are a flat list. Make them records of those kinds again, in turn."""
    remaining = iter(values)
    return [kind._make(islice(remaining, len(kind._fields))) for kind in kinds]


def degree_as_tensor(degree: Any) -> Tensor | None:
    """The form in which the operator takes it."""
    if degree is None or isinstance(degree, Tensor):
        return degree
    return torch.tensor(float(degree), dtype=torch.float64, device="cpu")


def operator(solve: Solver) -> Solver:
    """Make `solve` differentiable and traceable. A plain call skips torch's dispatcher."""

    def flat(*arguments: Any) -> tuple[Tensor, ...]:
        inputs, settings = _records(arguments, Inputs, Settings)
        if isinstance(settings.degree, Tensor):
            settings = settings._replace(degree=float(settings.degree))
        return tuple(solve(inputs, settings))

    def unshared(*arguments: Any) -> tuple[Tensor, ...]:
        return tuple(part.clone(memory_format=torch.contiguous_format) for part in flat(*arguments))

    traced = torch.library.custom_op(
        "glopss::exact_graph",
        unshared,
        mutates_args=(),
        schema=_schema(Inputs, Settings, results=len(Edges._fields)),
        tags=WAITS_FOR_DEVICE,
    )
    traced.register_fake(_fake_optimum)
    traced.register_autograd(_backward, setup_context=_save)
    vmap_in_turn(traced)

    class ExactSolve(torch.autograd.Function):
        """The same rules, in the form that `torch.func` needs."""

        generate_vmap_rule = True
        setup_context = staticmethod(_save)
        backward = staticmethod(_backward)

        @staticmethod
        def forward(*arguments: Any) -> tuple[Tensor, ...]:
            if is_traced(arguments[0]):
                return traced(*arguments)
            return flat(*arguments)

    @wraps(solve)
    def optimum(inputs: Inputs, settings: Settings) -> Edges:
        followed = inputs.x, inputs.log_factor, inputs.prior_factor, inputs.distances
        if is_traced(inputs.x):
            settings = settings._replace(degree=degree_as_tensor(settings.degree))  # type: ignore[arg-type]
        elif not any(map(wants_gradient, followed)):
            return solve(inputs, settings)
        is_recorded = torch.compiler.is_compiling() or torch.jit.is_tracing()
        call = torch.ops.glopss.exact_graph if is_recorded else ExactSolve.apply
        return Edges(*call(*inputs, *settings._replace(differentiable=True)))

    return optimum


def _fake_optimum(*arguments: Any) -> tuple[Tensor, ...]:
    inputs, settings = _records(arguments, Inputs, Settings)
    x = inputs.x
    unknown = torch.library.get_ctx().new_dynamic_size
    pairs = unknown()
    edges = unknown()
    nearest = unknown()
    graphs = x.new_empty(*x.shape[:-2], 1).numel() if inputs.batch is None else unknown()

    def real(*shape: Any) -> Tensor:
        return x.new_empty(shape, dtype=widest(x.device))

    def whole(*shape: Any) -> Tensor:
        return x.new_empty(shape, dtype=torch.long)

    fake = Edges(
        weight=real(pairs),
        log_scale=real(graphs),
        pairs=whole(2, pairs),
        edge_index=whole(2, edges),
        place=whole(edges),
        owner=whole(x.flatten(0, -2).shape[0]),
        residual=real(graphs),
        iterations=whole(graphs),
        cost=real(pairs),
        nearest=whole(2, nearest),
        slope=real(nearest),
        alpha=real(x.flatten(0, -2).shape[0] if settings.balanced else 0),
    )
    return tuple(fake)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    given, settings = _records(inputs, Inputs, Settings)
    ctx.settings = settings._replace(degree=None)  # which the gradient does not need
    found = Edges._make(output)._asdict()
    ctx.mark_non_differentiable(*(found[name] for name in found if name not in Upstream._fields))
    ctx.save_for_backward(*given, *output)


def _backward(ctx: Any, *grad_outputs: Any) -> tuple[Any, ...]:
    in_edges = Edges._make(grad_outputs)
    upstream = Upstream(weight=in_edges.weight, log_scale=in_edges.log_scale)
    inputs, found = _records(ctx.saved_tensors, Inputs, Edges)
    arguments = (*upstream, *inputs, *found, *ctx.settings)
    gradients = Gradients._make(first_order(_gradients, found.weight, *arguments))
    in_log_factor = gradients.log_scale
    if inputs.log_factor is not None and inputs.log_factor.shape[0] == 1:  # one for all graphs
        in_log_factor = in_log_factor.sum(0, keepdim=True)
    in_inputs = Inputs(
        x=gradients.x,
        log_factor=None if inputs.log_factor is None else in_log_factor,
        prior_factor=None if inputs.prior_factor is None else gradients.prior_factor,
        distances=None if inputs.distances is None else gradients.distances,
    )
    in_settings = (None,) * len(ctx.settings)
    return in_inputs + in_settings


def _gradients(*arguments: Any) -> tuple[Tensor, ...]:
    if is_traced(arguments[0]):
        return _traced_gradients(*arguments)
    return _flat_gradients(*arguments)


def _flat_gradients(*arguments: Any) -> tuple[Tensor, ...]:
    upstream, inputs, found, settings = _records(arguments, Upstream, Inputs, Edges, Settings)
    return tuple(backward(upstream, inputs, found, settings))


def _fake_gradients(*arguments: Any) -> tuple[Tensor, ...]:
    upstream, inputs = _records(arguments, Upstream, Inputs)
    prior_pairs = 0 if inputs.prior_factor is None else inputs.prior_factor.shape[0]
    listed_pairs = 0 if inputs.distances is None else inputs.distances.shape[0]
    fake = Gradients(
        x=inputs.x.new_empty(inputs.x.shape),
        log_scale=upstream.weight.new_empty(upstream.log_scale.shape),
        prior_factor=upstream.weight.new_empty(prior_pairs),
        distances=upstream.weight.new_empty(listed_pairs),
    )
    return tuple(fake)


def _refuse(*unused: Any) -> None:
    raise RuntimeError(NO_SECOND_DERIVATIVE)


_traced_gradients = torch.library.custom_op(
    "glopss::exact_graph_backward",
    _flat_gradients,
    mutates_args=(),
    schema=_schema(Upstream, Inputs, Edges, Settings, results=len(Gradients._fields)),
    tags=WAITS_FOR_DEVICE,
)
_traced_gradients.register_fake(_fake_gradients)
_traced_gradients.register_autograd(_refuse)
vmap_in_turn(_traced_gradients)


_FIRST_INPUTS = 7
_FIRST_RESULTS = 11


def _first_optimum(*arguments: Any) -> tuple[Tensor, ...]:
    """`glopss::optimum`, which earlier exported programs call. It has fewer fields than today's."""
    inputs = Inputs(*arguments[:_FIRST_INPUTS])
    settings = Settings(*arguments[_FIRST_INPUTS:])
    options = settings._asdict() | {"degree": degree_as_tensor(settings.degree)}
    return torch.ops.glopss.exact_graph(*inputs, *options.values())[:_FIRST_RESULTS]


_LIBRARY = torch.library.Library("glopss", "FRAGMENT")
_LIBRARY.define(
    "optimum(Tensor x, Tensor? mask, Tensor? batch, Tensor? log_factor, Tensor? prior, "
    "Tensor? prior_factor, Tensor? allowed, str solver, bool single, float tol, int max_iter, "
    "bool by_degree, float? degree, str metric, bool has_gaps, bool differentiable) "
    f"-> ({', '.join(['Tensor'] * _FIRST_RESULTS)})"
)
_LIBRARY.impl("optimum", _first_optimum, "CompositeImplicitAutograd")
