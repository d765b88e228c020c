"""Any estimator as a PyTorch Geometric layer or transform."""

import json
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch_geometric.data import Data, Dataset
from torch_geometric.transforms import BaseTransform

from ._core.checks import NodeError, as_tensor, is_sparse
from ._core.edges import with_edges
from ._core.files import MANIFEST, digest
from ._core.options import Configurable, Option, one_of
from ._core.parameters import reset_unless_frozen
from ._estimator.base import ragged_edges
from ._estimator.pairs import Pairs, given_pairs
from ._exact import solve as exact  # noqa: F401 (an exported program needs its operators)

__all__ = ["GraphFolder", "GraphLayer", "LearnGraph"]


class GraphLayer(Configurable):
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

    _declared: ClassVar[dict[str, Option]] = {"rescale": Option(one_of(None, "mean", "max"))}

    def __init__(self, estimator: nn.Module, *, rescale: str | None = None) -> None:
        super().__init__()
        if not isinstance(estimator, nn.Module):
            raise TypeError(f"estimator={estimator!r} is no module; pass one, such as GLOPSS()")
        self.estimator = estimator
        self.rescale = rescale

    def forward(
        self, x: Tensor, batch: Tensor | None = None, *, prior: Pairs = None, allowed: Pairs = None
    ) -> tuple[Tensor, Tensor]:
        """`x` is `[nodes, features]`. `batch` gives each node's graph, in any order.

        Args:
            prior, allowed: An `edge_index` over the rows of `x`, or a `Graph`, as in `GLOPSS`.
        """
        x = x if is_sparse(x) else as_tensor("x", x)
        return self._edges(x, batch, given_pairs(prior, allowed))

    def reset_parameters(self) -> None:
        """Undo the estimator's training. Frozen parameters stay."""
        reset_unless_frozen(self, getattr(self.estimator, "reset_parameters", lambda: None))

    def extra_repr(self) -> str:
        return f"rescale={self.rescale!r}"

    def _edges(
        self, x: Tensor, batch: Tensor | None, known: dict[str, Any]
    ) -> tuple[Tensor, Tensor]:
        if x.ndim != 2:
            raise ValueError(f"x has shape {tuple(x.shape)}; pass [nodes, features], and `batch`")
        if batch is not None and (batch.shape != x.shape[:1] or batch.is_floating_point()):
            raise ValueError(
                f"batch is {batch.dtype} of shape {tuple(batch.shape)}; "
                f"pass a whole number for each of the {x.shape[0]} nodes"
            )
        if batch is None or x.shape[0] == 0:
            index, weight = self.estimator(x, **known).edges()
            return index, self._rescaled(weight, torch.zeros_like(index[0]), 1)

        try:
            index, weight = ragged_edges(self.estimator, x, batch, known)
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
    """Give a `Data` the graph that its node features have.

    That replaces any earlier edges and their attributes. Labels, those for link prediction too,
    stay. It works as `transform` and as `pre_transform`, keeps no gradient, and returns a copy.

    Args:
        estimator, rescale: As in `GraphLayer`.
        key: The attribute that holds the signals, `[nodes, signals]`.
        prior, allowed: The attribute that holds those pairs. True stands for `"edge_index"`.
    """

    prior: str | bool | None = None
    allowed: str | bool | None = None

    def __init__(
        self,
        estimator: nn.Module,
        *,
        rescale: str | None = None,
        key: str = "x",
        prior: str | bool | None = None,
        allowed: str | bool | None = None,
    ) -> None:
        if not all(isinstance(value, str | bool | None) for value in (prior, allowed)):
            raise TypeError("prior and allowed name an attribute of the data; pass 'edge_index'")
        self.layer = GraphLayer(estimator, rescale=rescale)
        self.key = key
        self.prior = prior
        self.allowed = allowed

    def forward(self, data: Data) -> Data:
        for key in (self.key, *self._known().values()):
            if not isinstance(data, Data) or key not in data:
                raise ValueError(f"{data} is no Data with {key!r}; pass the `key` of an attribute")
        known = {name: data[key] for name, key in self._known().items()}
        with torch.no_grad():
            index, weight = self.layer(data[self.key], data.batch, **known)
        for name in self._on_old_edges(data):
            del data[name]
        return with_edges(data, index, weight)

    def __repr__(self) -> str:
        """PyG compares this to notice that a `pre_transform` has changed."""
        more = self._known()
        if self.layer.state_dict():
            more["weights"] = digest(self.layer)
        shown = [str(self.layer.estimator), self.layer.extra_repr(), f"key={self.key!r}"]
        shown += [f"{name}={value!r}" for name, value in more.items()]
        return f"LearnGraph({', '.join(shown)})"

    def _known(self) -> dict[str, str]:
        given = {"prior": self.prior, "allowed": self.allowed}
        return {n: key if isinstance(key, str) else "edge_index" for n, key in given.items() if key}

    def _on_old_edges(self, data: Data) -> list[str]:
        """PyG guesses by length, which mistakes whatever happens to be as long as the edges."""
        ambiguous = data.num_edges in (data.num_nodes, getattr(data, "num_graphs", 1))
        names = {*data.edge_attrs(), "edge_attr", "adj_t"} - {self.key, "y", "batch", "ptr"}
        return [
            name
            for name in names & set(data.keys())
            if "label" not in name
            and "index" not in name
            and (name.startswith(("edge_", "adj")) or not ambiguous)
        ]


class GraphFolder(Dataset):
    """The graphs that `glopss batch` or `learn_all` wrote, as a PyG dataset, sorted by name.

    Each `Data` has `edge_index`, a float32 `edge_weight`, `num_nodes`, its file's `name` and its
    `node_names`. Where the files have them, it has `edge_probability`, `edge_frequency`,
    `edge_sign` and `edge_direction` too.

    Args:
        folder: The output folder.
        transform: Applied to each graph when it is read, say to add features and a label.
        names: The nodes of every graph, in order. Pass them for .csv and .tsv files, which keep
            neither the order of the nodes nor those with no edge.
    """

    def __init__(
        self,
        folder: str | PathLike[str],
        transform: Callable[[Data], Data] | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        super().__init__(None, transform)
        manifest = Path(folder, MANIFEST)
        if not manifest.is_file():
            raise FileNotFoundError(f"{folder} has no {MANIFEST}; pass an output of `glopss batch`")
        files = Path(folder).glob(f"[!.]*.{json.loads(manifest.read_text())['format']}")
        self.files = sorted(files)
        self.names = names

    def len(self) -> int:
        return len(self.files)

    def get(self, idx: int) -> Data:
        from .io._graphs.read import read_graph

        names, index, values = read_graph(self.files[idx], self.names)
        if not index.numel() and self.files[idx].suffix == ".graphml":  # which then has no columns
            others = (read_graph(file).values for file in self.files)
            columns = next((other for other in others if len(other["weight"])), values)
            values = dict.fromkeys(columns, values["weight"])
        on_edges = {f"edge_{name}": value.float() for name, value in values.items()}
        name = self.files[idx].stem
        return Data(edge_index=index, **on_edges, num_nodes=len(names), name=name, node_names=names)
