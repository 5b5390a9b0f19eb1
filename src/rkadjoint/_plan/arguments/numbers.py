"""Real numbers as people give them: Python's, NumPy's, a framework's, or lists that mix them."""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.adapter import Adapter, astype
from rkadjoint._contract.registry import NEUTRAL
from rkadjoint._plan.arguments.containers import as_plain_numbers
from rkadjoint._typing import Array, NumpyArray


class Precision(NamedTuple):
    """Where and how precisely a solve computes."""

    adapter: Adapter
    real: np.dtype[Any]
    like: Array | None
    """An array on the right device."""

    @property
    def eps(self) -> float:
        """The gap between 1 and the next number."""
        return float(np.finfo(self.real).eps)


class Numbers(NamedTuple):
    """One argument, flattened."""

    known: Any
    """Its values as a NumPy vector of doubles, or None under `jit` or `vmap`."""
    traced: list[Array] | None
    """Its pieces in order, if the framework traces any of it."""
    size: int
    ndim: int


def values_of(adapter: Adapter, array: Array) -> Any:
    """The values of any array or number in NumPy, or None while they are not known."""
    return np.asarray(array) if isinstance(array, NEUTRAL) else adapter.to_numpy(array)


def is_framework_array(adapter: Adapter, value: object) -> bool:
    """Whether `value` is an array of the adapter's framework, and not one of NumPy's."""
    return not isinstance(value, NEUTRAL) and adapter.owns(value)


def constant(*values: float) -> Numbers:
    """A vector of known numbers."""
    return Numbers(np.array(values, dtype=np.float64), None, len(values), 1)


def read(adapter: Adapter, name: str, value: Any) -> Numbers:
    """Read the argument `name`: a real number, an array, or nested lists of those."""
    if type(value) in (float, int):
        return Numbers(np.array([value], dtype=np.float64), None, 1, 0)
    if is_framework_array(adapter, value):
        values = adapter.to_numpy(value)
        known = None if values is None else _real_array(name, values).ravel()
        is_traced = known is None or adapter.conversions.is_traced(value)
        return Numbers(known, [value] if is_traced else None, prod(value.shape), len(value.shape))

    value = as_plain_numbers(name, value)
    if not isinstance(value, (*NEUTRAL, range)):
        leaves, _ = adapter.conversions.flatten(value)
        if any(is_framework_array(adapter, leaf) for leaf in leaves):
            pieces = [read(adapter, name, leaf) for leaf in leaves]
            return joined(pieces)._replace(ndim=1 + max(piece.ndim for piece in pieces))
    array = _real_array(name, value)
    return Numbers(array.ravel(), None, array.size, array.ndim)


def _real_array(name: str, value: Any) -> NumpyArray:
    """A copy of `value` in double precision."""
    try:
        array = np.asarray(value)
    except ValueError:
        # The lists are ragged.
        array = None
    if array is None or array.dtype.kind not in "fiu":
        raise TypeError(f"{name} is {value!r}. Give real numbers.")
    return array.astype(np.float64)


def read_scalar(adapter: Adapter, name: str, value: Any) -> Numbers:
    """Read the argument `name`, which must hold exactly one number."""
    numbers = read(adapter, name, value)
    if numbers.size != 1:
        raise ValueError(f"{name} holds {numbers.size} numbers. Give one.")
    return numbers


def joined(parts: list[Numbers]) -> Numbers:
    """The numbers of all the parts, one after another."""
    known = None
    if all(part.known is not None for part in parts):
        known = np.concatenate([part.known for part in parts])
    traced = None
    if any(part.traced for part in parts):
        traced = []
        for part in parts:
            if part.size:
                traced += [part.known] if part.traced is None else part.traced
    return Numbers(known, traced, sum(part.size for part in parts), 1)


def as_vector(numbers: Numbers, precision: Precision) -> Array:
    """The numbers in the state's precision: a NumPy vector, unless the framework traces some."""
    adapter, real, like = precision
    if numbers.traced is None:
        return numbers.known.astype(real)
    xp = adapter.traced_xp
    dtype = adapter.conversions.dtype(real)

    def as_part(piece: Array) -> Array:
        if isinstance(piece, NEUTRAL):
            return adapter.conversions.asarray(piece, dtype, like)
        return xp.reshape(astype(adapter, piece, dtype), (-1,))

    return xp.concat([as_part(piece) for piece in numbers.traced])
