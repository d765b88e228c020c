"""The result of every estimator and solver."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree

if TYPE_CHECKING:
    import networkx
    from torch_geometric.data import Data

_MAX_DENSE_NODES = 20_000


class EdgeList(NamedTuple):
    """Sparse weights, each pair once. Node i of graph b is numbered b·nodes + i."""

    source: Tensor
    target: Tensor
    weight: Tensor
    shape: tuple[int, ...]  # [..., nodes]
    directed: tuple[Tensor, Tensor] | None = None  # `both_directions`, if the solver has it

    def both_directions(self) -> tuple[Tensor, Tensor]:
        index, place = self.directed or both_directions(
            self.source, self.target, math.prod(self.shape)
        )
        return index.clone(), self.weight.index_select(0, place)

    def dense(self) -> Tensor:
        if (nodes := self.shape[-1]) > _MAX_DENSE_NODES:
            raise MemoryError(
                f"the adjacency of {nodes:,} nodes is too large, as the limit is "
                f"{_MAX_DENSE_NODES:,}; use edge_index and edge_weight"
            )
        entries = self.source * nodes + self.target % max(nodes, 1)
        upper = self.weight.new_zeros(*self.shape, nodes)
        upper = upper.flatten().scatter_add(0, entries, self.weight).view_as(upper)
        return upper + upper.mT


def both_directions(source: Tensor, target: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """A sorted `edge_index`, and for each of its edges the place of its pair."""
    index = torch.stack([torch.cat([source, target]), torch.cat([target, source])])
    order = (index[0] * nodes + index[1]).argsort()
    return index[:, order], torch.arange(len(source), device=order.device).repeat(2)[order]


class Graph:
    """One undirected weighted graph, or a batch of them.

    Args:
        adjacency: `[..., nodes, nodes]`, symmetric and non-negative, with a zero diagonal.
        mask: `[..., nodes]`, False for padding. Padding has no edges.
        converged, iterations, residual: One for each graph. The defaults describe a graph that
            was given and not solved for: True, 0 and 0.

    Attributes:
        frequency: From `Bootstrap`, the fraction of resamples that have each edge,
            `[..., nodes, nodes]`. Otherwise None.

    Example:
        >>> graph = Graph(torch.tensor([[0.0, 2.0], [2.0, 0.0]]))
        >>> graph.edge_index.tolist(), graph.edge_weight.tolist()
        ([[0, 1], [1, 0]], [2.0, 2.0])
    """

    # What each graph has beside its edges, and how many leading axes of each run over nodes.
    _fields: ClassVar[dict[str, int]] = {"converged": 0, "iterations": 0, "residual": 0}
    _columns: ClassVar[tuple[str, ...]] = ()  # those on pairs that an edge list shows
    frequency: Tensor | None = None

    def __init__(
        self,
        adjacency: Tensor | EdgeList,
        *,
        mask: Tensor | None = None,
        converged: Tensor | None = None,
        iterations: Tensor | None = None,
        residual: Tensor | None = None,
    ) -> None:
        self._weights, self.mask = adjacency, mask
        like = adjacency.weight if isinstance(adjacency, EdgeList) else adjacency
        self.residual = like.new_zeros(self._shape[:-1]) if residual is None else residual
        self.converged = torch.ones_like(self.residual).bool() if converged is None else converged
        self.iterations = (
            torch.zeros_like(self.residual).long() if iterations is None else iterations
        )

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _register_as_pytree(cls)

    @property
    def _shape(self) -> tuple[int, ...]:
        """`[..., nodes]`."""
        weights = self._weights
        return weights.shape if isinstance(weights, EdgeList) else tuple(weights.shape[:-1])

    @property
    def num_nodes(self) -> int:
        """The number of unmasked nodes in the whole batch, which `edge_index` counts over."""
        return math.prod(self._shape) if self.mask is None else int(self.mask.sum())

    @property
    def adjacency(self) -> Tensor:
        """The dense weights, `[..., nodes, nodes]`. A sparse result builds them on each request."""
        if isinstance(self._weights, Tensor):
            return self._weights
        return self._weights.dense()

    @property
    def edge_index(self) -> Tensor:
        """`[2, edges]`, both directions, sorted. A batch is one disjoint union."""
        return self.edges()[0]

    @property
    def edge_weight(self) -> Tensor:
        """`[edges]`, in the order of `edge_index`. It carries the gradient."""
        return self.edges()[1]

    def edges(self) -> tuple[Tensor, Tensor]:
        """`edge_index` and `edge_weight` in one pass."""
        nodes = self._shape[-1]
        if isinstance(self._weights, Tensor):
            rows = self._weights.reshape(math.prod(self._shape), nodes)
            source, column = rows.nonzero(as_tuple=True)
            index = torch.stack([source, source - source % max(nodes, 1) + column])
            weight = rows[source, column]
        else:
            index, weight = self._weights.both_directions()
        if self.mask is not None:
            index = (self.mask.flatten().cumsum(0) - 1)[index]
        return index, weight

    def laplacian(self) -> Tensor:
        """The dense combinatorial Laplacian, `[..., nodes, nodes]`."""
        adjacency = self.adjacency
        return torch.diag_embed(adjacency.sum(-1)) - adjacency

    def to_networkx(self, names: Sequence[Any] | None = None) -> networkx.Graph:
        """A `networkx.Graph` with a `weight` on each edge, its nodes called `names` or 0, 1, ..."""
        import networkx

        names = self._names(names)
        index, weight = self.edges()
        graph = networkx.Graph()
        graph.add_nodes_from(names)
        edges = zip(*index.tolist(), weight.tolist(), strict=True)
        graph.add_weighted_edges_from((names[i], names[j], w) for i, j, w in edges if i < j)
        return graph

    def to_pyg(self) -> Data:
        """A PyG `Data` with `edge_index` and `edge_weight`, or a `Batch` if this is a batch."""
        from torch_geometric.data import Batch, Data

        index, weight = self.edges()
        if len(self._shape) == 1:
            return Data(edge_index=index, edge_weight=weight, num_nodes=self.num_nodes)
        real = index.new_ones(self._shape, dtype=torch.bool) if self.mask is None else self.mask
        sizes = real.sum(-1).flatten()
        ptr = torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])
        batch = Batch(num_nodes=self.num_nodes, batch=torch.repeat_interleave(sizes), ptr=ptr)
        batch._num_graphs, batch._num_nodes = len(sizes), sizes.tolist()
        return with_edges(batch, index, weight)

    def unbind(self) -> list[Graph]:
        """The graphs of a batch one by one, without their padding."""
        count, (index, weight) = math.prod(self._shape[:-1]), self.edges()
        real = index.new_ones(self._shape, dtype=torch.bool) if self.mask is None else self.mask
        real = real.reshape(count, self._shape[-1])
        sizes, once = real.sum(1), index[0] < index[1]
        index, weight, ends = index[:, once], weight[once], sizes.cumsum(0)
        lengths = torch.bucketize(index[0], ends, right=True).bincount(minlength=count).tolist()
        parts = zip(index.split(lengths, 1), weight.split(lengths), sizes.tolist(), strict=False)
        graphs = []
        for graph, (pairs, weights, size) in enumerate(parts):
            source, target = pairs - (ends[graph] - size)
            fields = {}
            for name, node_axes in self._all_fields().items():
                value = getattr(self, name)
                value = value.reshape(count, *value.shape[len(self._shape) - 1 :])[graph]
                for axis in range(node_axes):
                    value = value.index_select(axis, real[graph].nonzero().view(-1))
                fields[name] = value
            frequency = fields.pop("frequency", None)
            graphs.append(self._member(EdgeList(source, target, weights, (size,)), **fields))
            if frequency is not None:
                graphs[-1].frequency = frequency
        return graphs

    def _all_fields(self) -> dict[str, int]:
        return self._fields | ({} if self.frequency is None else {"frequency": 2})

    def _edge_values(self) -> tuple[Tensor, dict[str, Tensor]]:
        """`edge_index` of one graph, and by name what a list of its edges shows."""
        index, weight = self.edges()
        names = self._columns + ("frequency",) * (self.frequency is not None)
        i, j = index if self.mask is None else self.mask.nonzero()[:, -1][index]
        return index, {"weight": weight} | {name: getattr(self, name)[i, j] for name in names}

    def _names(self, names: Sequence[Any] | None) -> list[Any]:
        names = list(range(self.num_nodes) if names is None else names)
        if not len(set(names)) == len(names) == self.num_nodes:
            raise ValueError(f"pass {self.num_nodes} distinct names, not {len(set(names))}")
        return names

    def _network(self, names: Sequence[str] | None) -> networkx.Graph:
        """What a picture or a GraphML file shows of one graph."""
        network = self.to_networkx(labels := self._labels(names))
        index, values = self._edge_values()
        for name in values.keys() - {"weight"}:
            for i, j, value in zip(*index.tolist(), values[name].tolist(), strict=True):
                network.edges[labels[i], labels[j]][name] = value
        return network

    def _labels(self, names: Sequence[str] | None) -> list[str]:
        if len(self._shape) > 1:
            raise ValueError("this is a batch of graphs; pass each of graph.unbind()")
        return self._names([str(name) for name in self._names(names)])

    def _member(self, edges: EdgeList, **fields: Tensor) -> Graph:
        return type(self)(edges, **fields)

    def __repr__(self) -> str:
        batch = f"batch={list(self._shape[:-1])}, " if len(self._shape) > 1 else ""
        return (
            f"{type(self).__name__}({batch}nodes={self.num_nodes}, "
            f"edges={self.edge_index.shape[1] // 2}, converged={bool(self.converged.all())})"
        )


def with_edges(data: Data, index: Tensor, weight: Tensor) -> Data:
    """Give a `Data` these sorted edges. A `Batch` also learns where each graph's edges are."""
    data.edge_index, data.edge_weight = index, weight
    if hasattr(data, "num_graphs") and "ptr" in data:
        cuts = torch.searchsorted(index[0].contiguous(), data.ptr).cpu()
        for name, new in {
            "_slice_dict": {"edge_index": cuts, "edge_weight": cuts},
            "_inc_dict": {"edge_index": data.ptr[:-1].cpu(), "edge_weight": 0 * cuts[:-1]},
        }.items():
            kept = {key: value for key, value in getattr(data, name, {}).items() if key in data}
            setattr(data, name, kept | new)
    return data


def _register_as_pytree(kind: type[Graph]) -> None:
    """So that DDP, `vmap` and `torch.export` find the tensors in a graph."""

    def flatten(graph: Graph) -> tuple[list[Any], tuple[tuple[str, ...], ...]]:
        parts = {name: value for name, value in vars(graph).items() if name != "_shape"}
        if isinstance(edges := parts["_weights"], EdgeList):  # its shape goes as an empty tensor
            shape = (
                edges.weight.new_empty(*edges.shape, 0) if torch.is_tensor(edges.weight) else None
            )
            parts["_weights"] = [*edges[:3], shape, *(edges.directed or ())]
        present = tuple(name for name, value in parts.items() if value is not None)
        return [parts[name] for name in present], (present, tuple(parts))

    def unflatten(values: Any, names: tuple[tuple[str, ...], ...]) -> Graph:
        graph = kind.__new__(kind)
        vars(graph).update(dict.fromkeys(names[1]), **dict(zip(names[0], values, strict=True)))
        if isinstance(parts := vars(graph)["_weights"], list):
            source, target, weight, empty, *directed = parts
            shape = tuple(getattr(empty, "shape", ()))[:-1]
            graph._weights = EdgeList(source, target, weight, shape, tuple(directed) or None)
        return graph

    def with_keys(graph: Graph) -> tuple[list[Any], Any]:
        values, names = flatten(graph)
        return list(zip(map(_pytree.GetAttrKey, names[0]), values, strict=True)), names

    _pytree.register_pytree_node(
        kind,
        flatten,
        unflatten,
        serialized_type_name=f"{kind.__module__}.{kind.__qualname__}",
        to_dumpable_context=list,
        from_dumpable_context=lambda names: tuple(map(tuple, names)),
        flatten_with_keys_fn=with_keys,
    )


_register_as_pytree(Graph)
