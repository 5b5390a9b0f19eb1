"""The part of the array API that the core uses, for the values of a program."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import inf, prod
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from rkadjoint_native import policy
from rkadjoint_native._kernels.numbers import BOOL, DOUBLE, INT, Number
from rkadjoint_native._program.code import current
from rkadjoint_native._program.folds import fold
from rkadjoint_native._program.values import (
    Register,
    Shape,
    Strided,
    Value,
    allocate,
    as_value,
    cast,
    common_dtype,
    copy,
    each,
    in_memory,
    laid_out,
    lane_by_lane,
    lanes_first,
    number,
    operate,
    row_major,
    settled,
    supported,
    widest,
)
from rkadjoint_native._runtime import runtime

bool, int8, int32, float32, float64 = np.bool, np.int8, np.int32, np.float32, np.float64
nan, finfo, isdtype = np.nan, np.finfo, np.isdtype

abs, floor, round = (partial(operate, name) for name in ("absolute", "floor", "rint"))
minimum, maximum = partial(operate, "minimum"), partial(operate, "maximum")
where, hypot = partial(operate, "where"), partial(operate, "hypot")


def logical_not(x: Any) -> Value:
    return ~astype(x, BOOL)


def isfinite(x: Any) -> Value:
    return each(lambda x: abs(x) < inf, BOOL, x)


def isnan(x: Value) -> Value:
    return x != x


def clip(x: Any, low: Any, high: Any) -> Value:
    return minimum(maximum(x, low), high)


def real(x: Value) -> Value:
    return x


def astype(x: Any, dtype: Any) -> Value:
    value, dtype = as_value(x), supported(dtype)
    return value if value.dtype == dtype else each(lambda x: cast(x, dtype), dtype, value)


# Making arrays


def asarray(x: Any, dtype: Any = None, device: None = None) -> Value:
    if isinstance(x, list | tuple):
        x = stack([asarray(item) if isinstance(item, list) else item for item in x])
    elif dtype is not None and not isinstance(x, Value):
        x = np.asarray(x, dtype)
    return as_value(x) if dtype is None else astype(x, dtype)


def zeros(shape: Shape, dtype: Any = DOUBLE, device: None = None) -> Value:
    return settled(replace(in_memory(np.zeros(1, dtype)), shape=shape, strides=(0,) * len(shape)))


def zeros_like(x: Value) -> Value:
    return zeros(x.shape, x.dtype)


def full_like(x: Value, value: float) -> Value:
    return broadcast_to(np.asarray(value, x.dtype), x.shape)


def arange(size: int, device: None = None) -> Value:
    result, code = allocate((size,), INT, width=1), current()
    if size:
        with code.loop(size) as index:
            code.store("i64", index, code.offset(result.pointer(), index, 8))
    return result


# Rearranging them


def broadcast_to(x: Any, shape: Shape) -> Value:
    return settled(in_memory(x).broadcast(tuple(shape)))


def permute_dims(x: Any, axes: Sequence[int]) -> Value:
    return in_memory(x).permuted(axes)


def flip(x: Value) -> Value:
    return x[::-1]


def reshape(x: Any, shape: Shape) -> Value:
    view = in_memory(x)
    shape = np.broadcast_to(0, view.shape).reshape(shape).shape
    if view.shape[:1] == shape[:1] and view.has_strides(lanes_first(view.shape)):
        return settled(replace(view, shape=shape, strides=lanes_first(shape)))
    view = laid_out(view, view.dtype, row_major)
    return settled(replace(view, shape=shape, strides=row_major(shape)))


def concat(arrays: Sequence[Any], axis: int = 0) -> Value:
    values = [as_value(x) for x in arrays]
    shape = list(values[0].shape)
    shape[axis] = 0
    for value in values:
        shape[axis] += value.shape[axis]
    result, start = allocate(tuple(shape), common_dtype(values), width=widest(*values)), 0
    for value in values:
        copy(result.window(axis % len(shape), start, value.shape[axis]), value)
        start += value.shape[axis]
    return result


def stack(arrays: Sequence[Any]) -> Value:
    """Each row stays in one piece."""
    values = [as_value(x) for x in arrays]
    row = values[0].shape
    strides = prod(row), *lanes_first(row)
    result = allocate((len(values), *row), common_dtype(arrays), strides, width=widest(*values))
    for k, value in enumerate(values):
        copy(result.window(0, k, 1), value)
    return result


def sort(x: Value) -> Value:
    if x.width > 1:
        return lane_by_lane(sort, x)
    result = copy(allocate(x.shape, DOUBLE, width=1), x)
    sizes = ("i64", str(x.shape[0])), ("i64", "8")
    current().call(
        "void", "qsort", ("ptr", result.pointer()), *sizes, ("ptr", runtime.function("compare"))
    )
    return result


def searchsorted(ascending: Strided, keys: Any, side: str = "left") -> Value:
    if widest(ascending, keys) > 1:
        if ascending.shape[0] > policy.COMPARE_ALL_UP_TO:
            return settled(lane_by_lane(partial(searchsorted, side=side), ascending, keys))
        entries, keys = astype(ascending, DOUBLE), astype(keys, DOUBLE)[..., None]
        return sum(entries <= keys if side == "right" else entries < keys, axis=-1)
    size, table = ascending.shape[0], laid_out(ascending, DOUBLE, row_major).pointer()

    def count(key: Register) -> Register:
        return Register(Number(current().search(table, size, cast(key, DOUBLE).name, side), INT))

    return each(count, INT, keys, simd=False)


# Reducing them


def _reduction(name: str, start: Callable[[np.dtype[Any]], Any]) -> Callable[..., Value]:
    def reduced(x: Any, axis: int | Sequence[int] | None = None) -> Value:
        view = in_memory(x)
        axes = range(view.ndim) if axis is None else normalize_axis_tuple(axis, view.ndim)
        return fold(partial(operate, name), number(start(view.dtype)), axes, view)

    return reduced


def _limit(dtype: np.dtype[Any], sign: int) -> Any:
    return dtype.type(sign * (inf if dtype.kind == "f" else np.iinfo(dtype).max))


sum = _reduction("add", lambda dtype: 0 if dtype == BOOL else dtype.type(0))
max = _reduction("maximum", partial(_limit, sign=-1))
min = _reduction("minimum", partial(_limit, sign=1))
all = _reduction("bitwise_and", lambda dtype: True)
any = _reduction("bitwise_or", lambda dtype: False)


def argmax(x: Value) -> Value:
    return min(where(x == max(x), arange(x.shape[0]), x.shape[0] - 1))


def _add_product(total: Register, a: Register, b: Register) -> Register:
    return operate("multiply_add", a, b, total)


def matmul(left: Strided, right: Strided) -> Value:
    shape = (*left.shape, right.shape[1])
    factors = in_memory(left[:, :, None]).broadcast(shape), right.broadcast(shape)
    return fold(_add_product, number(0, common_dtype(factors)), (1,), *factors)


def _vector_norm(x: Strided) -> Value:
    return operate("sqrt", fold(_add_product, number(0, x.dtype), range(x.ndim), x, x))


linalg = SimpleNamespace(vector_norm=_vector_norm)
