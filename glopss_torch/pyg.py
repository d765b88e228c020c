"""Any estimator as a PyTorch Geometric layer or transform."""

import torch
from torch import Tensor, nn
from torch_geometric.data import Batch, Data
from torch_geometric.transforms import BaseTransform

from ._core.checks import NodeError, as_tensor, check_choice
from ._estimators.base import Estimator, padded_edges

__all__ = ["GraphLayer", "LearnGraph"]


class GraphLayer(nn.Module):
    """Learn `edge_index` and `edge_weight` from node features, where `knn_graph` would stand.

    Args:
        estimator: Such as `GLOPSS(degree=10)`. Its parameters train with the model.
        rescale: Divide each graph's weights by their `"mean"` or their `"max"`. Without it a
            node's weights sum to about 1, no more than the self-loop that a GCN adds.

    Example:
        >>> from glopss_torch import GLOPSS
        >>> x, batch = torch.randn(5, 8), torch.tensor([0, 1, 0, 1, 2])
        >>> GraphLayer(GLOPSS())(x, batch)[0].tolist()
        [[0, 1, 2, 3], [2, 3, 0, 1]]
    """

    def __init__(self, estimator: nn.Module, *, rescale: str | None = None) -> None:
        super().__init__()
        if not isinstance(estimator, nn.Module):
            raise TypeError(f"estimator={estimator!r} is no module; pass one, such as GLOPSS()")
        check_choice("rescale", rescale, (None, "mean", "max"))
        self.estimator, self.rescale = estimator, rescale

    def forward(self, x: Tensor, batch: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`x` is `[nodes, features]`. `batch` gives each node's graph, in any order."""
        return self._edges(x, batch)

    def reset_parameters(self) -> None:
        self.estimator.reset_parameters()  # type: ignore[operator]

    def extra_repr(self) -> str:
        return f"rescale={self.rescale!r}"

    def _edges(self, x: Tensor, batch: Tensor | None) -> tuple[Tensor, Tensor]:
        x = as_tensor("x", x)
        if x.ndim != 2:
            raise ValueError(f"x has shape {tuple(x.shape)}; pass [nodes, features], and `batch`")
        if batch is not None and (batch.shape != x.shape[:1] or batch.is_floating_point()):
            raise ValueError(
                f"batch is {batch.dtype} of shape {tuple(batch.shape)}; "
                f"pass a whole number for each of the {len(x)} nodes"
            )
        if batch is None or x.shape[0] == 0:
            index, weight = self.estimator(x).edges()
            return index, self._rescaled(weight, torch.zeros_like(index[0]), 1)

        try:
            if isinstance(self.estimator, Estimator):
                index, weight = self.estimator._edges(x, batch)
            else:
                index, weight = padded_edges(self.estimator, x, batch)
        except NodeError as error:
            raise NodeError(error.problem, error.nodes, [int(batch[error.nodes[0]])]) from None
        if self.rescale is None:
            return index, weight
        owner = torch.searchsorted(batch.sort().values, batch.contiguous())  # a number below len(x)
        return index, self._rescaled(weight, owner[index[0]], x.shape[0])

    def _rescaled(self, weight: Tensor, owner: Tensor, graphs: int) -> Tensor:
        if self.rescale is None:
            return weight
        wide = weight.to(torch.promote_types(weight.dtype, torch.float32))
        reduce = "mean" if self.rescale == "mean" else "amax"
        level = wide.new_zeros(graphs).scatter_reduce(0, owner, wide, reduce, include_self=False)
        return (wide / level[owner]).to(weight.dtype)


class LearnGraph(BaseTransform):
    """Give a `Data` the graph that its node features have. It replaces any earlier edges.

    It works as `transform` and as `pre_transform`, keeps no gradient, and returns a copy.

    Args:
        estimator, rescale: As in `GraphLayer`.
        key: The attribute that holds the signals, `[nodes, signals]`.
    """

    def __init__(self, estimator: nn.Module, *, rescale: str | None = None, key: str = "x") -> None:
        self.layer, self.key = GraphLayer(estimator, rescale=rescale), key

    def forward(self, data: Data) -> Data:
        if not isinstance(data, Data) or self.key not in data:
            raise ValueError(f"{data} is no Data with {self.key!r}; pass the `key` of the signals")
        if isinstance(data, Batch):
            return Batch.from_data_list([self(part) for part in data.to_data_list()])
        # PyG guesses by length, which cannot tell edges from nodes if they are equally many.
        ambiguous = data.num_edges == data.num_nodes
        for stale in {*data.edge_attrs(), "edge_attr", "adj_t"} - {self.key}:
            if stale in data and (stale.startswith(("edge_", "adj")) or not ambiguous):
                del data[stale]
        with torch.no_grad():
            data.edge_index, data.edge_weight = self.layer(data[self.key], data.batch)
        return data

    def __repr__(self) -> str:
        """PyG compares this to notice that a `pre_transform` has changed."""
        return f"LearnGraph({self.layer.estimator}, {self.layer.extra_repr()}, key={self.key!r})"
