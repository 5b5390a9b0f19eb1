"""Primitives for what autograd cannot do to an array: add into it, and assign to it."""

from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defjvp, defvjp, primitive

from rkadjoint.backend import Array
from rkadjoint_autograd._internals import isbox


def is_basic(index: Any) -> bool:
    """Whether `index` is made of integers and slices, and so picks no element twice."""
    parts = index if type(index) is tuple else (index,)
    return all(p is None or p is Ellipsis or type(p) in (int, slice) for p in parts)


@primitive
def scatter(values: Array, index: Any, shape: tuple[int, ...]) -> Array:
    """Add `values` into zeros of this shape at `index`. This is the transpose of indexing."""
    result = np.zeros(shape, np.result_type(values))
    if is_basic(index):
        result[index] = values
    else:
        np.add.at(result, index, values)
    return result


defvjp(scatter, lambda _, values, index, shape: lambda bar: bar[index])
defjvp(scatter, "same")


def assigned(array: Array, index: Any, values: Array) -> Array:
    """Return a copy of `array` after `array[index] = values`, where `values` has its dtype."""
    if not (isbox(array) or isbox(values)):
        array = np.array(array)
        array[index] = values
        return array
    # NumPy decides which of the values lands where.
    sources = np.arange(array.size).reshape(array.shape)
    sources[index] = np.arange(array.size, array.size + values.size).reshape(values.shape)
    return anp.concatenate([anp.ravel(array), anp.ravel(values)])[sources]
