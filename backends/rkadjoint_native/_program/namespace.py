"""The part of the array API that the core uses, for the values of a program.

The functions mean what the standard says. They take Python numbers and NumPy arrays too. This
module's `abs`, `all`, `any`, `bool`, `max`, `min`, `round` and `sum` hide Python's own.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import inf
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from rkadjoint_native import policy
from rkadjoint_native._kernels.numbers import BOOL, DOUBLE, INT, Number
from rkadjoint_native._llvm.assembly import WORD
from rkadjoint_native._program.code import current
from rkadjoint_native._program.extents import Extent, Shape, Size
from rkadjoint_native._program.folds import fold
from rkadjoint_native._program.promotion import supported
from rkadjoint_native._program.shapes import element_count, lanes_first, reshaped, row_major
from rkadjoint_native._program.slot_search import count_below
from rkadjoint_native._program.values import (
    Register,
    Strided,
    Value,
    allocate,
    as_value,
    cast,
    common_dtype,
    copy,
    each,
    fill,
    in_memory,
    laid_out,
    member_by_member,
    number,
    operate,
    settled,
    widest,
)
from rkadjoint_native._runtime import runtime

bool = np.bool
int8 = np.int8
int32 = np.int32
float32 = np.float32
float64 = np.float64
nan = np.nan
finfo = np.finfo
isdtype = np.isdtype


# Entrywise functions

abs = partial(operate, "absolute")
floor = partial(operate, "floor")
round = partial(operate, "rint")
minimum = partial(operate, "minimum")
maximum = partial(operate, "maximum")
hypot = partial(operate, "hypot")
where = partial(operate, "where")


def logical_not(x: Any) -> Value:
    """Mark the elements that are zero or false."""
    return ~astype(x, BOOL)


def isfinite(x: Any) -> Value:
    """Mark the elements that are neither infinite nor NaN."""
    return each(lambda element: abs(element) < inf, BOOL, x)


def isnan(x: Value) -> Value:
    """Mark the elements that are NaN."""
    return x != x


def clip(x: Any, low: Any, high: Any) -> Value:
    """Limit the elements to a range."""
    return minimum(maximum(x, low), high)


def real(x: Value) -> Value:
    """Return `x`, since a program has no complex numbers."""
    return x


def astype(x: Any, dtype: Any) -> Value:
    """Convert the elements, unless they have that dtype already."""
    value = as_value(x)
    target = supported(dtype)
    if value.dtype == target:
        return value
    return each(lambda element: cast(element, target), target, value)


# Making arrays


def asarray(x: Any, dtype: Any = None, device: None = None) -> Value:
    """Convert a number, an array or nested lists of those."""
    if isinstance(x, list | tuple):
        x = stack([asarray(item) if isinstance(item, list) else item for item in x])
    elif dtype is not None and not isinstance(x, Value | Extent):
        x = np.asarray(x, dtype)
    return as_value(x) if dtype is None else astype(x, dtype)


def zeros(shape: Shape, dtype: Any = DOUBLE, device: None = None) -> Value:
    """Return an array of zeros, which is a view of a single one."""
    zero = in_memory(np.zeros(1, dtype))
    return settled(replace(zero, shape=shape, strides=(0,) * len(shape)))


def zeros_like(x: Value) -> Value:
    """Return zeros of the shape and dtype of `x`."""
    return zeros(x.shape, x.dtype)


def full_like(x: Value, value: float) -> Value:
    """Return `value` in the shape and dtype of `x`."""
    return broadcast_to(np.asarray(value, x.dtype), x.shape)


def arange(size: Size, device: None = None) -> Value:
    """Return the integers from 0 up to `size`, without that."""
    code = current()
    result = allocate((size,), INT, width=1)
    for index in code.chunks(size, 1):
        code.store("i64", str(index), code.offset(result.pointer(), index, WORD))
    return result


# Rearranging them


def broadcast_to(x: Any, shape: Shape) -> Value:
    """View `x` as an array of a larger shape."""
    return settled(in_memory(x).broadcast(tuple(shape)))


def permute_dims(x: Any, axes: Sequence[int]) -> Value:
    """View `x` with its axes in another order."""
    return in_memory(x).permuted(axes)


def flip(x: Value) -> Value:
    """View a vector backwards."""
    return x[::-1]


def reshape(x: Any, shape: Shape) -> Value:
    """Give `x` another shape. It is copied only if its layout does not allow a view."""
    view = in_memory(x)
    shape = reshaped(view.shape, tuple(shape))
    keeps_leading_axis = view.shape[:1] == shape[:1]
    is_row_major = view.has_strides(row_major(view.shape))
    layout = lanes_first if keeps_leading_axis and not is_row_major else row_major
    return settled(replace(laid_out(view, view.dtype, layout), shape=shape, strides=layout(shape)))


def concat(arrays: Sequence[Any], axis: int = 0) -> Value:
    """Join arrays along an axis that they have."""
    values = [as_value(x) for x in arrays]
    shape = list(values[0].shape)
    axis %= len(shape)
    starts: list[Size] = [0]
    for value in values:
        starts.append(starts[-1] + value.shape[axis])
    shape[axis] = starts.pop()
    result = allocate(tuple(shape), common_dtype(values), width=widest(*values))
    for start, value in zip(starts, values, strict=True):
        copy(result.window(axis, start, value.shape[axis]), value)
    return result


def stack(arrays: Sequence[Any]) -> Value:
    """Join arrays along a new leading axis. Each of them stays in one piece of memory."""
    values = [as_value(x) for x in arrays]
    row = values[0].shape
    strides = element_count(row), *lanes_first(row)
    result = allocate((len(values), *row), common_dtype(arrays), strides, width=widest(*values))
    for k, value in enumerate(values):
        copy(result.window(0, k, 1), value)
    return result


# Sorting and searching


def sort(x: Value) -> Value:
    """Sort a vector, as doubles and with NaN last."""
    if x.width > 1:
        return member_by_member(sort, x)
    code = current()
    result = copy(allocate(x.shape, DOUBLE, width=1), x)
    code.call(
        "void",
        "qsort",
        ("ptr", result.pointer()),
        ("i64", str(code.integer(x.shape[0]))),
        ("i64", str(DOUBLE.itemsize)),
        ("ptr", code.symbol(runtime.function("compare"))),
    )
    return result


def argsort(x: Value, stable: Any = True) -> Value:
    """Return the indices that sort a vector, with NaN last. Equal entries keep their order."""
    size = x.shape[0]
    numbers = where(isnan(x), inf, x)
    ranks = where(isnan(x), size, searchsorted(laid_out(sort(numbers), DOUBLE, row_major), numbers))
    # A key holds an entry's rank and then its index, so sorting the keys breaks ties by the index.
    keys = sort(ranks * size + arange(size))
    return astype(keys - floor(keys / size) * size, INT)


def searchsorted(ascending: Strided, keys: Any, side: str = "left") -> Value:
    """Find where each key belongs in a sorted vector."""
    if widest(ascending, keys) > 1:
        return _search_side_by_side(ascending, as_value(keys), side)
    code = current()
    size = code.integer(ascending.shape[0])
    table = laid_out(ascending, DOUBLE, row_major).pointer()

    def bisect(key: Register) -> Register:
        return Register(Number(code.search(table, size, cast(key, DOUBLE).name, side), INT))

    return each(bisect, INT, keys, simd=False)


def _search_side_by_side(ascending: Strided, keys: Value, side: str) -> Value:
    """Search for several members: by comparing with all of a short vector, or else by bisection."""
    entries = in_memory(astype(ascending, DOUBLE))

    def is_below(entry: Value, key: Value) -> Value:
        return entry <= key if side == "right" else entry < key

    def by_comparing() -> Value:
        return sum(is_below(entries, astype(keys, DOUBLE)[..., None]), axis=-1)

    def by_bisection() -> Value:
        def count(key: Register) -> Register:
            return count_below(entries, cast(key, DOUBLE, current().width), is_below)

        return settled(fill(allocate(keys.shape, INT), count, [keys], simd=False))

    size = ascending.shape[0]
    if not isinstance(size, Extent):
        return by_comparing() if size <= policy.COMPARE_ALL_UP_TO else by_bisection()
    code = current()
    result = allocate(keys.shape, INT)
    for relation, search in (("sle", by_comparing), ("sgt", by_bisection)):
        applies = code.emit(f"icmp {relation} i64 {code.integer(size)}, {policy.COMPARE_ALL_UP_TO}")
        with code.when(applies):
            copy(result, search())
    return settled(result)


# Reductions


def _reduction(name: str, start: Callable[[np.dtype[Any]], Any]) -> Callable[..., Value]:
    """Make the function that folds an array by the operation `name`, from `start(dtype)`."""

    def reduced(x: Any, axis: int | Sequence[int] | None = None) -> Value:
        view = in_memory(x)
        axes = range(view.ndim) if axis is None else normalize_axis_tuple(axis, view.ndim)
        return fold(partial(operate, name), name, number(start(view.dtype)), axes, view)

    return reduced


def _highest(dtype: np.dtype[Any]) -> Any:
    return dtype.type(inf if dtype.kind == "f" else np.iinfo(dtype).max)


sum = _reduction("add", lambda dtype: 0 if dtype == BOOL else dtype.type(0))
max = _reduction("maximum", lambda dtype: -_highest(dtype))
min = _reduction("minimum", _highest)
all = _reduction("bitwise_and", lambda dtype: True)
any = _reduction("bitwise_or", lambda dtype: False)


def argmax(x: Value) -> Value:
    """Find the first of the largest entries of a vector."""
    last = x.shape[0] - 1
    return min(where(x == max(x), arange(x.shape[0]), last))


def _add_product(total: Register, a: Register, b: Register) -> Register:
    return operate("multiply_add", a, b, total)


def sum_of_products(left: Any, right: Any, axes: Sequence[int]) -> Value:
    """Sum `left * right`, which are arrays of one shape, over some axes in a single pass."""
    return fold(_add_product, "add", number(0, common_dtype((left, right))), axes, left, right)


def mixtures(weights: Strided, rows: Sequence[Value], base: Value | None = None) -> Value:
    """Compute `base + weights @ stack(rows)` in one loop, with each sum's terms written out."""
    count = len(rows)
    if weights.shape[0] == 1:
        # These weights are loaded once, before the loop.
        columns = [weights[0, j] for j in range(count)]
        rows = [row[None, :] for row in rows]
    else:
        columns = [weights[:, j][:, None] for j in range(count)]

    def element(*elements: Register) -> Register:
        total = elements[0] * elements[count]
        for j in range(1, count):
            total = _add_product(total, elements[j], elements[count + j])
        return total if base is None else elements[-1] + total

    operands = [*columns, *rows] if base is None else [*columns, *rows, base]
    return each(element, common_dtype(operands), *operands)


def matmul(left: Strided, right: Strided) -> Value:
    """Multiply two small matrices."""
    rank = left.shape[1]
    if isinstance(rank, int) and 1 < rank <= policy.LONG_SUM:
        return mixtures(left, [right[j, :] for j in range(rank)])
    shape = (*left.shape, right.shape[1])
    factors = in_memory(left[:, :, None]).broadcast(shape), right.broadcast(shape)
    return sum_of_products(*factors, axes=(1,))


def _vector_norm(x: Strided) -> Value:
    return operate("sqrt", sum_of_products(x, x, range(x.ndim)))


linalg = SimpleNamespace(vector_norm=_vector_norm)
