"""The nestings that the core's loops carry. A `Buffer` is a leaf, and None is empty."""

from collections.abc import Callable
from typing import Any

from rkadjoint.backend import Buffer


def map_leaves(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Where one of the `others` has None, `function` gets None for each leaf."""
    if tree is None:
        return None
    if isinstance(tree, dict):
        return {key: map_leaves(function, item) for key, item in tree.items()}
    if not isinstance(tree, tuple | list) or isinstance(tree, Buffer):
        return function(tree, *others)
    columns = [[None] * len(tree) if other is None else other for other in others]
    items = [map_leaves(function, *parts) for parts in zip(tree, *columns, strict=True)]
    return getattr(type(tree), "_make", type(tree))(items)


def leaves_of(tree: Any) -> list[Any]:
    leaves: list[Any] = []
    map_leaves(leaves.append, tree)
    return leaves
