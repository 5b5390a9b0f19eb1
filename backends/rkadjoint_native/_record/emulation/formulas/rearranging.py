"""NumPy's functions that only move entries about, or put zeros among them.

NumPy itself moves the labels of the entries, so every option means just what it does there.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from rkadjoint.backend import Array
from rkadjoint_native._record.emulation.formulas.table import FormulaTable
from rkadjoint_native._record.emulation.primitives import Primitives

FORMULAS = FormulaTable()

_OF_ONE_ARRAY = (
    *(np.reshape, np.ravel, np.transpose, np.matrix_transpose, np.swapaxes, np.moveaxis),
    *(np.rollaxis, np.squeeze, np.expand_dims, np.broadcast_to, np.diagonal, np.roll, np.rot90),
    *(np.flip, np.fliplr, np.flipud, np.tile, np.repeat, np.resize, np.take_along_axis, np.delete),
    *(np.split, np.array_split, np.hsplit, np.vsplit, np.dsplit, np.unstack),
    *(np.fft.fftshift, np.fft.ifftshift, np.lib.stride_tricks.sliding_window_view),
)
_OF_EACH_ARRAY = (np.atleast_1d, np.atleast_2d, np.atleast_3d, np.broadcast_arrays, np.meshgrid)
JOINING = (np.concatenate, np.stack, np.hstack, np.vstack, np.dstack, np.column_stack)
_AMONG_ZEROS = (np.diagflat, np.triu, np.tril)

_PADS_THAT_COPY = ("edge", "wrap", "reflect", "symmetric")
_LINEAR_PADS = ("reflect", "symmetric", "mean", "linear_ramp")


def _move(
    function: Callable[..., Any], xp: Primitives, a: Any, /, *rest: Any, **options: Any
) -> Any:
    """Rearrange the first argument, by indices and counts that are constant."""
    if xp.varies((*rest, *options.values())):
        raise NotImplementedError(
            f"np.{function.__name__} is given an index or a count that varies. Index with []."
        )
    rest = xp.plain(rest)
    options = {name: xp.plain(value) for name, value in options.items()}
    return xp.rearranged(lambda labels: function(labels, *rest, **options), a)


def _move_each(function: Callable[..., Any], xp: Primitives, *arrays: Any, **options: Any) -> Any:
    """Rearrange each argument into a result of its own, which may depend on the others' shapes."""
    if len(arrays) == 1:
        return _move(function, xp, arrays[0], **options)
    blanks = [np.empty(xp.shape(array), bool) for array in arrays]

    def move(position: int, labels: Any) -> Any:
        return function(*blanks[:position], labels, *blanks[position + 1 :], **options)[position]

    return tuple(xp.rearranged(partial(move, k), array) for k, array in enumerate(arrays))


def _join(
    function: Callable[..., Any],
    xp: Primitives,
    arrays: Iterable[Any],
    *rest: Any,
    dtype: Any = None,
    **options: Any,
) -> Array:
    """Join a sequence of arrays into one."""
    joined = xp.rearranged(lambda *labels: function(labels, *rest, **options), *arrays)
    return joined if dtype is None else xp.asarray(joined, dtype)


def _among_zeros(function: Callable[..., Any], xp: Primitives, a: Any, /, k: int = 0) -> Array:
    """Place the entries of `a` in a new array that is otherwise zero."""
    a = xp.asarray(a)

    def move(labels: Any, zero: Any) -> Any:
        placed = function(labels, k)
        placed[~function(np.ones(labels.shape, bool), k)] = zero
        return placed

    return xp.rearranged(move, a, xp.zeros((), a.dtype))


FORMULAS.update({function: partial(_move, function) for function in _OF_ONE_ARRAY})
FORMULAS.update({function: partial(_move_each, function) for function in _OF_EACH_ARRAY})
FORMULAS.update({function: partial(_join, function) for function in JOINING})
FORMULAS.update({function: partial(_among_zeros, function) for function in _AMONG_ZEROS})


@FORMULAS.of(np.diag)
def _diag(xp: Primitives, v: Any, k: int = 0) -> Array:
    if xp.ndim(v) == 1:
        return _among_zeros(np.diag, xp, v, k)
    return _move(np.diag, xp, v, k)


@FORMULAS.of(np.take)
def _take(
    xp: Primitives, a: Any, indices: Any, axis: int | None = None, *, mode: str = "raise"
) -> Array:
    if not xp.varies(indices):
        return _move(np.take, xp, a, indices, axis, mode=mode)
    a = xp.ravel(a) if axis is None else xp.asarray(a)
    axis = 0 if axis is None else axis % a.ndim
    indices = xp.asarray(indices, np.intp)
    if mode == "wrap":
        indices = indices % a.shape[axis]
    elif mode == "clip":
        indices = xp.clip(indices, 0, a.shape[axis] - 1)
    return a[(slice(None),) * axis + (indices,)]


@FORMULAS.of(np.append)
def _append(xp: Primitives, arr: Any, values: Any, axis: int | None = None) -> Array:
    return xp.rearranged(partial(np.append, axis=axis), arr, values)


@FORMULAS.of(np.insert)
def _insert(xp: Primitives, arr: Any, obj: Any, values: Any, axis: int | None = None) -> Array:
    arr = xp.asarray(arr)
    values = xp.asarray(values, arr.dtype)
    return xp.rearranged(lambda old, new: np.insert(old, xp.plain(obj), new, axis), arr, values)


@FORMULAS.of(np.pad)
def _pad(
    xp: Primitives, array: Any, pad_width: Any, mode: Any = "constant", **options: Any
) -> Array:
    array = xp.asarray(array)
    if mode == "constant":
        fill = xp.asarray(options.pop("constant_values", 0), array.dtype)

        def move(labels: Any, fill_labels: Any) -> Any:
            return np.pad(labels, xp.plain(pad_width), constant_values=fill_labels, **options)

        return xp.rearranged(move, array, fill)
    if mode in _PADS_THAT_COPY and options.get("reflect_type") != "odd":
        return _move(np.pad, xp, array, pad_width, mode, **options)
    is_linear = mode in _LINEAR_PADS and options.keys() <= {"reflect_type"}
    if not is_linear or array.dtype.kind not in "fc":
        raise NotImplementedError(f"np.pad has no formula in mode {mode!r}. Use np.concatenate.")
    # The padding of each axis is a matrix, whose rows NumPy gives by padding the unit vectors.
    for axis, widths in enumerate(np.broadcast_to(pad_width, (array.ndim, 2))):
        units = np.eye(array.shape[axis], dtype=array.dtype)
        matrix = np.stack([np.pad(unit, widths, mode, **options) for unit in units])
        array = xp.swapaxes(xp.swapaxes(array, axis, -1) @ matrix, axis, -1)
    return xp.ascontiguousarray(array)
