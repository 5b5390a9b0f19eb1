"""Real numbers as people give them: Python's, NumPy's, a framework's, or lists that mix them."""

from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.adapter import Adapter, astype
from rkadjoint._contract.registry import NEUTRAL
from rkadjoint._typing import Array


class Precision(NamedTuple):
    """Where and how precisely a solve computes."""

    adapter: Adapter
    real: np.dtype[Any]
    like: Array | None
    """An array on the right device."""

    @property
    def eps(self) -> float:
        return 2.0**-23 if self.real.itemsize == 4 else 2.0**-52


class Numbers(NamedTuple):
    """One argument, flattened."""

    known: Any
    """Its values as a NumPy vector of doubles, or None under `jit` or `vmap`."""
    traced: list[Any] | None
    """If the framework traces any of it, its pieces in order."""
    size: int
    ndim: int


def values_of(adapter: Adapter, array: Array) -> Any:
    return np.asarray(array) if isinstance(array, NEUTRAL) else adapter.to_numpy(array)


def constant(*values: float) -> Numbers:
    return Numbers(np.array(values, dtype=np.float64), None, len(values), 1)


def read(adapter: Adapter, name: str, value: Any) -> Numbers:
    if type(value) in (float, int):
        return Numbers(np.array([value], dtype=np.float64), None, 1, 0)
    if adapter.owns(value) and not isinstance(value, NEUTRAL):
        values = adapter.to_numpy(value)
        known = None if values is None else _real_vector(name, values)
        traced = [value] if known is None or adapter.conversions.is_traced(value) else None
        return Numbers(known, traced, int(np.prod(value.shape)), len(value.shape))
    if not isinstance(value, NEUTRAL) and not isinstance(value, range):
        leaves, _ = adapter.conversions.flatten(value)
        if any(adapter.owns(leaf) and not isinstance(leaf, NEUTRAL) for leaf in leaves):
            pieces = [read(adapter, name, leaf) for leaf in leaves]
            return joined(pieces)._replace(ndim=1 + max(piece.ndim for piece in pieces))
    known = _real_vector(name, value)
    return Numbers(known, None, known.size, np.ndim(value))


def _real_vector(name: str, value: Any) -> Any:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} is {value!r}. Give real numbers.")
    return array.astype(np.float64).ravel()


def read_scalar(adapter: Adapter, name: str, value: Any) -> Numbers:
    numbers = read(adapter, name, value)
    if numbers.size != 1:
        raise ValueError(f"{name} holds {numbers.size} numbers. Give one.")
    return numbers


def joined(parts: list[Numbers]) -> Numbers:
    knowns = [part.known for part in parts]
    known = None if any(k is None for k in knowns) else np.concatenate(knowns)
    traced = None
    if any(part.traced for part in parts):
        traced = [piece for part in parts if part.size for piece in part.traced or [part.known]]
    return Numbers(known, traced, sum(part.size for part in parts), 1)


def as_vector(numbers: Numbers, precision: Precision) -> Array:
    """In the precision of the state: NumPy's, unless the framework traces some of it."""
    adapter, real, like = precision
    if numbers.traced is None:
        return numbers.known.astype(real)
    xp, dtype = adapter.traced_xp, adapter.conversions.dtype(real)
    return xp.concat(
        [
            adapter.conversions.asarray(piece, dtype, like)
            if isinstance(piece, NEUTRAL)
            else xp.reshape(astype(adapter, piece, dtype), (-1,))
            for piece in numbers.traced
        ]
    )
