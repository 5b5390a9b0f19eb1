"""NumPy's arrays and autograd's boxes, which may be whole tuples, lists and dicts."""

from typing import Any

import numpy as np

from rkadjoint.backend import Array, Conversions
from rkadjoint_autograd._graph import is_live
from rkadjoint_autograd._internals import DictBox, SequenceBox, getval

_FLOATS = frozenset({float, np.float64, np.float32})


class AutogradConversions(Conversions):
    """The conversions of autograd's backend, whose dtypes are NumPy's own."""

    def is_container(self, value: object) -> bool:
        return type(value) in (DictBox, SequenceBox)

    def unwrap(self, value: Any) -> Any:
        if type(value) is DictBox:
            return dict(value.items())
        if type(value) is SequenceBox:
            return type(getval(value))(value[i] for i in range(len(value)))
        return value

    def is_traced(self, array: Array) -> bool:
        return is_live(array)

    def dtype(self, dtype: np.dtype[Any], argument: str | None = None) -> Any:
        return dtype

    def numpy_dtype(self, array: Array) -> np.dtype[Any] | None:
        return array.dtype if array.dtype.kind in "fc" else None

    def stack_numbers(self, items: Any) -> Array | None:
        return np.array(items) if _FLOATS.issuperset(map(type, items)) else None


CONVERSIONS = AutogradConversions(np)
