"""Making, converting and describing arrays. NumPy does each to the ids, and the tape sees none."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rkadjoint_native._record.numpy.conversions import as_array, ids_as, lifted
from rkadjoint_native._record.numpy.recording import active
from rkadjoint_native._record.numpy.stand_ins import (
    PAIR,
    PYTHON_NUMBERS,
    STAND_INS,
    Array,
    Scalar,
    as_objects,
    as_python_number,
    wrap,
)
from rkadjoint_native._record.tape import FALSE, TRUE

# Converting


def _array(
    a: Any,
    dtype: Any = None,
    *,
    copy: bool | None = True,
    order: Any = "K",
    subok: bool = False,
    ndmin: int = 0,
    device: Any = None,
) -> Any:
    """Stand in for `np.array`. It returns the very array that it is given where NumPy does."""
    array = as_array(a)
    dtype = array.dtype if dtype is None else np.dtype(dtype)
    if dtype == np.dtype(object):
        return np.array(as_objects(array), ndmin=ndmin)
    if dtype.kind not in "biufc":
        array.tape.refuse(f"it converts to {dtype}. Keep to numbers.")
    if dtype != array.dtype:
        converted = ids_as(array, dtype)
        array = wrap(np.empty_like(array.ids, np.asarray(converted).dtype), dtype.type)
        array.ids[...] = converted
        copy = None
    ids = np.array(array.ids, copy=copy, order=order or "K", ndmin=ndmin)
    return array if ids is array.ids else wrap(ids, array.kind)


def _asarray(
    a: Any, dtype: Any = None, order: Any = None, *, copy: bool | None = None, device: Any = None
) -> Any:
    return _array(a, dtype, copy=copy, order=order)


def _part(name: str, z: Any) -> Any:
    """Stand in for `np.real` or `np.imag`, which are views of a complex array."""
    if type(z) not in STAND_INS:
        z = as_array(z)
    if z.dtype.kind == "c":
        part = wrap(z.ids[name], np.finfo(z.dtype).dtype.type)
    elif name == "real":
        return z
    elif type(z) is Scalar:
        part = wrap(FALSE, z.dtype.type)
    else:
        part = wrap(np.broadcast_to(FALSE, z.shape), z.kind)
    return as_python_number(part) if z.kind in PYTHON_NUMBERS else part


# Making


def filled(number: int, shape: Any, dtype: Any = None, order: Any = "C", **_: Any) -> Any:
    """Stand in for `np.zeros` or `np.ones`, given the id of that number."""
    dtype = np.dtype(dtype)
    if dtype.char not in "fd":
        return lifted((np.ones if number == TRUE else np.zeros)(shape, dtype, order))
    ids = np.empty(shape, np.int64, order)
    active.get().require_room(ids.size)
    ids.fill(number)
    return wrap(ids, dtype.type)


def _full(shape: Any, fill_value: Any, dtype: Any = None, order: Any = "C", **_: Any) -> Any:
    dtype = as_array(fill_value).dtype if dtype is None else np.dtype(dtype)
    ids = np.empty(shape, PAIR if dtype.kind == "c" else np.int64, order)
    active.get().require_room(ids.size)
    ids[...] = ids_as(fill_value, dtype)
    return wrap(ids, dtype.type)


def _like(
    number: int,
    a: Any,
    dtype: Any = None,
    order: Any = "K",
    subok: bool = True,
    shape: Any = None,
    **_: Any,
) -> Any:
    """Stand in for `np.zeros_like` or `np.ones_like`, given the id of that number."""
    a = as_array(a)
    dtype = a.dtype if dtype is None else np.dtype(dtype)
    if dtype.char not in "fd":
        return lifted(np.full_like(a.ids, number == TRUE, dtype, order, shape=shape))
    return wrap(np.full_like(a.ids, number, np.int64, order, shape=shape), dtype.type)


def _full_like(a: Any, fill_value: Any, *rest: Any, **options: Any) -> Any:
    result = as_array(_like(FALSE, a, *rest, **options))
    result[...] = fill_value
    return result


# Describing


def _of_ids(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Answer a question about shapes or memory from the ids."""
    first, *rest = (np.asarray(x.ids) if type(x) in STAND_INS else x for x in arguments)
    if isinstance(first, tuple | list):
        first = as_array(first).ids
    return function(first, *rest, **options)


def _of_types(function: Callable[..., Any], *arguments: Any) -> Any:
    """Answer a question about types from zeros of those types."""

    def zero_like(x: Any) -> Any:
        if type(x) is Scalar:
            return x.kind(0)
        is_array = type(x) is Array or isinstance(x, tuple | list)
        return np.zeros((), as_array(x).dtype) if is_array else x

    return function(*map(zero_like, arguments))


MAKERS: dict[Any, Callable[..., Any]] = {
    np.zeros: partial(filled, FALSE),
    np.empty: partial(filled, FALSE),
    np.ones: partial(filled, TRUE),
}
"""The functions that make an array of numbers which the derivatives know to be zero or one."""

ARRAY_RULES: dict[Any, Callable[..., Any]] = {
    np.array: _array,
    np.asarray: _asarray,
    np.asanyarray: _asarray,
    np.ascontiguousarray: lambda a, dtype=None: _array(a, dtype, copy=None, order="C", ndmin=1),
    np.asfortranarray: lambda a, dtype=None: _array(a, dtype, copy=None, order="F", ndmin=1),
    np.copy: lambda a, order="K", subok=False: _array(a, order=order),
    np.astype: lambda x, dtype, copy=True, device=None: x.astype(dtype, copy=copy),
    np.real: partial(_part, "real"),
    np.imag: partial(_part, "imag"),
    np.full: _full,
    np.zeros_like: partial(_like, FALSE),
    np.empty_like: partial(_like, FALSE),
    np.ones_like: partial(_like, TRUE),
    np.full_like: _full_like,
    **{
        f: partial(_of_ids, f)
        for f in (np.shape, np.ndim, np.size, np.may_share_memory, np.shares_memory)
    },
    **{
        f: partial(_of_types, f)
        for f in (np.result_type, np.iscomplexobj, np.isrealobj, np.isscalar)
    },
}
"""The functions that make, share or describe the memory of a stand-in, even of a constant one."""
