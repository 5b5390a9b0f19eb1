"""Parameters in dataclasses, namespaces and pandas Series, opened like any other container."""

import copy
import dataclasses
from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.conversions import Conversions


class Opened(NamedTuple):
    """A framework's tree, some of whose leaves are records with trees of their own."""

    tree: Any
    records: tuple[tuple[int, Any, tuple[Any, ...], "Opened", int], ...]
    """For each: its position, a blank of it, its keys, the tree of its values, and its leaves."""

    def unflatten(self, leaves: Iterable[Any], build: Callable[..., Any] | None = None) -> Any:
        leaves = list(leaves)
        for position, blank, keys, inner, count in self.records:
            values = inner.unflatten(leaves[position : position + count], build)
            leaves[position : position + count] = [(build or _rebuilt)(blank.record, keys, values)]
        return self.tree.unflatten(leaves)

    def of_derivatives(self, leaves: Iterable[Any]) -> Any:
        """Laid out alike, but with none of the checks that the records make of their values."""
        return self.unflatten(leaves, _filled)


class _Blank:
    """Equal for records of one type."""

    def __init__(self, record: Any) -> None:
        self.record = record

    def __hash__(self) -> int:
        return hash(type(self.record))

    def __eq__(self, other: Any) -> bool:
        return type(self.record) is type(other.record)


def flatten(conversions: Conversions, value: Any) -> tuple[list[Any], Any]:
    outer, tree = conversions.flatten(value)
    leaves, records = [], []
    for position, leaf in enumerate(outer):
        if (items := _items(leaf)) is None:
            leaves.append(leaf)
            continue
        inner, inner_tree = flatten(conversions, [item for _, item in items])
        inner_tree = inner_tree if isinstance(inner_tree, Opened) else Opened(inner_tree, ())
        records.append(
            (position, _Blank(leaf), tuple(key for key, _ in items), inner_tree, len(inner))
        )
        leaves += inner
    return leaves, Opened(tree, tuple(records)) if records else tree


def _is_series(value: Any) -> bool:
    return type(value).__name__ == "Series" and type(value).__module__.startswith("pandas")


def _items(value: Any) -> list[tuple[Any, Any]] | None:
    if type(value) is SimpleNamespace:
        return list(vars(value).items())
    if _is_series(value):
        return list(value.items())
    if not dataclasses.is_dataclass(value) or isinstance(value, type):
        return None
    items = [(x.name, getattr(value, x.name)) for x in dataclasses.fields(value) if x.init]
    if hasattr(value, "__post_init__"):
        twin = dataclasses.replace(value)
        if not all(getattr(twin, k) is x or np.array_equal(getattr(twin, k), x) for k, x in items):
            raise TypeError(
                f"params holds a {type(value).__name__} whose __post_init__ changes its own "
                "fields, so it cannot be made anew from them. Give that result a "
                "field with init=False."
            )
    return items


def _rebuilt(record: Any, keys: tuple[Any, ...], values: list[Any]) -> Any:
    """A dataclass runs its `__post_init__`, so that what it derives follows its fields."""
    if dataclasses.is_dataclass(record):
        return dataclasses.replace(record, **dict(zip(keys, values, strict=True)))  # type: ignore[type-var]
    return _filled(record, keys, values)


def _filled(record: Any, keys: tuple[Any, ...], values: list[Any]) -> Any:
    if _is_series(record):
        plain = all(type(x) in (np.ndarray, np.float64, np.float32) and not x.ndim for x in values)
        entries = np.array(values) if plain else np.fromiter(values, object, len(values))
        return type(record)(entries, index=record.index, name=record.name, dtype=entries.dtype)
    twin = copy.copy(record)
    derived = [x.name for x in getattr(record, "__dataclass_fields__", {}).values() if not x.init]
    for key, value in (*dict.fromkeys(derived).items(), *zip(keys, values, strict=True)):
        object.__setattr__(twin, key, value)
    return twin
