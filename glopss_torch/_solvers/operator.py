"""An exact solver as a torch operator, with its rules for tracing, autograd and `vmap`.

Exported programs name these operators and their arguments, so neither may change.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from .._core.autograd import NO_SECOND_DERIVATIVE, first_order, wants_gradient
from .._core.operators import is_traced, vmap_in_turn
from .._core.precision import widest
from .gradient import backward
from .problem import Edges, Inputs, Settings

Solver = Callable[[Inputs, Settings], Edges]

_INPUTS = (
    "Tensor x, Tensor? mask, Tensor? batch, Tensor? log_factor, "
    "Tensor? prior, Tensor? prior_factor, Tensor? allowed"
)
_SETTINGS = (
    "str solver, bool single, float tol, int max_iter, bool by_degree, float? degree, "
    "str metric, bool has_gaps, bool differentiable"
)
_EDGES = ", ".join(f"Tensor {name}" for name in Edges._fields)
_NUM_INPUTS, _NUM_EDGES = len(Inputs._fields), len(Edges._fields)


def operator(solve: Solver) -> Solver:
    """Make `solve` differentiable and traceable. A plain call skips torch's dispatcher."""

    def flat(*arguments: Any) -> tuple[Tensor, ...]:
        return tuple(solve(Inputs(*arguments[:_NUM_INPUTS]), Settings(*arguments[_NUM_INPUTS:])))

    def unshared(*arguments: Any) -> tuple[Tensor, ...]:
        return tuple(part.clone(memory_format=torch.contiguous_format) for part in flat(*arguments))

    schema = f"({_INPUTS}, {_SETTINGS}) -> ({', '.join(['Tensor'] * _NUM_EDGES)})"
    traced = torch.library.custom_op("glopss::optimum", unshared, mutates_args=(), schema=schema)
    traced.register_fake(_fake_optimum)
    traced.register_autograd(_backward, setup_context=_save)
    vmap_in_turn(traced)

    class Optimum(torch.autograd.Function):
        """The same rules, in the form that `torch.func` needs."""

        generate_vmap_rule = True
        setup_context, backward = staticmethod(_save), staticmethod(_backward)

        @staticmethod
        def forward(*arguments: Any) -> tuple[Tensor, ...]:
            return (traced if is_traced(arguments[0]) else flat)(*arguments)

    @wraps(solve)
    def optimum(inputs: Inputs, settings: Settings) -> Edges:
        followed = inputs.x, inputs.log_factor, inputs.prior_factor
        if not (is_traced(inputs.x) or any(map(wants_gradient, followed))):
            return solve(inputs, settings)
        arguments = *inputs, *settings[:-1], True
        recorded = torch.compiler.is_compiling() or torch.jit.is_tracing()
        return Edges(*(torch.ops.glopss.optimum if recorded else Optimum.apply)(*arguments))

    return optimum


def _fake_optimum(x: Tensor, mask: Any, batch: Any, *rest: Any) -> tuple[Tensor, ...]:
    unknown = torch.library.get_ctx().new_dynamic_size
    pairs, edges, nearest, rows = unknown(), unknown(), unknown(), x.flatten(0, -2).shape[0]
    graphs = x.new_empty(*x.shape[:-2], 1).numel() if batch is None else unknown()

    def real(*shape: Any) -> Tensor:
        return x.new_empty(shape, dtype=widest(x.device))

    def whole(*shape: Any) -> Tensor:
        return x.new_empty(shape, dtype=torch.long)

    return (
        *(real(pairs), real(graphs), whole(2, pairs), whole(2, edges), whole(edges), whole(rows)),
        *(real(graphs), whole(graphs), real(pairs), whole(2, nearest), real(nearest)),
    )


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.mark_non_differentiable(*output[2:])
    ctx.save_for_backward(*inputs[:_NUM_INPUTS], *output)
    ctx.settings = inputs[_NUM_INPUTS:]


def _backward(ctx: Any, grad: Tensor, grad_log_scale: Tensor, *unused: Any) -> tuple[Any, ...]:
    saved = ctx.saved_tensors
    inputs, arguments = Inputs(*saved[:_NUM_INPUTS]), (grad, grad_log_scale, *saved, *ctx.settings)
    grad_x, grad_scale, grad_factor = first_order(_gradients, saved[_NUM_INPUTS], *arguments)
    if inputs.log_factor is not None and inputs.log_factor.shape[0] == 1:
        grad_scale = grad_scale.sum(0, keepdim=True)
    grads = Inputs(
        grad_x,
        log_factor=None if inputs.log_factor is None else grad_scale,
        prior_factor=None if inputs.prior_factor is None else grad_factor,
    )
    return *grads, *[None] * len(ctx.settings)


def _gradients(*arguments: Any) -> tuple[Tensor, ...]:
    return (_traced_gradients if is_traced(arguments[0]) else _flat_gradients)(*arguments)


def _flat_gradients(grad: Tensor, grad_log_scale: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    inputs, found, settings = (
        rest[:_NUM_INPUTS],
        rest[_NUM_INPUTS:][:_NUM_EDGES],
        rest[-len(Settings._fields) :],
    )
    return backward(grad, grad_log_scale, Inputs(*inputs), Edges(*found), Settings(*settings))


def _fake_gradients(grad: Tensor, grad_log_scale: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    x, *_, factor, _ = rest[:_NUM_INPUTS]
    factors = grad.new_empty(0 if factor is None else factor.shape[0])
    return x.new_empty(x.shape), grad.new_empty(grad_log_scale.shape), factors


def _refuse(*unused: Any) -> None:
    raise RuntimeError(NO_SECOND_DERIVATIVE)


_traced_gradients = torch.library.custom_op(
    "glopss::optimum_backward",
    _flat_gradients,
    mutates_args=(),
    schema=f"(Tensor grad, Tensor grad_log_scale, {_INPUTS}, {_EDGES}, {_SETTINGS}) "
    "-> (Tensor, Tensor, Tensor)",
)
_traced_gradients.register_fake(_fake_gradients)
_traced_gradients.register_autograd(_refuse)
vmap_in_turn(_traced_gradients)
