"""Making, joining and rearranging traced arrays, and some entrywise functions of them."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np
from numpy.typing import NDArray

from rkadjoint.backend import Array
from rkadjoint_autograd._graph import shape_of
from rkadjoint_autograd._internals import SequenceBox, array_of_parts, getval, isbox


def holds_box(values: Iterable[Any]) -> bool:
    """Whether any of the values, or of the lists among them, is traced."""
    for value in values:
        if isbox(value) or (type(value) in (tuple, list) and holds_box(value)):
            return True
    return False


def alike(arrays: Sequence[Array]) -> list[Array]:
    """Make all complex if one is, since autograd would hand a real one a complex cotangent."""
    are_complex = [np.iscomplexobj(getval(x)) for x in arrays]
    if not any(are_complex):
        return list(arrays)
    return [x if is_complex else x + 0j for x, is_complex in zip(arrays, are_complex, strict=True)]


def as_array(value: Any) -> Array:
    """Return a number, an array or nested lists as one array, which is traced if any part is."""
    if type(value) in (tuple, list, SequenceBox) and (isbox(value) or holds_box(value)):
        parts = alike([as_array(x) for x in value])
        return array_of_parts((), {}, *parts) if array_of_parts else anp.array(parts)
    return value if isbox(value) else np.asarray(value)


def astype(x: Any, dtype: Any = None, *_: Any, ndmin: int = 0, **__: Any) -> Array:
    """Convert as `np.asarray` does. An integer has no derivative, and so is not traced."""
    x = as_array(x)
    if x.ndim < ndmin:
        x = anp.reshape(x, (1,) * (ndmin - x.ndim) + x.shape)
    if dtype is None or np.dtype(dtype) in (x.dtype, object):
        return x
    if not isbox(x) or np.dtype(dtype).kind not in "fc":
        return np.asarray(getval(x)).astype(dtype)
    if np.dtype(dtype).kind != x.dtype.kind:
        x = anp.real(x) if x.dtype.kind == "c" else x + 0j
    return anp.astype(x if x.ndim else anp.array(x), dtype)


def _copy(x: Any, *args: Any, **kwargs: Any) -> Array:
    x = astype(x, *args, **kwargs)
    return anp.array(x) if isbox(x) else x


def concatenate(arrays: Iterable[Any], axis: int | None = 0, *, dtype: Any = None) -> Array:
    """Join arrays as `np.concatenate` does."""
    parts = alike([as_array(x) for x in arrays])
    if axis is None:
        joined = anp.concatenate([anp.ravel(x) for x in parts])
    else:
        joined = anp.concatenate(parts, axis)
    return joined if dtype is None else astype(joined, dtype)


def _stack(arrays: Iterable[Any], axis: int = 0, *, dtype: Any = None) -> Array:
    stacked = astype(list(arrays), dtype)
    return anp.moveaxis(stacked, 0, axis) if axis else stacked


def broadcast_to(x: Any, shape: Any, subok: bool = False) -> Array:
    """Broadcast as NumPy does. autograd's own rule cannot add axes."""
    x = as_array(x)
    shape = np.broadcast_shapes(shape)
    if x.ndim < len(shape):
        x = anp.reshape(x, (1,) * (len(shape) - x.ndim) + x.shape)
    return x if x.shape == shape else anp.broadcast_to(x, shape)


def _full(shape: Any, fill_value: Any, dtype: Any = None, **_: Any) -> Array:
    return _copy(broadcast_to(fill_value, shape), dtype)


def _full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None, **_: Any) -> Array:
    a = as_array(a)
    return _full(
        a.shape if shape is None else shape, fill_value, a.dtype if dtype is None else dtype
    )


def where(condition: Any, *choices: Any) -> Array:
    """Choose as `np.where` does. autograd's own rule does not broadcast."""
    condition = getval(condition)
    if not holds_box(choices):
        return np.where(condition, *choices)
    shape = np.broadcast_shapes(np.shape(condition), *map(shape_of, choices))
    spread = (broadcast_to(x, shape) if isbox(x) else x for x in alike(choices))
    return anp.where(np.asarray(condition), *spread)


# Rearranging


def _positions_in(x: Array) -> NDArray[np.intp]:
    """Return the position of each entry in the flattened array, laid out in memory as `x` is."""
    positions = np.empty_like(getval(x), np.intp, subok=False)
    positions[...] = np.arange(positions.size).reshape(positions.shape)
    return positions


def rearranged(move: Callable[..., Any], *arrays: Any) -> Any:
    """Apply a function that only copies entries about, by applying it to their positions."""
    parts = [as_array(x) for x in arrays]
    starts = np.cumsum([0, *(part.size for part in parts[:-1])])
    moved = move(
        *(np.asarray(_positions_in(x) + start) for x, start in zip(parts, starts, strict=True))
    )
    if len(parts) > 1:
        entries = concatenate(parts, None)
    else:
        entries = parts[0] if parts[0].ndim == 1 else anp.ravel(parts[0])
    if isinstance(moved, tuple | list):
        return type(moved)(entries[positions] for positions in moved)
    return entries[moved]


def _ordered(order: Callable[..., Any], x: Array, *args: Any, **kwargs: Any) -> Array:
    """Apply `np.sort` or `np.partition`, whose own result says which entry goes where."""
    after_kth = args[1:] if order is np.partition else args
    axis = after_kth[0] if after_kth else kwargs.get("axis", -1)
    values = getval(x)
    result = order(values, *args, **kwargs)
    if axis is None:
        x = anp.ravel(x)
        values = values.ravel()
        axis = -1
    ranks = np.argsort(np.argsort(result, axis, "stable"), axis)
    sources = np.take_along_axis(np.argsort(values, axis, "stable"), ranks, axis)
    return rearranged(lambda positions: np.take_along_axis(positions, sources, axis), x)


def _of_values(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    return function(*map(getval, args), **kwargs)


def _hypot(a: Array, b: Array) -> Array:
    """Return the length, with a derivative of zero at the origin."""
    square = a * a + b * b
    vanishes = getval(square) == 0
    return where(vanishes, 0.0, anp.sqrt(where(vanishes, 1.0, square)))


_WITHOUT_A_DERIVATIVE = (
    np.shape,
    np.ndim,
    np.result_type,
    np.iscomplexobj,
    np.may_share_memory,
    np.signbit,
    np.digitize,
)

REWRITES: dict[Any, Callable[..., Any]] = {
    **{function: partial(_of_values, function) for function in _WITHOUT_A_DERIVATIVE},
    np.asarray: astype,
    np.asanyarray: astype,
    np.ascontiguousarray: astype,
    np.array: _copy,
    np.astype: _copy,
    np.copy: lambda a, *_, **__: _copy(a),
    np.concatenate: concatenate,
    np.stack: _stack,
    np.broadcast_to: broadcast_to,
    np.full: _full,
    np.full_like: _full_like,
    np.where: where,
    np.sort: partial(_ordered, np.sort),
    np.partition: partial(_ordered, np.partition),
    np.dot: lambda a, b: anp.dot(*alike([as_array(a), as_array(b)])),
    np.positive: lambda x: x * 1,
    np.cbrt: lambda x: anp.abs(x) ** (1 / 3) * np.sign(getval(x)),
    np.fmod: lambda a, b: a - b * np.trunc(getval(a) / getval(b)),
    np.hypot: _hypot,
    np.arccosh: lambda x: anp.log(x + anp.sqrt(x + 1) * anp.sqrt(x - 1)),
}
"""The rewrites of functions that have no formula, since the native recorder needs none."""
