"""Nested tuples, lists and dicts, for frameworks that have no trees of their own."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple


class Tree(NamedTuple):
    """A nesting without its leaves. The method names are those of JAX's `PyTreeDef`."""

    kind: Any  # the container's type, or None for a leaf
    keys: tuple[Any, ...] | None = None
    children: tuple["Tree", ...] = ()

    def unflatten(self, leaves: Iterable[Any]) -> Any:
        return self._build(iter(leaves))

    def _build(self, leaves: Iterator[Any]) -> Any:
        if self.kind is None:
            return next(leaves)
        if self.kind is type(None):
            return None
        items = [next(leaves) if c.kind is None else c._build(leaves) for c in self.children]
        if self.keys is not None:
            return self.kind(zip(self.keys, items, strict=True))
        return self.kind(*items) if hasattr(self.kind, "_fields") else self.kind(items)

    def flatten_up_to(self, value: Any) -> list[Any]:
        """What `value` holds where this tree has its leaves."""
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
    """`unwrap` turns a framework's own containers into plain ones."""
    leaves: list[Any] = []
    return leaves, _collect(value, leaves, unwrap)


def _is_rebuilt_by_items(value: dict[Any, Any]) -> bool:
    """A dict of a class with rules of its own, or with further state, is left as it is."""
    if type(value) is dict or hasattr(value, "default_factory"):
        return True
    try:
        twin = type(value)(zip(value, value.values(), strict=True))
    except Exception:
        return False
    same = twin.keys() == value.keys() and all(twin[key] is value[key] for key in value)
    return same and getattr(twin, "__dict__", {}).keys() == getattr(value, "__dict__", {}).keys()


def _collect(value: Any, leaves: list[Any], unwrap: Callable[[Any], Any]) -> Tree:
    value = unwrap(value)
    kind = type(value)
    if value is None:
        return Tree(kind)
    if isinstance(value, dict) and not _is_rebuilt_by_items(value):
        leaves.append(value)
        return LEAF
    if isinstance(value, dict):
        # A defaultdict cannot be built from its items alone.
        kind = dict if hasattr(value, "default_factory") else kind
        return Tree(
            kind, tuple(value), tuple(_collect(item, leaves, unwrap) for item in value.values())
        )
    if isinstance(value, tuple | list):
        return Tree(kind, None, tuple([_collect(item, leaves, unwrap) for item in value]))
    leaves.append(value)
    return LEAF
