"""The arrays of one call: which framework they belong to, and what is known of their values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkadjoint.backend import Array, find_adapter

_PLAIN = (float, int, np.ndarray, np.generic, complex, str)
"""The types that belong to no framework."""


def leaves_of(value: Any) -> Iterator[Any]:
    """Yield what nested tuples, lists and dicts hold, apart from NumPy's and Python's numbers."""
    if isinstance(value, tuple | list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from leaves_of(item)
    elif not (value is None or type(value) in _PLAIN or isinstance(value, np.generic)):
        yield value


class CallArrays:
    """The framework of a call, as its arguments show it. With none, its arrays are NumPy's."""

    def __init__(self, *arguments: Any) -> None:
        self.adapter = find_adapter(None, *leaves_of(arguments))

    def holds_own(self, value: Any) -> bool:
        """Whether `value` holds an array or a module of the framework, or a traced array."""
        return any(map(self._is_own, leaves_of(value)))

    def _is_own(self, leaf: Any) -> bool:
        if self.adapter.name == "autograd":
            return self.adapter.conversions.is_traced(leaf)
        return self.adapter.owns(leaf) or self.adapter.conversions.is_container(leaf)

    def known(self, value: Any) -> NDArray[Any] | None:
        """The values of an array or a list of numbers, or None while a compiler is tracing them."""
        if not self.holds_own(value):
            return np.asarray(value)
        if not isinstance(value, tuple | list):
            return self.adapter.to_numpy(value)
        items = [self.known(item) for item in value]
        return None if any(item is None for item in items) else np.array(items)

    def vector(self, value: Any) -> Array:
        """Convert numbers to one floating-point array. NumPy's are in double precision."""
        if not self.holds_own(value):
            values = np.asarray(value)
            return values.astype(complex if values.dtype.kind == "c" else float, copy=False)
        if isinstance(value, tuple | list):
            like = self.vector(next(leaves_of(value)))
            return self.adapter.traced_xp.stack([self.like(item, like) for item in value])
        is_inexact = self.adapter.conversions.numpy_dtype(value) is not None
        return value if is_inexact else 1.0 * value

    def like(self, value: Any, like: Array) -> Array:
        """Convert a number or an array to the dtype and the device of `like`."""
        if not self.holds_own(value):
            return self.adapter.conversions.asarray(value, like.dtype, like)
        if value.dtype == like.dtype:
            return value
        return self.adapter.traced_xp.astype(value, like.dtype)

    def eps(self, y0: Array) -> float:
        """The spacing at 1 of the numbers in which a solve from `y0` computes."""
        conversions = self.adapter.conversions
        dtype = y0.dtype
        if isinstance(y0, np.ndarray):
            dtype = conversions.dtype(dtype)
        return float(self.adapter.xp.finfo(dtype).eps)
