"""The network, the training loop and the tuning rule that every method of a study shares."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, dropout
from torch_geometric.nn.conv.gcn_conv import gcn_norm

Edges = tuple[Tensor, Tensor]
Graph = Edges | nn.Module  # fixed, or a module that makes the edges and is trained through

_SHARPNESS = (0.7, 1, 1.4, 2, 2.8, 4)  # a denser graph gives flatter scores, which is no fault


class Task(NamedTuple):
    x: Tensor
    y: Tensor
    train: Tensor
    validation: Tensor
    test: Tensor
    learning_rate: float = 0.01
    weight_decay: float = 5e-4


class Fit(NamedTuple):
    validation: float  # the accuracy in percent, less a little for the loss, which breaks ties
    loss: float  # on the validation nodes, at the sharpness that suits them best
    test: float
    hidden: Tensor  # the class probabilities of every node


class _Product(torch.autograd.Function):
    """A fixed sparse matrix times a dense one. Torch would transpose it in every backward pass."""

    @staticmethod
    def forward(ctx: Any, matrices: tuple[Tensor, Tensor], dense: Tensor) -> Tensor:
        ctx.transposed = matrices[1]
        return matrices[0] @ dense

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, ctx.transposed @ grad


def _times(matrix: Tensor) -> Callable[[Tensor], Tensor]:
    with warnings.catch_warnings(action="ignore"):  # that the layout is in beta
        both = matrix.to_sparse_csr(), matrix.t().to_sparse_csr()
    return lambda dense: _Product.apply(both, dense)


def _propagation(edges: Edges, nodes: int) -> Callable[[Tensor], Tensor]:
    """That of `GCNConv`, with self-loops."""
    index, weight = gcn_norm(*edges, nodes)
    if not weight.requires_grad:
        return _times(
            torch.sparse_coo_tensor(
                index, weight, (nodes, nodes), check_invariants=False
            ).coalesce()
        )
    i, j = index
    return lambda h: torch.zeros_like(h).index_add(0, j, h.index_select(0, i) * weight[:, None])


def fit(task: Task, graph: Graph, seed: int, *, epochs: int, hops: int = 1) -> Fit:
    """Train two convolutions, the second over `hops`, and keep the best epoch on validation."""
    torch.manual_seed(seed)
    x, y, train, validation, test, rate, decay = task
    first = nn.Linear(x.shape[1], 32)
    second = nn.Linear(32, int(y.max()) + 1)
    groups: list[dict[str, Any]] = [{"params": [*first.parameters(), *second.parameters()]}]
    if isinstance(graph, nn.Module):
        groups.append({"params": list(graph.parameters()), "lr": 0.05, "weight_decay": 0})
    else:
        fixed = _propagation(graph, len(x))
    optimizer = torch.optim.Adam(groups, rate, weight_decay=decay)
    features = _times(x) if x.count_nonzero() < x.numel() / 10 else x.matmul

    def logits(spread: Callable[[Tensor], Tensor], training: bool) -> Tensor:
        h = dropout((spread(features(first.weight.T)) + first.bias).relu(), 0.5, training)
        h = h @ second.weight.T
        for _ in range(hops):
            h = spread(h)
        return h + second.bias

    fits = []
    for epoch in range(1, epochs + 1):
        spread = _propagation(graph(), len(x)) if isinstance(graph, nn.Module) else fixed
        loss = cross_entropy(logits(spread, True)[train], y[train])
        if epoch % 4 == 0 or epoch == epochs:
            with torch.no_grad():
                scores = logits(spread, False)
            right = 100 * (scores.argmax(1) == y).float()
            rank = right[validation].mean() - cross_entropy(scores[validation], y[validation])
            least = min(cross_entropy(s * scores[validation], y[validation]) for s in _SHARPNESS)
            fits.append(
                Fit(float(rank), float(least), float(right[test].mean()), scores.softmax(1))
            )
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return max(fits, key=lambda fit: fit.validation)


def tuned(
    train: Callable[[Any, int], Fit], settings: Sequence[Any], seeds: int, by_loss: bool = False
) -> Iterator[dict[str, Any]]:
    """Pick the setting on the validation nodes of the first seed, and run every seed with it.

    Among many settings, one has the best accuracy by luck. Picking `by_loss` did 0.7 points better
    on held-out validation nodes of the citation graphs.
    """
    trials = [(train(setting, 0), setting) for setting in settings]
    first, setting = max(trials, key=lambda t: -t[0].loss if by_loss else t[0].validation)
    for seed in range(seeds):
        result = train(setting, seed) if seed else first
        yield dict(seed=seed, setting=setting, accuracy=result.test)
