"""The conversions between the arguments that people give and the arrays of a framework."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from rkadjoint._contract import trees
from rkadjoint._typing import Array, Namespace

_STANDARD_DTYPES = ("float64", "float32", "complex128", "complex64", "float16")


class Conversions:
    """Reads a framework's arrays and containers. The defaults need only the array API."""

    def __init__(self, xp: Namespace) -> None:
        self.xp = xp

    def is_container(self, value: object) -> bool:
        """Whether `value` is a container or a module that belongs to this framework."""
        return False

    def unwrap(self, value: Any) -> Any:
        """Convert a container of the framework's to a tuple, list or dict. Leave anything else."""
        return value

    def flatten(self, tree: Any) -> tuple[list[Any], Any]:
        """Split a tree into its leaves and a structure with `unflatten` and `flatten_up_to`."""
        return trees.flatten(tree, self.unwrap)

    def is_traced(self, array: Array) -> bool:
        """Whether the framework is differentiating, batching or compiling `array`.

        A time for which this is false is read as a constant, and gets no derivative.
        """
        return False

    def dtype(self, dtype: np.dtype[Any], argument: str | None = None) -> Any:
        """The framework's version of a NumPy dtype. If an `argument` has it, it must be exact."""
        return getattr(self.xp, dtype.name)

    def numpy_dtype(self, array: Array) -> np.dtype[Any] | None:
        """NumPy's version of the dtype of `array`, or None unless that is floating-point.

        Any dtype below single precision counts as `float16`.
        """
        for name in _STANDARD_DTYPES:
            if array.dtype == getattr(self.xp, name, None):
                return np.dtype(name)
        inexact = self.xp.isdtype(array.dtype, ("real floating", "complex floating"))
        return np.dtype("float16") if inexact else None

    def asarray(self, value: Any, dtype: Any, like: Array | None) -> Array:
        """A copy of a NumPy array or a number, on the device of `like`."""
        return self.xp.asarray(np.array(value), dtype=dtype, device=getattr(like, "device", None))

    def adopt(self, array: Any, like: Array) -> Array:
        """Convert a NumPy array that nothing else holds, and that so needs no copy."""
        return self.asarray(array, None, like)

    def as_operand(self, value: Any, dtype: Any, like: Array | None) -> Array:
        """Prepare a value for a `Registration.program`, which may finish the conversion itself."""
        return self.asarray(value, dtype, like)

    def stack_numbers(self, items: Any) -> Array | None:
        """Stack a list of real numbers into a vector, or return None if there is no quick way."""
        return None

    def double_precision(self) -> AbstractContextManager[Any]:
        """A context in which the framework allows float64."""
        return nullcontext()
