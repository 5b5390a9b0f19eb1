"""The adapters that are installed. They are found by entry points, and loaded when needed."""

import sys
from collections.abc import Iterable
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from importlib.util import find_spec
from typing import Any

import numpy as np
from array_api_compat import array_namespace, is_array_api_obj

from rkadjoint._contract.adapter import Adapter
from rkadjoint._typing import Namespace

GROUP = "rkadjoint.backends"
NUMPY_BACKEND = "autograd"
NEUTRAL = (np.ndarray, np.generic, float, int, complex)
"""The types that every backend accepts and converts."""

_owners: dict[type, Adapter | None] = {}


@cache
def _entry_points() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group=GROUP)}


def backend_names() -> list[str]:
    """The names of all registered adapters, whether or not their frameworks are installed."""
    return sorted(_entry_points())


@cache
def load(name: str) -> Adapter:
    """The one instance of the adapter that is registered as `name`."""
    if name not in _entry_points():
        raise ValueError(
            f"backend is {name!r}, which is unknown. "
            f"Give an Adapter or one of {', '.join(backend_names())}."
        )
    try:
        return _entry_points()[name].load()()
    except ImportError as error:
        remedy = f"rkadjoint[{name}]" if name in ("jax", "torch") else "its framework"
        raise ValueError(
            f"backend is {name!r}, which is not installed ({error}). Install {remedy}."
        ) from error


def owner(value: Any) -> Adapter | None:
    """The adapter whose framework made `value`, or None if no one framework did."""
    kind = type(value)
    if kind not in _owners:
        _owners[kind] = None if isinstance(value, NEUTRAL) else _search(value)
    return _owners[kind]


def _claims(adapter: Adapter, value: Any) -> bool:
    return adapter.owns(value) or adapter.conversions.is_container(value)


def _search(value: Any) -> Adapter | None:
    """Ask each adapter whether its framework made `value`."""
    for name in _entry_points():
        # A framework that is not imported cannot have made the value.
        if name not in sys.modules and name.isidentifier() and find_spec(name) is not None:
            continue
        try:
            adapter = load(name)
        except ValueError:
            continue
        if _claims(adapter, value):
            return adapter
    return None


def choose(backend: object, arguments: Iterable[tuple[str, Any]]) -> Adapter:
    """The adapter that `backend` names, or else the one that owns the named values."""
    if backend is not None and not isinstance(backend, str | Adapter):
        raise TypeError(f"backend is {backend!r}. Give a name such as 'jax', or an Adapter.")
    chosen = load(backend) if isinstance(backend, str) else backend
    reason = "backend is"
    for name, value in arguments:
        if isinstance(value, NEUTRAL) or (chosen is not None and _claims(chosen, value)):
            continue
        found = owner(value)
        if found is None and is_array_api_obj(value):
            raise TypeError(
                f"{name} holds a {type(value).__module__}.{type(value).__name__}, for which no "
                "adapter is installed. Convert it to NumPy, or pass an Adapter as backend."
            )
        if found is not None and chosen is not None:
            raise TypeError(
                f"{name} holds a {found.name} array, but {reason} {chosen.name}. One solve uses "
                "one framework: convert the arrays to it, or to NumPy."
            )
        if found is not None:
            chosen = found
            reason = f"{name} belongs to"
    return load(NUMPY_BACKEND) if chosen is None else chosen


def find_adapter(backend: str | Adapter | None = None, *arrays: Any) -> Adapter:
    """The adapter that a solve uses: the one that `backend` names, or that owns the `arrays`."""
    return choose(backend, [("an argument", array) for array in arrays])


def namespace(array: Any) -> Namespace:
    """The array namespace for `array`, so that one model runs on every backend.

    NumPy arrays and Python numbers get autograd's, which takes traced and plain arrays alike.
    """
    adapter = owner(array)
    if adapter is not None:
        return adapter.traced_xp
    if issubclass(type(array), NEUTRAL):
        return load(NUMPY_BACKEND).traced_xp
    return array_namespace(array)
