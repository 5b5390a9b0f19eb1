"""Making, joining and rearranging arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.builtins import SequenceBox
from autograd.tracer import getval, isbox


def holds_box(values: Any) -> bool:
    for value in values:
        if isbox(value) or (type(value) in (tuple, list) and holds_box(value)):
            return True
    return False


def never(*_: Any, **__: Any) -> bool:
    return False


def alike(arrays: Any) -> list[Any]:
    """All real or all complex, since autograd would hand a real one a complex cotangent."""
    complexes = [anp.iscomplexobj(x) for x in arrays]
    if not any(complexes):
        return list(arrays)
    return [x if flag else x + 0j for x, flag in zip(arrays, complexes, strict=True)]


def as_array(value: Any) -> Any:
    if type(value) in (tuple, list, SequenceBox) and (isbox(value) or holds_box(value)):
        return anp.array_from_args((), {}, *alike([as_array(x) for x in value]))
    return value if isbox(value) else np.asarray(value)


def astype(x: Any, dtype: Any = None, *_: Any, ndmin: int = 0, **__: Any) -> Any:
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


def _copy(x: Any, *args: Any, **kwargs: Any) -> Any:
    x = astype(x, *args, **kwargs)
    return anp.array(x) if isbox(x) else x


def take(x: Any, positions: Any) -> Any:
    """Entries of the flattened `x`."""
    if isinstance(positions, tuple | list):
        return type(positions)(take(x, part) for part in positions)
    return (x if x.ndim == 1 else anp.ravel(x))[positions]


def positions_in(x: Any) -> Any:
    """Of its entries when flattened, laid out in memory as they are."""
    positions = np.empty_like(getval(x), np.intp, subok=False)
    positions[...] = np.arange(positions.size).reshape(positions.shape)
    return positions


def _rearranged(function: Any, x: Any, *args: Any, **kwargs: Any) -> Any:
    """NumPy moves the positions about, so that every option means what it does there."""
    x = as_array(x)
    return take(x, function(positions_in(x), *args, **kwargs))


def _each_rearranged(function: Any, *arrays: Any, **kwargs: Any) -> Any:
    arrays = tuple(map(as_array, arrays))
    moved = function(*map(positions_in, arrays), **kwargs)
    if isinstance(moved, np.ndarray):
        return take(arrays[0], moved)
    return tuple(map(take, arrays, moved))


def _among_zeros(function: Any, x: Any, *args: Any, **kwargs: Any) -> Any:
    padded = concatenate([np.zeros(1, x.dtype), anp.ravel(x)])
    return padded[function(positions_in(x) + 1, *args, **kwargs)]


def _pad(array: Any, pad_width: Any, mode: Any = "constant", **kwargs: Any) -> Any:
    array = as_array(array)
    if mode == "constant" and not kwargs:
        return anp.pad(array, np.broadcast_to(pad_width, (array.ndim, 2)).tolist(), mode)
    if mode == "constant":
        fill = astype(kwargs["constant_values"], array.dtype)
        moved = np.pad(
            positions_in(array), pad_width, constant_values=positions_in(fill) + array.size
        )
        return concatenate([array, fill], None)[moved]
    if mode in ("edge", "wrap", "reflect", "symmetric") and kwargs.get("reflect_type") != "odd":
        return _rearranged(np.pad, array, pad_width, mode, **kwargs)
    if mode not in ("reflect", "symmetric", "mean", "linear_ramp") or "end_values" in kwargs:
        raise NotImplementedError(f"pad has no derivative in mode {mode!r}. Use concatenate.")
    # These are linear along each axis in turn.
    for axis, widths in enumerate(np.broadcast_to(pad_width, (array.ndim, 2))):
        unit_vectors = np.eye(array.shape[axis], dtype=array.dtype)
        matrix = np.stack([np.pad(unit, widths, mode, **kwargs) for unit in unit_vectors])
        array = anp.swapaxes(anp.swapaxes(array, axis, -1) @ matrix, axis, -1)
    return array


def _ordered(order: Any, x: Any, *args: Any, **kwargs: Any) -> Any:
    """NumPy's own result says which entry goes where."""
    values, positions = getval(x), positions_in(x)
    axis = kwargs.get("axis", next(iter(args[order is np.partition :]), -1))
    if axis is None:
        values, positions, axis = values.ravel(), positions.ravel(), -1
    ranks = np.argsort(np.argsort(order(getval(x), *args, **kwargs), axis, "stable"), axis)
    ascending = np.take_along_axis(positions, np.argsort(values, axis, "stable"), axis)
    return take(x, np.take_along_axis(ascending, ranks, axis))


def concatenate(arrays: Any, axis: int | None = 0, *, dtype: Any = None) -> Any:
    parts = alike([as_array(x) for x in arrays])
    if axis is None:
        parts, axis = [anp.ravel(x) for x in parts], 0
    joined = anp.concatenate_args(axis, *parts)
    return joined if dtype is None else astype(joined, dtype)


def _stack(arrays: Any, axis: int = 0, *, dtype: Any = None) -> Any:
    stacked = astype(list(arrays), dtype)
    return anp.moveaxis(stacked, 0, axis) if axis else stacked


def _joined(function: Any, arrays: Any, **kwargs: Any) -> Any:
    parts = [as_array(x) for x in arrays]
    starts = np.cumsum([0, *(x.size for x in parts)])
    moved = function([positions_in(x) + start for x, start in zip(parts, starts, strict=False)])
    return concatenate(parts, None, **kwargs)[moved]


def broadcast_to(x: Any, shape: Any, subok: bool = False) -> Any:
    x, shape = as_array(x), np.broadcast_shapes(shape)
    if x.ndim < len(shape):
        x = anp.reshape(x, (1,) * (len(shape) - x.ndim) + x.shape)
    return x if x.shape == shape else anp.broadcast_to(x, shape)


def _full(shape: Any, fill_value: Any, dtype: Any = None, **_: Any) -> Any:
    return _copy(broadcast_to(fill_value, shape), dtype)


def _full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None, **_: Any) -> Any:
    a = as_array(a)
    return _full(a.shape if shape is None else shape, fill_value, dtype or a.dtype)


def where(condition: Any, *choices: Any) -> Any:
    condition = getval(condition)
    if not holds_box(choices):
        return np.where(condition, *choices)
    shape = np.broadcast_shapes(np.shape(condition), *map(anp.shape, choices))
    spread = (broadcast_to(x, shape) if isbox(x) else x for x in alike(choices))
    return anp.where(np.asarray(condition), *spread)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, as_array(choice), default)
    return default


def _of_values(function: Any, *args: Any, **kwargs: Any) -> Any:
    return function(*map(getval, args), **kwargs)


def _in_a_fixed_order(a: Any, *args: Any, **kwargs: Any) -> bool:
    orders = {x for x in (*args, *kwargs.values()) if isinstance(x, str)}
    return orders <= {"C", "F"} and kwargs.keys() <= {"shape", "order"}


_REARRANGING = (
    *(np.reshape, np.ravel, np.transpose, np.matrix_transpose, np.rollaxis, np.roll, np.rot90),
    *(np.flip, np.tile, np.repeat, np.resize, np.diagonal, np.take, np.take_along_axis, np.delete),
    *(np.split, np.array_split, np.hsplit, np.vsplit, np.dsplit, np.unstack),
    np.lib.stride_tricks.sliding_window_view,
)
_REARRANGING_EACH = (np.atleast_1d, np.atleast_2d, np.atleast_3d, np.broadcast_arrays, np.meshgrid)
_DESCRIBING = (np.shape, np.ndim, np.result_type, np.iscomplexobj, np.may_share_memory, np.digitize)
_JOINING = (np.hstack, np.vstack, np.dstack, np.column_stack)

TAKE_SEQUENCES = frozenset({np.concatenate, np.stack, *_JOINING, np.select})
"""A list that these are given is not one array."""

_FAMILIES: dict[Any, Any] = {
    _rearranged: _REARRANGING,
    _each_rearranged: _REARRANGING_EACH,
    _among_zeros: (np.diag, np.diagflat, np.triu, np.tril),
    _ordered: (np.sort, np.partition),
    _joined: _JOINING,
    _of_values: _DESCRIBING,
}
REWRITES: dict[Any, Callable[..., Any]] = {
    f: partial(rewrite, f) for rewrite, family in _FAMILIES.items() for f in family
}
REWRITES |= {
    np.asarray: astype,
    np.asanyarray: astype,
    np.ascontiguousarray: astype,
    np.array: _copy,
    np.astype: _copy,
    np.copy: lambda a, *_, **__: _copy(a),
    np.pad: _pad,
    np.concatenate: concatenate,
    np.stack: _stack,
    np.broadcast_to: broadcast_to,
    np.full: _full,
    np.full_like: _full_like,
    np.where: where,
    np.select: _select,
}

SOUND: dict[Any, Callable[..., bool]] = {
    **dict.fromkeys((np.reshape, np.ravel), _in_a_fixed_order),
    np.transpose: lambda a, axes=None: axes is None or min(axes, default=0) >= 0,
    np.roll: lambda a, shift, axis=None: np.ndim(shift) == 0,
    np.pad: lambda array, pad_width, mode=None, **kwargs: (
        mode == "constant" and not kwargs and np.shape(pad_width) == (anp.ndim(array), 2)
    ),
    np.astype: lambda x, dtype, **_: (
        anp.ndim(x) > 0 and np.dtype(dtype).kind == anp.result_type(x).kind
    ),
}
