"""NumPy's own word on the result of a function: its dtype, its memory order, and if it is a view.

A formula gives the right numbers, but in whatever form its last step leaves them. So the real
function is run on dummies, and the formula's result is poured into the form that comes out.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rkadjoint_native._record.numpy.conversions import as_array, from_double, ids_as
from rkadjoint_native._record.numpy.recording import active
from rkadjoint_native._record.numpy.stand_ins import (
    PAIR,
    PYTHON_NUMBERS,
    Array,
    Scalar,
    as_python_number,
    has_unknown,
    wrap,
)


def dummy(value: Any) -> Any:
    """Return an argument with numbers in place of its stand-ins. A square matrix is regular."""
    kind = type(value)
    if kind is tuple or kind is list:
        return kind(map(dummy, value))
    if kind is Scalar:
        return value.kind(1)
    if kind is not Array:
        return dummy(as_array(value)) if has_unknown(value) else value
    if value.is_constant:
        return value.plain()
    ones = np.ones_like(value.ids, value.dtype)
    if ones.ndim > 1 and ones.shape[-1] == ones.shape[-2]:
        ones += np.eye(ones.shape[-1], dtype=ones.dtype)
    return ones


def arrays_in(value: Any) -> Iterator[Any]:
    """Yield the arrays in nested lists, be they NumPy's or stand-ins."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from arrays_in(item)
    elif isinstance(value, np.ndarray):
        yield value


def is_view_of(result: Any, arguments: Any) -> bool:
    """Whether an array among the results shares memory with one among the arguments."""
    return any(np.may_share_memory(a, b) for a in arrays_in(result) for b in arrays_in(arguments))


def in_the_form_of(template: Any, result: Any) -> Any:
    """Return a copy of a formula's result with the type, dtype and memory order of `template`."""
    if type(template) in (tuple, list):
        return type(template)(map(in_the_form_of, template, result))
    is_a_number = type(result) is Scalar and type(template) is not np.ndarray
    if is_a_number and result.kind is type(template):
        return result
    dtype = np.result_type(template)
    result = as_array(result)
    if dtype.kind in "iu" and result.dtype.kind == "f":
        result = from_double(result, dtype)
    ids = np.empty_like(template, PAIR if dtype.kind == "c" else np.int64)
    if result.size != ids.size and result.ndim:
        active.get().refuse("a formula gave a result of another shape than NumPy's function does.")
    ids[...] = ids_as(result, dtype)
    if type(template) is np.ndarray:
        return wrap(ids, dtype.type)
    number = wrap(ids[()], dtype.type)
    return as_python_number(number) if type(template) in PYTHON_NUMBERS else number
