"""Walking a graph. Our own nodes are marked, so a walk can stop at them or see through them."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

Node: TypeAlias = Any
"""A `grad_fn`. That of an `autograd.Function` is its `ctx`, with whatever was stored on it."""

Edge: TypeAlias = tuple[Node, int]
"""A node, and which of its results is meant. The node is None where no gradient flows."""


def edge_of(tensor: Tensor) -> Edge:
    """The edge at which the gradient of a tensor arrives."""
    with torch.enable_grad():
        return torch.autograd.graph.get_gradient_edge(tensor)[:2]


def is_custom(node: Node) -> bool:
    """Whether the node is that of an `autograd.Function`."""
    return isinstance(node, FunctionCtx)


def is_alias(node: Node) -> bool:
    """Whether the node is that of `substitutes.alias`."""
    return is_custom(node) and hasattr(node, "marks_alias")


def is_guard(node: Node) -> bool:
    """Whether the node is that of `substitutes.guard`."""
    return is_custom(node) and hasattr(node, "marks_guard")


def sources_of(node: Node) -> Sequence[Edge]:
    """The edges along which a gradient may leave a node. None goes from an alias to its guard."""
    return node.next_functions[:1] if is_alias(node) else node.next_functions


def upstream(tensor: Tensor) -> set[Edge]:
    """All the edges that lead to a tensor."""
    seen: set[Edge] = set()
    pending = list(sources_of(tensor.grad_fn)) if tensor.grad_fn else []
    while pending:
        edge = pending.pop()
        node = edge[0]
        if node is not None and edge not in seen:
            seen.add(edge)
            pending += sources_of(node)
    return seen


def nodes_of(*tensors: Tensor) -> Iterator[Node]:
    """The nodes of the tensors' graphs, back to our substitutes.

    One of our nodes that wraps an `inner_graph` is replaced by the nodes of that graph.
    """
    seen: set[Node] = {None}
    pending: list[Node] = [tensor.grad_fn for tensor in tensors]
    while pending:
        node = pending.pop()
        if node in seen:
            continue
        seen.add(node)
        if not is_custom(node):
            yield node
        elif is_guard(node) or is_alias(node):
            continue
        elif hasattr(node, "inner_graph"):
            pending += [value.grad_fn for value in node.inner_graph.values]
        else:
            yield node
        for source, _ in node.next_functions:
            pending.append(source)


def custom_nodes(*tensors: Tensor) -> list[Node]:
    """The nodes of the tensors' graphs whose backward a user wrote."""
    return [node for node in nodes_of(*tensors) if is_custom(node)]
