"""Register a class of graphs as a pytree, so that DDP, `vmap` and export see its tensors."""

from typing import Any

import torch
from torch.utils import _pytree

from .._moved import released_name
from .edges import EdgeList

Context = tuple[tuple[str, ...], tuple[str, ...]]  # the attributes that are not None, and all


def register_graph(kind: type, weights: str) -> None:
    """`weights` names the attribute that holds a matrix or an `EdgeList`."""

    def flatten(graph: Any) -> tuple[list[Any], Context]:
        parts = {name: value for name, value in vars(graph).items() if name != "_shape"}
        if isinstance(parts[weights], EdgeList):
            parts[weights] = _as_tensors(parts[weights])
        present = tuple(name for name, value in parts.items() if value is not None)
        return [parts[name] for name in present], (present, tuple(parts))

    def unflatten(values: Any, context: Context) -> Any:
        present, names = context
        parts = dict.fromkeys(names) | dict(zip(present, values, strict=True))
        if isinstance(parts[weights], list):
            parts[weights] = _as_edge_list(parts[weights])
        graph: Any = object.__new__(kind)
        vars(graph).update(parts)
        return graph

    def flatten_with_keys(graph: Any) -> tuple[list[Any], Any]:
        values, context = flatten(graph)
        present, _ = context
        return list(zip(map(_pytree.GetAttrKey, present), values, strict=True)), context

    _pytree.register_pytree_node(
        kind,
        flatten,
        unflatten,
        serialized_type_name=released_name(kind),
        to_dumpable_context=list,
        from_dumpable_context=lambda context: tuple(map(tuple, context)),
        flatten_with_keys_fn=flatten_with_keys,
    )


def _as_tensors(edges: EdgeList) -> list[Any]:
    """Its shape travels as an empty tensor, which `vmap` can extend."""
    empty = edges.weight.new_empty(*edges.shape, 0) if torch.is_tensor(edges.weight) else None
    return [edges.source, edges.target, edges.weight, empty, *(edges.directed or ())]


def _as_edge_list(parts: Any) -> EdgeList:
    source, target, weight, empty, *directed = parts
    shape = tuple(getattr(empty, "shape", ()))[:-1]
    return EdgeList(source, target, weight, shape, directed=tuple(directed) or None)
