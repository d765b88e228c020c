"""Run the kernel, and trust nothing that it returns until torch has checked it."""

import os
import warnings
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.extras import import_extra
from ..constants import FLOAT32_TOL, PLAIN_STEPS
from ..degree import target_degree
from ..problem import Optimum, RaggedBatch, Settings
from ..tensor.dense import may_use_float32, padded_groups, solve_dense
from ..tensor.group import AtScale, PaddedGraphs, as_lists, first_scale, fits_float32, make_group
from ..tensor.iteration import NewtonResult

MAX_NODES = 128  # that one block holds
_LEAST_BLOCK = 16
_ROUNDING = 1e-5  # by which a weight may miss its formula, relative to λ_i + λ_j
_SAME_SCALE = 1e-3  # relative, between the kernel's and the tensor solver's on the known problem


class _Output(NamedTuple):
    """Values on graphs are `[graphs, 1, 1]`."""

    weights: Tensor  # [graphs, nodes, nodes]
    dual: Tensor  # [graphs, nodes, 1]
    scale: Tensor
    steps: Tensor
    degree: Tensor
    is_sound: Tensor


def solve_by_kernel(batch: RaggedBatch, graphs: Sequence[int]) -> Iterator[Optimum]:
    """The kernel's solutions, and those of `"newton"` for every graph that it does not solve."""
    _check_device(batch.x.device)
    obstacle = _obstacle(batch)
    sizes = dict(zip(graphs, batch.sizes(graphs), strict=True))
    small = [graph for graph in graphs if not obstacle and sizes[graph] <= MAX_NODES]
    left = sorted(set(graphs) - set(small))
    if left:
        say_handed_on(obstacle or f"graphs of over {MAX_NODES} nodes")
    for members in padded_groups(batch, small):
        block = block_size(max(sizes[graph] for graph in members))
        if _works(batch.x.device, block):
            optimum, members = _solve(batch, members)
            yield optimum
        left += members
    yield from solve_dense(batch, sorted(left))


def _obstacle(batch: RaggedBatch) -> str | None:
    """What the batch has that the kernel does not take, whatever the size of its graphs."""
    settings = batch.settings
    obstacles = {
        "balanced graphs": settings.balanced,
        "allowed pairs": batch.allowed is not None,
        "gaps": settings.has_gaps,
        "float64": not settings.single,
        f"a tol under {FLOAT32_TOL:g}": not may_use_float32(settings),
    }
    return next((name for name, is_there in obstacles.items() if is_there), None)


def say_handed_on(obstacle: str) -> None:
    """Python shows a warning from one line once for each text, so a loop gives one notice."""
    warnings.warn(
        f"the Triton kernel does not take {obstacle}, so tensor operations solve these graphs; "
        "pass solver='auto' to go there without this notice",
        stacklevel=1,
    )


def block_size(nodes: int) -> int:
    """The power of two that holds them."""
    return max(_LEAST_BLOCK, 1 << (nodes - 1).bit_length())


def compile_options(block: int) -> dict[str, Any]:
    """Without fused multiply-adds, which the interpreter that tests the kernel does not have."""
    return {"num_warps": max(1, block // 16), "enable_fp_fusion": False}


def _check_device(device: torch.device) -> None:
    import_extra("triton", extra="triton", purpose="for solver='triton'")
    is_interpreted = device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
    if device.type != "cuda" and not is_interpreted:
        raise ValueError(
            f"solver='triton' runs on CUDA, not on {device}; use 'auto', or to try it on a CPU, "
            "set TRITON_INTERPRET=1 before Triton is imported"
        )


def _solve(batch: RaggedBatch, graphs: list[int]) -> tuple[Optimum, list[int]]:
    """The optimum of the graphs that pass the check, and a list of the others."""
    settings = batch.settings
    group = make_group(batch, graphs, single=True)
    target = target_degree(settings.degree, group.others.double()) if settings.by_degree else None
    output = _launch(group, target, settings)
    residual, is_consistent = _checked(group, output)
    is_trusted = output.is_sound & is_consistent & (residual <= settings.tol)
    outcome = NewtonResult(
        weights=output.weights,
        dual=output.dual,
        residual=residual.view(-1),
        iterations=output.steps.view(-1).long(),
    )
    needs_slopes = settings.by_degree and settings.differentiable
    solution = AtScale(
        outcome=outcome,
        scale=output.scale,
        is_trusted=is_trusted & group.fits_float32 & fits_float32(output.scale),
        degree=output.degree,
        target=None if target is None else target.float(),
        first_scale=first_scale(group, settings) if needs_slopes else None,
    )
    return as_lists(batch, group, solution)


def _launch(group: PaddedGraphs, target: Tensor | None, settings: Settings) -> _Output:
    from . import kernel

    graphs, width, _ = group.z.shape
    goals = group.z.new_ones(graphs, kernel.NUM_GOALS.value, dtype=torch.float64)
    goals[:, kernel.TARGET.value] = 0 if target is None else target.view(-1)
    if group.factor is not None:
        goals[:, kernel.FACTOR.value] = group.factor.view(-1)
    weights = group.z.new_empty(graphs, width, width)
    dual = group.z.new_empty(graphs, width, 1)
    results = group.z.new_empty(graphs, kernel.NUM_RESULTS.value, 1, 1)
    block = block_size(width)
    # The interpreter computes in NumPy, which would warn of the infinities that mark absent pairs.
    with torch.cuda.device_of(group.z), np.errstate(all="ignore"):
        kernel.solve_graphs[(graphs,)](
            distances=group.z.contiguous(),
            goals=goals,
            weights=weights,
            duals=dual,
            results=results,
            width=width,
            tol=settings.tol / 2,  # leaves room for torch to sum in another order
            max_iter=min(settings.max_iter, 2 * PLAIN_STEPS),
            SIZE=block,
            **compile_options(block),
        )
    return _Output(
        weights=weights,
        dual=dual,
        scale=results[:, kernel.SCALE.value].contiguous(),
        steps=results[:, kernel.STEPS.value].contiguous(),
        degree=results[:, kernel.DEGREE.value].contiguous(),
        is_sound=results[:, kernel.IS_SOUND.value] == 1,
    )


def _checked(group: PaddedGraphs, output: _Output) -> tuple[Tensor, Tensor]:
    """Optimality: max |λ · degree − 1|, and whether w = [λ_i + λ_j − cost]₊ / 2."""
    errors = (output.dual * output.weights.sum(-1, keepdim=True) - 1).abs()
    residual = errors.where(group.partners > 0, 0.0).amax(1, keepdim=True)
    total = output.dual + output.dual.mT
    implied = (total - output.scale * group.z).relu() / 2
    agrees = ((output.weights - implied).abs() <= _ROUNDING * total) & (output.weights >= 0)
    return residual, agrees.flatten(1).all(1).view_as(residual)


@cache
def _works(device: torch.device, block: int) -> bool:
    """On first use, solve a known problem. Each size of block is a program of its own."""
    try:
        fault = _fault_on_known_problem(device, block)
    except Exception as error:  # a compiler or a driver can raise nearly anything
        fault = f"{type(error).__name__}: {error}"
    if fault:
        warnings.warn(
            f"the Triton kernel failed its test on {device} ({fault}), so solver='newton' runs in "
            "its place; please report this, with the output of `make test-gpu`",
            stacklevel=2,
        )
    return not fault


def _fault_on_known_problem(device: torch.device, block: int) -> str | None:
    """The tensor solver must find the same scale, and with it the same edges."""
    nodes = block - 1
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(nodes, 8, generator=generator, dtype=torch.float32, device="cpu").to(device)
    settings = Settings("triton", single=True, tol=1e-5, max_iter=50, by_degree=True, degree=4.0)
    batch = RaggedBatch(x=x, starts=[0, nodes], settings=settings)
    found, left = _solve(batch, [0])
    if left:
        return "it did not reach the optimum"
    expected = sum(float(part.on_graphs.log_scale) for part in solve_dense(batch, [0]))
    if not abs(float(found.on_graphs.log_scale) - expected) < _SAME_SCALE:
        return "it chose another scale"
    return None
