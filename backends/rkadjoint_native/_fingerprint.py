"""A hash of a program's key that means the same in every process.

A key in memory may hold anything that can be compared. A fingerprint takes only plain data, graphs,
and our own records, whose behaviour follows from their fields and from our source. Anything else,
such as a controller of the user's, may behave differently in the next process under the same name.
"""

import dataclasses
from collections.abc import Iterator
from enum import Enum
from functools import cached_property
from hashlib import sha256

import numpy as np

from rkadjoint.backend import Adapter, Weights
from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._llvm.disk import source_digest

_PLAIN = (type(None), bool, int, float, str, bytes, range)
"""The types whose `repr` says all about a value."""

_OUR_PACKAGES = ("rkadjoint", *(f"rkadjoint_{x}" for x in ("native", "autograd", "jax", "torch")))


class _Unknown(Exception):
    """Part of a key is neither plain data nor one of our own records."""


def fingerprint(key: object) -> str | None:
    """Hash a key, or return None if it holds something that cannot be told by its content."""
    try:
        return _hash(key)
    except (_Unknown, RecursionError):
        return None


def _hash(value: object) -> str:
    return sha256("\n".join(_words(value)).encode()).hexdigest()


def _words(value: object) -> Iterator[str]:
    """Spell a value out, in such a way that no other has the same spelling."""
    kind = type(value)
    if kind in _PLAIN:
        yield repr(value)
    elif kind is tuple or kind is list:
        yield from _sequence(kind.__name__, value)  # type: ignore[arg-type]
    elif kind is frozenset:
        yield from _sequence("frozenset", sorted(map(_hash, value)))  # type: ignore[call-overload]
    elif isinstance(value, slice):
        yield from _sequence("slice", (value.start, value.stop, value.step))
    elif isinstance(value, Graph):
        yield _of_graph(value)
    elif isinstance(value, np.dtype) and value.kind in "biuf":
        yield f"dtype {value.str}"
    elif isinstance(value, type) and issubclass(value, np.number | np.bool):
        yield f"numpy.{value.__name__}"
    elif kind is np.ndarray or isinstance(value, np.generic):
        array = np.asarray(value)
        yield from _sequence("array", (array.dtype, array.shape, array.tobytes()))
    else:
        yield from _record(value)


def _sequence(label: str, items: tuple[object, ...] | list[object]) -> Iterator[str]:
    yield f"{label} of {len(items)}"
    if set(map(type, items)) == {int}:
        # A graph has long lists of ids.
        yield "\n".join(map(repr, items))
        return
    for item in items:
        yield from _words(item)


def _record(value: object) -> Iterator[str]:
    """Spell out one of our own classes, or an instance of one."""
    kind = value if isinstance(value, type) else type(value)
    package = kind.__module__.partition(".")[0]
    source = source_digest(package) if package in _OUR_PACKAGES else None
    if source is None:
        raise _Unknown(kind)
    label = f"{kind.__module__}.{kind.__qualname__} in {source}"
    if value is kind:
        yield f"class {label}"
    elif isinstance(value, Adapter):
        # A program runs under the tracing adapter, whichever framework's arrays it gets.
        yield label
    elif isinstance(value, Weights):
        # Its other attributes are caches.
        yield from _sequence(label, [value.matrix])
    elif isinstance(value, Enum):
        yield f"{label}: {value.name}"
    elif isinstance(value, tuple):
        yield from _sequence(label, value)
    else:
        yield from _sequence(label, [(name, getattr(value, name)) for name in _state_of(value)])


def _state_of(value: object) -> list[str]:
    """Name the attributes that make an instance what it is."""
    kind = type(value)
    if dataclasses.is_dataclass(value) and kind.__eq__ is not object.__eq__:
        return [field.name for field in dataclasses.fields(value) if field.compare]
    # A base class or slots might hold more than can be seen here.
    if kind.__bases__ != (object,) or hasattr(kind, "__slots__"):
        raise _Unknown(kind)
    derived = {name for name, member in vars(kind).items() if isinstance(member, cached_property)}
    return sorted(vars(value).keys() - derived)


def _of_graph(graph: Graph) -> str:
    if "fingerprint" not in graph.derived:
        graph.derived["fingerprint"] = _hash(
            (graph.blocks, graph.inputs, graph.outputs, graph.traps)
        )
    return f"graph {graph.derived['fingerprint']}"
