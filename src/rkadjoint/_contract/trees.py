"""Nested tuples, lists and dicts, for frameworks that have no trees of their own."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple


class Tree(NamedTuple):
    """A nesting without its leaves. The method names are those of JAX's `PyTreeDef`.

    Attributes:
        kind: The container's type, or None for a leaf.
        keys: The keys of a dict, or None for any other container.
        children: The nesting of each item.
    """

    kind: Any
    keys: tuple[Any, ...] | None = None
    children: tuple["Tree", ...] = ()

    def unflatten(self, leaves: Iterable[Any]) -> Any:
        """Build this nesting around `leaves`."""
        return self._build(iter(leaves))

    def _build(self, leaves: Iterator[Any]) -> Any:
        if self.kind is None:
            return next(leaves)
        if self.kind is type(None):
            return None
        items = [child._build(leaves) for child in self.children]
        if self.keys is not None:
            return self.kind(zip(self.keys, items, strict=True))
        is_named_tuple = hasattr(self.kind, "_fields")
        return self.kind(*items) if is_named_tuple else self.kind(items)

    def flatten_up_to(self, value: Any) -> list[Any]:
        """List what `value` holds where this tree has its leaves."""
        if self.kind is None:
            return [value]
        if self.kind is type(None):
            return []
        if self.keys is not None and isinstance(value, dict) and set(value) == set(self.keys):
            value = [value[key] for key in self.keys]
        elif self.keys is not None or not isinstance(value, tuple | list):
            raise ValueError(f"expected a {self.kind.__name__}, not a {type(value).__name__}")
        pairs = zip(self.children, value, strict=True)
        return [leaf for child, item in pairs for leaf in child.flatten_up_to(item)]


LEAF = Tree(None)


def flatten(value: Any, unwrap: Callable[[Any], Any]) -> tuple[list[Any], Tree]:
    """Split `value` into leaves and a nesting. `unwrap` opens a framework's own containers."""
    leaves: list[Any] = []
    tree = _collect(value, leaves, unwrap)
    return leaves, tree


def _is_rebuilt_by_items(value: dict[Any, Any]) -> bool:
    """Whether its items alone make the dict again. A subclass may have its own rules or state."""
    if type(value) is dict or hasattr(value, "default_factory"):
        return True
    try:
        twin = type(value)(zip(value, value.values(), strict=True))
    except Exception:
        return False
    same = twin.keys() == value.keys() and all(twin[key] is value[key] for key in value)
    return same and getattr(twin, "__dict__", {}).keys() == getattr(value, "__dict__", {}).keys()


def _collect(value: Any, leaves: list[Any], unwrap: Callable[[Any], Any]) -> Tree:
    """Append the leaves of `value` to `leaves`, and return its nesting."""
    value = unwrap(value)
    kind = type(value)
    if value is None:
        return Tree(kind)
    if isinstance(value, dict) and _is_rebuilt_by_items(value):
        # A defaultdict cannot be built from its items alone.
        kind = dict if hasattr(value, "default_factory") else kind
        children = [_collect(item, leaves, unwrap) for item in value.values()]
        return Tree(kind, tuple(value), tuple(children))
    if isinstance(value, tuple | list):
        children = [_collect(item, leaves, unwrap) for item in value]
        return Tree(kind, None, tuple(children))
    leaves.append(value)
    return LEAF
