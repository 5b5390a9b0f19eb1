"""Parameters in records, which are opened like any other container.

A record is a dataclass, a `SimpleNamespace` or a pandas Series.
"""

import copy
import dataclasses
from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rkadjoint._contract.conversions import Conversions
from rkadjoint._plan.arguments.containers import is_series

_Rebuild: TypeAlias = Callable[[Any, tuple[Any, ...], list[Any]], Any]
"""A function that makes a record like a given one, with other values for its keys."""


class _Example:
    """A record of which only the type counts in a comparison."""

    def __init__(self, record: Any) -> None:
        self.record = record

    def __hash__(self) -> int:
        return hash(type(self.record))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Example) and type(self.record) is type(other.record)


class _OpenedRecord(NamedTuple):
    """A record without its values."""

    position: int
    """Where it stands among the leaves of the tree around it."""
    example: _Example
    keys: tuple[Any, ...]
    values: "TreeWithRecords"
    """The tree of the list of its values."""
    leaf_count: int


class TreeWithRecords(NamedTuple):
    """A framework's tree, some of whose leaves are records with trees of their own."""

    tree: Any
    records: tuple[_OpenedRecord, ...]

    def unflatten(self, leaves: Iterable[Any]) -> Any:
        """The tree with these leaves, in which each dataclass has run its `__post_init__`."""
        return self._build(list(leaves), _initialised)

    def of_derivatives(self, leaves: Iterable[Any]) -> Any:
        """The tree with these leaves, without the checks that records make of their values."""
        return self._build(list(leaves), _filled)

    def _build(self, leaves: list[Any], rebuild: _Rebuild) -> Any:
        for record in self.records:
            own = slice(record.position, record.position + record.leaf_count)
            values = record.values._build(leaves[own], rebuild)
            leaves[own] = [rebuild(record.example.record, record.keys, values)]
        return self.tree.unflatten(leaves)


def flatten(
    conversions: Conversions, value: Any, is_leaf: Callable[[Any], bool] | None = None
) -> tuple[list[Any], Any]:
    """The leaves of `value` and its tree, with every record opened for which `is_leaf` is false."""
    outer_leaves, tree = conversions.flatten(value)
    leaves = []
    records = []
    for position, leaf in enumerate(outer_leaves):
        items = None if is_leaf is not None and is_leaf(leaf) else _items(leaf)
        if items is None:
            leaves.append(leaf)
            continue
        inner_leaves, inner_tree = flatten(conversions, [item for _, item in items], is_leaf)
        if not isinstance(inner_tree, TreeWithRecords):
            inner_tree = TreeWithRecords(inner_tree, ())
        keys = tuple(key for key, _ in items)
        records.append(_OpenedRecord(position, _Example(leaf), keys, inner_tree, len(inner_leaves)))
        leaves += inner_leaves
    return leaves, TreeWithRecords(tree, tuple(records)) if records else tree


def unflatten_unchecked(tree: Any, leaves: Iterable[Any]) -> Any:
    """Fill any tree with leaves that need not be valid parameters, such as their derivatives."""
    if isinstance(tree, TreeWithRecords):
        return tree.of_derivatives(leaves)
    return tree.unflatten(leaves)


def _items(value: Any) -> list[tuple[Any, Any]] | None:
    """The keys and values from which a record can be made anew, or None if it is no record."""
    if type(value) is SimpleNamespace:
        return list(vars(value).items())
    if is_series(value):
        return list(value.items())
    if not dataclasses.is_dataclass(value) or isinstance(value, type):
        return None
    items = [(x.name, getattr(value, x.name)) for x in dataclasses.fields(value) if x.init]
    if hasattr(value, "__post_init__"):
        twin = dataclasses.replace(value)
        if not all(_is_same(getattr(twin, name), item) for name, item in items):
            raise TypeError(
                f"params holds a {type(value).__name__} whose __post_init__ changes its own "
                "fields, so it cannot be made anew from them. Give that result a "
                "field with init=False."
            )
    return items


def _is_same(first: Any, second: Any) -> bool:
    return first is second or np.array_equal(first, second)


def _initialised(example: Any, keys: tuple[Any, ...], values: list[Any]) -> Any:
    """A record with these values. What a dataclass derives in `__post_init__` follows them."""
    if dataclasses.is_dataclass(type(example)):
        return dataclasses.replace(example, **dict(zip(keys, values, strict=True)))
    return _filled(example, keys, values)


def _filled(example: Any, keys: tuple[Any, ...], values: list[Any]) -> Any:
    """A record with these values, and None for what a dataclass would derive from them."""
    if is_series(example):
        return _series_like(example, values)
    twin = copy.copy(example)
    items = dict(zip(keys, values, strict=True))
    if dataclasses.is_dataclass(example):
        derived = [field.name for field in dataclasses.fields(example) if not field.init]
        items = dict.fromkeys(derived) | items
    for key, value in items.items():
        # The record may be frozen.
        object.__setattr__(twin, key, value)
    return twin


def _series_like(example: Any, values: list[Any]) -> Any:
    """A Series of numbers if the values are plain ones, and otherwise of objects."""
    numpy_types = np.ndarray, np.float64, np.float32
    if all(type(value) in numpy_types and value.ndim == 0 for value in values):
        entries = np.array(values)
    else:
        entries = np.fromiter(values, object, len(values))
    return type(example)(entries, index=example.index, name=example.name, dtype=entries.dtype)
