"""Code that reads its input's values, as operators that torch's tracers and transforms can call."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

_PLAIN = (Tensor, nn.Parameter)
# For an operator that reads values on the host, which a CUDA graph cannot record.
WAITS_FOR_DEVICE = (torch.Tag.cudagraph_unsafe,)


def is_traced(x: Tensor) -> bool:
    """Whether the values of `x` are out of reach, as under `torch.compile` or `torch.func`."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return True
    return type(x) not in _PLAIN or torch._C._is_tracing()


def under_vmap() -> bool:
    """Whether `vmap` is, or may be, following this call."""
    is_transformed = torch._C._are_functorch_transforms_active()
    if not is_transformed or torch.compiler.is_compiling():
        return is_transformed
    stack = torch._C._functorch.get_interpreter_stack() or ()
    return any(level.key() == torch._C._functorch.TransformType.Vmap for level in stack)


def vmap_in_turn(operator: Any) -> None:
    """Give `operator` a rule for `vmap`. Results of unequal length are padded with zeros."""

    def rule(info: Any, dims: tuple[Any, ...], *arguments: Any) -> tuple[Any, Any]:
        results = []
        for index in range(info.batch_size):
            sliced = [
                argument.select(dim, index) if isinstance(dim, int) else argument
                for argument, dim in zip(arguments, dims, strict=True)
            ]
            parts, spec = tree_flatten(operator(*sliced))
            results.append(parts)
        stacked = [_stack(parts) for parts in zip(*results, strict=True)]
        return tree_unflatten(stacked, spec), tree_unflatten([0] * len(stacked), spec)

    operator.register_vmap(rule)


def _stack(parts: tuple[Tensor, ...]) -> Tensor:
    if parts[0].ndim:
        longest = max(part.shape[-1] for part in parts)
        parts = tuple(nn.functional.pad(part, (0, longest - part.shape[-1])) for part in parts)
    return torch.stack(parts)
