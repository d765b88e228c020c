"""Our graph and its rivals, from the same points. All are undirected, with a mean weight of 1."""

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize
from torch_geometric.utils import to_undirected

from glopss_torch import GLOPSS
from glopss_torch.pyg import GraphLayer

from .gcn import Edges


def ours(points: Tensor, degree: float, prior: Tensor | None = None, strength: float = 0) -> Edges:
    estimator = GLOPSS(degree, metric="cosine", prior_strength=strength)
    return GraphLayer(estimator, rescale="mean")(points, prior=prior)


def balanced(points: Tensor, degree: float) -> Edges:
    return GraphLayer(GLOPSS(degree, balanced=True, metric="cosine"), rescale="mean")(points)


def unweighted(index: Tensor) -> Edges:
    return index, torch.ones(index.shape[1])


def pruned(points: Tensor, index: Tensor, kept: float) -> Edges:
    """That fraction of the given edges whose ends are most alike."""
    unit = normalize(points)
    likeness = (unit[index[0]] * unit[index[1]]).sum(1)
    return unweighted(index[:, likeness > likeness.quantile(1 - kept)])


def nearest(points: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """The cosines of each node's k nearest, falling, and those nodes."""
    unit = normalize(points)
    return (unit @ unit.T).fill_diagonal_(-2).topk(min(k, len(unit) - 1))


def tapering(points: Tensor, k: int) -> Edges:
    """Nearest neighbours whose weights fall to zero with the distance, as ours do."""
    likeness, neighbours = nearest(points, k + 1)
    weights = likeness[:, :-1] - likeness[:, -1:]
    return _symmetric(neighbours[:, :-1], weights / weights.sum(1, keepdim=True).clamp_min(1e-9))


def union(first: Edges, index: Tensor, weight: float) -> Edges:
    weights = torch.cat([first[1], torch.full((index.shape[1],), weight)])
    both, weights = to_undirected(torch.cat([first[0], index], 1), weights)
    return both, weights / weights.mean()


def _symmetric(neighbours: Tensor, weights: Tensor) -> Edges:
    own = torch.arange(len(neighbours)).repeat_interleave(neighbours.shape[1])
    index, weights = to_undirected(torch.stack([own, neighbours.flatten()]), weights.flatten())
    return index, weights / weights.mean()


class Gains(nn.Module):
    """A gain on each feature, which learns through our layer behind it."""

    def __init__(self, points: Tensor, degree: float, is_balanced: bool = False) -> None:
        super().__init__()
        self.points = points
        self.log_gains = nn.Parameter(torch.zeros(points.shape[1]))
        estimator = GLOPSS(degree, balanced=is_balanced, metric="cosine")
        self.layer = GraphLayer(estimator, rescale="mean")

    def forward(self) -> Edges:
        return self.layer(self.points * self.log_gains.exp())


class SoftNeighbours(nn.Module):
    """Such gains in front of a softmax over each node's k nearest. Its sharpness learns too."""

    def __init__(self, points: Tensor, k: int, sharpness: float) -> None:
        super().__init__()
        self.points = points
        self.log_gains = nn.Parameter(torch.zeros(points.shape[1]))
        self.k = k
        self.log_sharpness = nn.Parameter(torch.tensor(sharpness).log())

    def forward(self) -> Edges:
        likeness, neighbours = nearest(self.points * self.log_gains.exp(), self.k)
        return _symmetric(neighbours, (likeness * self.log_sharpness.exp()).softmax(1))
