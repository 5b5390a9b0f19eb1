"""The nestings that the core's loops carry. A `Buffer` is a leaf, and None has no leaves."""

from collections.abc import Callable
from typing import Any

from rkadjoint.backend import Buffer


def map_leaves(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Rebuild a tree from `function` of each of its leaves and the matching leaves of `others`.

    Where one of the `others` has None in place of a subtree, each of those leaves is None.
    """
    if tree is None:
        return None
    if isinstance(tree, dict):
        return {key: map_leaves(function, item) for key, item in tree.items()}
    if not isinstance(tree, tuple | list) or isinstance(tree, Buffer):
        return function(tree, *others)
    columns = [[None] * len(tree) if other is None else other for other in others]
    items = [map_leaves(function, *parts) for parts in zip(tree, *columns, strict=True)]
    kind: Any = type(tree)
    is_named = hasattr(kind, "_make")
    return kind._make(items) if is_named else kind(items)


def leaves_of(tree: Any) -> list[Any]:
    """List the leaves of a tree, in order."""
    leaves: list[Any] = []
    map_leaves(leaves.append, tree)
    return leaves
