"""The problems of the paper's convergence figure and runtime table."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from glopss_torch import ADMMOptions, ADMMState, solve
from glopss_torch._admm.run import ADMMPlan, admm
from glopss_torch.synthetic import FAMILIES, smooth_signals

from .. import data
from ..harness import draw, generator
from ..methods import distances


def problems(count: int, quick: bool, real: tuple[str, ...]) -> Iterator[tuple[str, Tensor]]:
    """A name, and `count` distance matrices at mean degree 6."""
    shapes = [(12, 50)] if quick else [(20, 100), (50, 400)]
    for nodes, signals in shapes:
        for family in FAMILIES[:3]:
            x = draw("problems", count, family, nodes, num_signals=signals).x
            yield f"{family}, {nodes}", distances(x)
    if quick:
        return
    for name in real:
        if folder := data.find(f"graphs/{name}"):
            weights = data.known_graph(folder)
            rng = generator(name)
            signals = 1000 if name == "cintestinalis" else 100
            drawn = [
                smooth_signals(weights, signals, seed=rng)[rng.permutation(len(weights))[5:]]
                for _ in range(count)
            ]
            yield f"{name}, {len(weights) - 5}", distances(torch.stack(drawn))


def errors(z: Tensor, limit: int, *, grouped: bool = False, **options: Any) -> Tensor:
    """‖w − w*‖ after each of `limit` of the paper's iterations, `[limit, graphs]`.

    From a zero start both regularizers have the same iterates, so this runs the cheaper one.
    """
    exact = solve(z, tol=1e-12).adjacency
    ones = z.new_ones(len(z))
    found = [exact.norm(dim=(1, 2))]

    def watch(running: Tensor, state: ADMMState) -> None:
        found.append(found[-1].index_copy(0, running, (state.w - exact[running]).norm(dim=(1, 2))))

    plan = ADMMPlan(
        regularizer="column_sparse",
        grouped=grouped,
        options=ADMMOptions(**options),
        tol=1e-8,
        max_iter=limit,
    )
    admm(z, None, (ones, ones, ones), plan, watch)
    return torch.stack(found[1:] + found[-1:] * (limit + 1 - len(found))) / 2**0.5


def iterations_to(history: Tensor, goal: float) -> Tensor:
    """The first iteration at which each graph's error is below `goal`; infinite if none is."""
    reached, first = (history < goal).max(0)
    return torch.where(reached, first + 1.0, torch.inf)
