"""The result of every estimator and solver.

The functions below the class are internal: they are all that other modules may know of a graph.
"""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import compress
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ._core.checks import as_tensor, is_sparse
from ._core.edges import EdgeList, with_edges
from ._core.pytree import register_graph
from ._core.sparse import as_scipy, entries_of

if TYPE_CHECKING:
    import networkx
    import pandas
    import scipy.sparse
    from torch_geometric.data import Data

AnyGraph = TypeVar("AnyGraph", bound="Graph")

_ASYMMETRY = 1e-4  # relative; float32 weights from a matrix product are no more symmetric


class Graph:
    """One undirected weighted graph, or a batch of them.

    A batch has a length, and can be indexed and iterated along its first axis. A single graph that
    is taken from it has no padding.

    Args:
        adjacency: `[..., nodes, nodes]`, symmetric and non-negative, with a zero diagonal. It may
            be a sparse matrix of torch or SciPy. A dense one is checked when its edges are listed.
        mask: `[..., nodes]`, False for padding. Padding has no edges.
        converged, iterations, residual: One for each graph. The defaults describe a graph that
            was given and not solved for: True, 0 and 0.

    Attributes:
        names: Of the nodes, if the signals came as a DataFrame or a `Table`. Otherwise None.
        frequency: From `Bootstrap`, the fraction of resamples that have each edge,
            `[..., nodes, nodes]`. Otherwise None.
        sign: +1 or −1 for each pair, if links can be negative. Otherwise None.

    Example:
        >>> graph = Graph(torch.tensor([[0.0, 2.0], [2.0, 0.0]]))
        >>> graph.edge_index.tolist(), graph.edge_weight.tolist()
        ([[0, 1], [1, 0]], [2.0, 2.0])
    """

    # What each graph has beside its edges, and how many leading axes of each run over nodes.
    # A field that is None is absent, and one whose name begins with `_` is never written.
    _fields: ClassVar[dict[str, int]] = {
        "converged": 0,
        "iterations": 0,
        "residual": 0,
        "frequency": 2,
        "sign": 2,
    }
    _columns: tuple[str, ...] = ("sign", "frequency")  # those on pairs that an edge list shows
    _warnings: Mapping[int, Sequence[str]] = MappingProxyType({})  # by the place in the flat batch
    frequency: Tensor | None = None
    sign: Tensor | None = None
    names: list[Any] | None = None

    def __init__(
        self,
        adjacency: Tensor | EdgeList,
        *,
        mask: Tensor | None = None,
        converged: Tensor | None = None,
        iterations: Tensor | None = None,
        residual: Tensor | None = None,
    ) -> None:
        if not isinstance(adjacency, EdgeList):
            adjacency = _as_weights(adjacency)
        self._weights = adjacency
        self.mask = mask
        if residual is None:
            like = adjacency.weight if isinstance(adjacency, EdgeList) else adjacency
            residual = like.new_zeros(self._shape[:-1])
        self.residual = residual
        self.converged = torch.ones_like(residual).bool() if converged is None else converged
        self.iterations = torch.zeros_like(residual).long() if iterations is None else iterations

    def __new__(cls, *arguments: Any, **fields: Any) -> Self:
        if arguments and isinstance(arguments[0], map):  # how `DataParallel` joins its results
            raise TypeError(
                "nn.DataParallel cannot join graphs; use DistributedDataParallel, or return "
                "tensors such as graph.adjacency from your module"
            )
        return super().__new__(cls)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _register(cls)

    @property
    def num_nodes(self) -> int:
        """The number of unmasked nodes in the whole batch, which `edge_index` counts over."""
        if self.mask is None:
            return math.prod(self._shape)
        return int(self.mask.sum())

    @property
    def warnings(self) -> list[str]:
        """The reasons to doubt this result that came with it. Its picture shows them."""
        return [text for texts in self._warnings.values() for text in texts]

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
        if isinstance(self._weights, Tensor):
            nodes = self._shape[-1]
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

    def to_pandas(self, names: Sequence[Any] | None = None) -> pandas.DataFrame:
        """A row for each edge: `source`, `target`, `weight`, then any other values on edges.

        A batch has a first column `graph`, and `names` then holds for each of its graphs.
        """
        import pandas

        if len(self._shape) > 1:
            frames = [graph.to_pandas(names) for graph in self.unbind()]
            if not frames:
                return pandas.DataFrame(columns=["graph", "source", "target", "weight"])
            stacked = pandas.concat(dict(enumerate(frames)), names=["graph"])
            return stacked.reset_index("graph").reset_index(drop=True)
        nodes = pandas.Index(self._node_names(names), tupleize_cols=False)
        (source, target), values = edge_values(self)
        columns = {"source": nodes[source.tolist()], "target": nodes[target.tolist()]}
        for name, value in values.items():
            wide = value.float() if value.dtype == torch.bfloat16 else value
            columns[name] = wide.numpy(force=True)
        return pandas.DataFrame(columns)

    def to_networkx(self, names: Sequence[Any] | None = None) -> networkx.Graph:
        """A `networkx.Graph`, whose edges have the values that `to_pandas` lists.

        Its nodes are called `names`, or else by the graph's own names, or else 0, 1, ...
        """
        import networkx

        names = self._node_names(names)
        index, values = edge_values(self)
        rows = zip(*(value.tolist() for value in values.values()), strict=True)
        graph = networkx.Graph()
        graph.add_nodes_from(names)
        for (i, j), row in zip(index.T.tolist(), rows, strict=True):
            graph.add_edge(names[i], names[j], **dict(zip(values, row, strict=True)))
        return graph

    def to_pyg(self) -> Data:
        """A PyG `Data` with `edge_index` and `edge_weight`, or a `Batch` if this is a batch."""
        from torch_geometric.data import Batch, Data

        index, weight = self.edges()
        if len(self._shape) == 1:
            return Data(edge_index=index, edge_weight=weight, num_nodes=self.num_nodes)
        sizes = self._real_nodes_by_graph().sum(1)
        ptr = torch.cat([sizes.new_zeros(1), sizes.cumsum(0)])
        batch = Batch(num_nodes=self.num_nodes, batch=torch.repeat_interleave(sizes), ptr=ptr)
        batch._num_graphs = len(sizes)
        batch._num_nodes = sizes.tolist()
        return with_edges(batch, index, weight)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The weights, `[num_nodes, num_nodes]`, on the CPU. A batch is one disjoint union."""
        index, weight = self.edges()
        return as_scipy(index, weight, (self.num_nodes, self.num_nodes))

    def to_sparse(self) -> Tensor:
        """As `to_scipy`, in a coalesced COO tensor on its own device. It carries the gradient."""
        index, weight = self.edges()
        size = (self.num_nodes, self.num_nodes)
        return torch.sparse_coo_tensor(
            index, weight, size, is_coalesced=True, check_invariants=False
        )

    def to(self, *arguments: Any, **options: Any) -> Self:
        """A copy on another device or in another floating dtype. It takes what `Tensor.to` does."""
        like = self.residual.new_empty(0).to(*arguments, **options)
        if not like.is_floating_point():
            raise TypeError(f"weights cannot be {like.dtype}; pass a floating dtype")
        changes_dtype = like.dtype != self.residual.dtype

        def moved(part: Tensor) -> Tensor:
            dtype = like.dtype if changes_dtype and part.is_floating_point() else part.dtype
            return part.to(like.device, dtype, options.get("non_blocking", False))

        return self._map(moved)

    def detach(self) -> Self:
        """A graph of the same values that carries no gradient."""
        return self._map(Tensor.detach)

    def unbind(self) -> list[Graph]:
        """The graphs of a batch one by one, without their padding."""
        real = self._real_nodes_by_graph()
        sizes = real.sum(1)
        ends = sizes.cumsum(0)
        index, weight = self._pairs()
        owner = torch.bucketize(index[0], ends, right=True)
        counts = owner.bincount(minlength=len(real)).tolist()
        pairs = (index - (ends - sizes)[owner]).split(counts, 1)
        weights = weight.split(counts)
        flat_fields = self._flat_fields()
        graphs = []
        for graph, size in enumerate(sizes.tolist()):
            fields = {name: value[graph] for name, value in flat_fields.items()}
            if size < self._shape[-1]:
                fields = self._without_padding(fields, real[graph].nonzero().view(-1))
            source, target = pairs[graph]
            edges = EdgeList(source, target, weights[graph], shape=(size,))
            graphs.append(self._part(edges, fields, [graph]))
        return graphs

    def __len__(self) -> int:
        if len(self._shape) == 1:
            raise TypeError("this is one graph, and no batch; see num_nodes and edge_index")
        return self._shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Graph]:
        places = range(len(self))
        if len(self._shape) == 2:
            return iter(self.unbind())
        return map(self.__getitem__, places)

    def __getitem__(self, index: Any) -> Graph:
        len(self)  # which refuses a single graph
        *batch_shape, nodes = self._shape
        count = math.prod(batch_shape)
        chosen = torch.arange(count, device=self.residual.device).view(batch_shape)[index]
        if isinstance(self._weights, Tensor):
            weights: Tensor | EdgeList = self._weights.reshape(count, nodes, nodes)[chosen]
        else:
            weights = self._weights.of_graphs(chosen)
        fields = {name: value[chosen] for name, value in self._flat_fields().items()}
        part = self._part(weights, fields, chosen.flatten().tolist())
        if self.mask is None:
            return part
        part.mask = self._real_nodes_by_graph()[chosen]
        return part if chosen.ndim else part.unbind()[0]

    def __repr__(self) -> str:
        batch = f"batch={list(self._shape[:-1])}, " if len(self._shape) > 1 else ""
        return (
            f"{type(self).__name__}({batch}nodes={self.num_nodes}, "
            f"edges={self.edge_index.shape[1] // 2}, converged={bool(self.converged.all())})"
        )

    @property
    def _shape(self) -> tuple[int, ...]:
        """`[..., nodes]`."""
        weights = self._weights
        if isinstance(weights, EdgeList):
            return weights.shape
        return tuple(weights.shape[:-1])

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """A copy with the function applied to each of its tensors."""
        changed = copy.copy(self)
        for name, value in vars(self).items():
            if name != "names":
                vars(changed)[name] = tree_map_only(Tensor, function, value)
        return changed

    def _pairs(self) -> tuple[Tensor, Tensor]:
        """Each edge once, with the lower node first. A list of edges is symmetric as it is."""
        index, weight = self.edges()
        if isinstance(self._weights, Tensor):
            return _each_once(index, weight)
        once = index[0] < index[1]
        return index[:, once], weight[once]

    def _real_nodes_by_graph(self) -> Tensor:
        """The mask as `[graphs, nodes]`."""
        shape = math.prod(self._shape[:-1]), self._shape[-1]
        if self.mask is None:
            return self.residual.new_ones(shape, dtype=torch.bool)
        return self.mask.reshape(shape)

    def _node_axes(self) -> dict[str, int]:
        fields = self._fields.items()
        return {name: axes for name, axes in fields if getattr(self, name, None) is not None}

    def _flat_fields(self) -> dict[str, Tensor]:
        """With one axis for the whole batch."""
        count = math.prod(self._shape[:-1])
        batch_axes = len(self._shape) - 1
        fields = {name: getattr(self, name) for name in self._node_axes()}
        return {
            name: value.reshape(count, *value.shape[batch_axes:]) for name, value in fields.items()
        }

    def _without_padding(self, fields: dict[str, Tensor], real: Tensor) -> dict[str, Tensor]:
        trimmed = dict(fields)
        for name, node_axes in self._node_axes().items():
            for axis in range(node_axes):
                trimmed[name] = trimmed[name].index_select(axis, real)
        return trimmed

    def _part(
        self, weights: Tensor | EdgeList, fields: dict[str, Tensor], places: list[int]
    ) -> Graph:
        """The graphs at those places of the flat batch, as a graph of their own, with no mask."""
        part = self._blank()
        vars(part).update(fields, _weights=weights, mask=None)
        if self._warnings:
            part._warnings = {new: self._warnings.get(old, ()) for new, old in enumerate(places)}
        return part

    def _blank(self) -> Graph:
        """What a part starts from."""
        return copy.copy(self)

    def _node_names(self, names: Sequence[Any] | None) -> list[Any]:
        if names is None:
            names = range(self.num_nodes) if self.names is None else self.names
        names = list(names)
        if not len(set(names)) == len(names) == self.num_nodes:
            raise ValueError(f"pass {self.num_nodes} distinct names, not {len(set(names))}")
        return names

    def _add_hidden_nodes(self, network: networkx.Graph) -> None:
        """For a subclass whose pictures and GraphML files show more than the observed nodes."""


def _register(kind: Any) -> None:
    register_graph(kind, weights="_weights")
    _, *parameters = inspect.signature(kind.__init__).parameters.values()
    kind.__signature__ = inspect.Signature(parameters)  # which `__new__` would hide


_register(Graph)


def _as_weights(adjacency: Any) -> Tensor | EdgeList:
    """A dense tensor as it is, and a sparse matrix as a list of its edges."""
    if not (isinstance(adjacency, Tensor) or is_sparse(adjacency)):
        adjacency = as_tensor("adjacency", adjacency)
    if adjacency.ndim < 2 or adjacency.shape[-1] != adjacency.shape[-2]:
        raise ValueError(f"adjacency has shape {tuple(adjacency.shape)}; pass [..., nodes, nodes]")
    if not is_sparse(adjacency):
        return adjacency
    source, column, weight, shape = entries_of("adjacency", adjacency)
    index = torch.stack([source, source - source % max(shape[-1], 1) + column])
    is_edge = weight != 0
    index, weight = _each_once(index[:, is_edge], weight[is_edge])
    return EdgeList(index[0], index[1], weight, shape=shape[:-1])


def _each_once(index: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """From a sorted `edge_index` and its weights, each edge with the lower node first."""
    if (index[0] == index[1]).any():
        raise ValueError("the adjacency has loops; set its diagonal to zero")
    mirrored = index[1].argsort(stable=True)
    is_symmetric = torch.equal(index.flip(0)[:, mirrored], index)
    if not (is_symmetric and weight.isclose(weight[mirrored], _ASYMMETRY, equal_nan=True).all()):
        raise ValueError("the adjacency is not symmetric; pass (adjacency + adjacency.mT) / 2")
    once = index[0] < index[1]
    return index[:, once], weight[once]


def fields_of(graph: Graph) -> dict[str, Tensor]:
    """By name, what the graph has beside its edges, such as `residual` and `probability`."""
    return {name: getattr(graph, name) for name in graph._node_axes() if not name.startswith("_")}


def edge_values(graph: Graph, every: bool = False) -> tuple[Tensor, dict[str, Tensor]]:
    """Each edge once, `[2, edges]` with the lower node first, and the columns of an edge list.

    With `every`, the values that a list leaves out come too.
    """
    names = [*graph._columns]
    if every:
        names += [name for name in fields_of(graph) if graph._fields[name] == 2]
    index, weight = graph._pairs()
    nodes = graph._shape[-1]
    i, j = index if graph.mask is None else graph.mask.flatten().nonzero().view(-1)[index]
    values = {"weight": weight}
    for name in names:
        on_pairs = getattr(graph, name)
        if on_pairs is not None:
            values[name] = on_pairs.flatten(0, -2)[i, j % max(nodes, 1)]
    return index, values


def labels_of(graph: Graph, names: Sequence[Any] | None) -> list[str]:
    """The nodes of one graph as distinct texts: `names`, or its own, or its numbers."""
    if len(graph._shape) > 1:
        raise ValueError("this is a batch of graphs; pass each of graph.unbind()")
    return graph._node_names([str(name) for name in graph._node_names(names)])


def network_of(graph: Graph, names: Sequence[Any] | None) -> networkx.Graph:
    """What a picture or a GraphML file shows of one graph, hidden nodes included."""
    network = graph.to_networkx(labels_of(graph, names))
    graph._add_hidden_nodes(network)
    return network


def hidden_ties(graph: Graph, labels: list[str]) -> networkx.Graph:
    """The nodes of one graph, then its hidden nodes, with only the edges of those."""
    import networkx

    network = networkx.empty_graph(labels)
    graph._add_hidden_nodes(network)
    return network


def with_weights(graph: Graph, weights: Tensor) -> Graph:
    """A copy of the graph with other dense weights."""
    changed = copy.copy(graph)
    changed._weights = weights
    return changed


def with_names(graph: Graph, names: Sequence[Any]) -> Graph:
    """A copy of one graph that knows its nodes' names. `names` includes any padding."""
    named = copy.copy(graph)
    named.names = list(names)
    if graph.mask is not None:
        named.names = list(compress(names, graph.mask.tolist()))
    return named


def without_mask(graph: Graph) -> Graph:
    """A copy in which the padding counts as nodes that have no edge."""
    whole = copy.copy(graph)
    whole.mask = None
    return whole


def with_warnings(graph: AnyGraph, by_place: Mapping[int, Sequence[str]]) -> AnyGraph:
    """A copy with further warnings, for the graphs at those places of the flat batch."""
    if not any(by_place.values()):
        return graph
    doubted = copy.copy(graph)
    doubted._warnings = {
        place: list(dict.fromkeys([*graph._warnings.get(place, ()), *by_place.get(place, ())]))
        for place in {*graph._warnings, *by_place}
    }
    return doubted
