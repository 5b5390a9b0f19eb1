"""The two kinds of array in a solve, and the moves between them.

States and parameters belong to `xp` and stay on their device. Times and counters belong to `host`.
Here they are Python numbers and NumPy arrays, so that an eager step synchronises only once. In a
compiled loop they are traced arrays.
"""

import math
from typing import Any

import numpy as np

from rkadjoint._typing import Array, Namespace, Scalar


class _PythonScalars:
    """The scalar subset of the array API, several times quicker than NumPy's."""

    minimum = staticmethod(min)
    maximum = staticmethod(max)
    floor = staticmethod(math.floor)
    isfinite = staticmethod(math.isfinite)

    @staticmethod
    def where(condition: Scalar, if_true: Scalar, if_false: Scalar) -> Scalar:
        return if_true if condition else if_false

    @staticmethod
    def logical_not(condition: Scalar) -> bool:
        return not condition


class HostAndDevice:
    """The precision of a solve, and where its states, times and counters live.

    Attributes:
        adapter: The adapter that made these loops.
        xp: The namespace of the states and parameters.
        dtype: The dtype of the states.
        device: The device of the states.
        real_dtype: The dtype of a state's real part.
        eps: The spacing of the numbers of `dtype` at 1.
        tiny: The smallest normal number of `dtype`.
        itemsize: The bytes in one number of `dtype`.
    """

    host: Namespace = np
    """The namespace for vectors of times and counters."""

    scalars: Namespace = _PythonScalars
    """The namespace for single times and counters."""

    compiled = False
    """Whether times and counters are unknown to Python."""

    def __init__(self, adapter: Any, dtype: Any, device: Any) -> None:
        self.adapter = adapter
        self.xp: Namespace = adapter.xp
        self.dtype = dtype
        self.device = device
        limits = self.xp.finfo(dtype)
        self._is_single = limits.bits == 32
        self.real_dtype = self.xp.float32 if self._is_single else self.xp.float64
        self.eps = float(limits.eps)
        self.tiny = float(limits.smallest_normal)
        parts = 1 if dtype == self.real_dtype else 2
        self.itemsize = parts * limits.bits // 8

    def to_host(self, array: Array) -> Array:
        """Convert a real array to a `host` array."""
        if not isinstance(array, np.ndarray):
            array = self.adapter.to_numpy(array)
        return array.astype(np.float64, copy=False)

    def to_device(self, array: Array, dtype: Any) -> Array:
        """Convert a `host` array or a NumPy array to an array of `xp`."""
        return self.xp.asarray(array, dtype=dtype, device=self.device)

    def scalar(self, value: Array) -> Scalar:
        """Convert an array of no dimensions to a real scalar on the host."""
        return float(value)

    def flag(self, value: Array) -> Scalar:
        """Convert an array of no dimensions to a condition for a loop or a branch."""
        return bool(value)

    def integer(self, value: Array) -> Scalar:
        """Convert an array of no dimensions to a counter."""
        return int(value)

    def representable(self, time: Scalar) -> Scalar:
        """Round `time` to the precision in which `f` will see it."""
        return float(np.float32(time)) if self._is_single else time

    def count_up_to(self, ascending: Array, value: Scalar) -> Scalar:
        """Count the entries of a sorted `host` vector that are at most `value`."""
        return int(ascending.searchsorted(value, "right"))
