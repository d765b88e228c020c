"""From signals to edges: ours, the nearest-neighbour graph, and two solvers of the same problem."""

from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch_geometric.utils import to_undirected

from glopss_torch import GLOPSS
from glopss_torch.pyg import GraphLayer

from ..baselines.log_degree import compiled_fdpg, fdpg, pdgl, steps_to
from ..harness import Report, Rows, race, timed

_FEATURES = 16
_DEGREE = 6
_PEER_GRAPHS = 8  # of a batch; the peers take graphs in turn, so their time is scaled up
_PEER_ERROR = 1e-4


def nearest_neighbours(x: Tensor, degree: int = _DEGREE) -> Tensor:
    nodes = x.shape[-2]
    total = x.shape[:-1].numel()
    nearest = torch.cdist(x, x).topk(degree + 1, largest=False).indices[..., 1:]
    if x.ndim == 3:
        nearest = nearest + torch.arange(0, total, nodes, device=x.device)[:, None, None]
    own = torch.arange(total, device=x.device).repeat_interleave(degree)
    return to_undirected(torch.stack([own, nearest.flatten()]), num_nodes=total)


def run(quick: bool, device: str = "cpu") -> Rows:
    estimator = GLOPSS(_DEGREE)
    seconds = 0.01 if quick else 2.0
    measure = partial(_measure, seconds=seconds)
    draw = partial(torch.randn, device=device)
    single_sizes = [20] if quick else (20, 50, 200, 1000)
    for nodes in single_sizes:
        x = draw(nodes, _FEATURES)
        calls = partial(_edges, estimator, x), partial(nearest_neighbours, x)
        yield measure(f"one graph of {nodes:,} nodes", *calls, [x])
    batches = [(4, 20)] if quick else ((1024, 20), (256, 50), (32, 200))
    for graphs, nodes in batches:
        x = draw(graphs, nodes, _FEATURES)
        calls = partial(_edges, estimator, x), partial(nearest_neighbours, x)
        yield measure(f"{graphs:,} graphs of {nodes} nodes", *calls, list(x))

    x = draw(4 if quick else 256, 50, _FEATURES)
    leaf = x.clone().requires_grad_()
    yield measure(
        f"{len(x)} graphs of 50 nodes, ours with its backward pass",
        lambda: _edges(estimator, leaf)[1].square().sum().backward(),
        partial(nearest_neighbours, x),
        list(x),
    )
    sizes = torch.randint(10, 121, (4 if quick else 64,))
    batch = torch.repeat_interleave(sizes).to(device)
    parts = (ragged := draw(len(batch), _FEATURES)).split(sizes.tolist())
    yield measure(
        f"`GraphLayer` on {len(sizes)} graphs of 10 to 120 nodes",
        partial(GraphLayer(estimator), ragged, batch),
        lambda: [nearest_neighbours(part) for part in parts],
        list(parts),
    )


def report(results: pd.DataFrame) -> Report:
    return {"layer": results.set_index("work")}


def _edges(estimator: GLOPSS, x: Tensor) -> tuple[Tensor, Tensor]:
    return estimator(x).edges()


def _measure(
    work: str,
    ours: Callable[[], Any],
    theirs: Callable[[], Any],
    graphs: list[Tensor],
    seconds: float,
) -> dict[str, Any]:
    def finished(call: Callable[[], Any]) -> None:
        call()
        if graphs[0].is_cuda:
            torch.cuda.synchronize()

    ours()  # which compiles the kernel
    (own, _), (near, _) = race(partial(finished, ours), partial(finished, theirs), seconds=seconds)
    turns = []
    for threads in (2, 1) * 5:  # in runs, since a change of the count starts threads that spin
        torch.set_num_threads(threads)
        turns.append(timed(partial(finished, ours), seconds / 5)[0])
    one = median(turns[1::2])
    two = median(turns[::2])
    some = [x.cpu() for x in graphs[:_PEER_GRAPHS]]
    scaled = sum(len(x) ** 2 for x in graphs) / sum(len(x) ** 2 for x in some)
    (first, _), (second, _) = race(*_peers(some), seconds=seconds / 4)
    return {
        "work": work,
        "ours, ms": 1000 * own,
        "nearest neighbours, ms": 1000 * near,
        "ours ÷ nearest neighbours": round(own / near, 2),
        "FDPG in Numba, ms": 1000 * first * scaled,
        "graph-structure-learning, ms": 1000 * second * scaled,
        "our gain from two threads": round(one / two, 2),
    }


def _peers(graphs: list[Tensor]) -> list[Callable[[], Any]]:
    """They are told our scale, and FDPG how many steps it needs. Neither is charged for that."""
    known = []
    for x in graphs:
        w = GLOPSS(_DEGREE)(x.double()).adjacency
        z = torch.cdist(x, x).double().square()
        scale = float((len(x) - w.square().sum()) / ((z * w).sum() / 2))  # from optimality
        known.append((x, scale, steps_to(fdpg(scale * z.numpy()), w.numpy(), _PEER_ERROR, 20_000)))

    def solve_all(solver: Callable[..., Any]) -> None:
        for x, scale, steps in known:
            w = torch.from_numpy(solver(torch.cdist(x, x).square_().mul_(scale).numpy(), steps))
            w[(w > 1e-5).nonzero(as_tuple=True)]

    solve_all(compiled_fdpg)
    return [
        partial(solve_all, compiled_fdpg),
        partial(solve_all, lambda cost, _: pdgl(cost.astype(float))),
    ]
