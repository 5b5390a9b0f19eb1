"""Reductions, running totals, differences and order statistics."""

from functools import partial
from math import prod
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from rkadjoint.backend import Array
from rkadjoint_native._record.emulation.formulas.entrywise import root, squared_magnitude
from rkadjoint_native._record.emulation.formulas.table import Axes, Formula, FormulaTable
from rkadjoint_native._record.emulation.primitives import Primitives

FORMULAS = FormulaTable()

_NEUTRAL: dict[np.ufunc, int] = {np.add: 0, np.multiply: 1}
"""The number that leaves a total as it is. The extremes have none, and use their `initial`."""


def _as_rows(xp: Primitives, a: Array, axis: Axes) -> tuple[Array, tuple[int, ...]]:
    """Return `a` with the given axes merged into a last one, and the numbers of those axes."""
    is_whole = axis is None or not a.ndim
    axes = tuple(range(a.ndim)) if is_whole else normalize_axis_tuple(axis, a.ndim)  # type: ignore[arg-type]
    if axes == (a.ndim - 1,):
        return a, axes
    kept = [k for k in range(a.ndim) if k not in axes]
    shape = (*(a.shape[k] for k in kept), prod(a.shape[k] for k in axes))
    return xp.reshape(xp.transpose(a, (*kept, *axes)), shape), axes


def _summable(xp: Primitives, a: Any, dtype: Any) -> Array:
    """Return `a` in the dtype in which NumPy adds or multiplies it up."""
    a = xp.asarray(a, dtype)
    if dtype is None and a.dtype.kind in "biu":
        return xp.asarray(a, np.uint if a.dtype.kind == "u" else np.int_)
    return a


def _reduce(
    ufunc: np.ufunc,
    xp: Primitives,
    a: Any,
    axis: Axes = None,
    dtype: Any = None,
    out: None = None,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Array:
    """Reduce by `np.add`, `multiply`, `maximum` or `minimum`, with the options of `np.sum`."""
    a = _summable(xp, a, dtype) if ufunc in _NEUTRAL else xp.asarray(a, dtype)
    if initial is not None:
        initial = xp.asarray(initial, a.dtype)
    if where is not True:
        a = xp.where(where, a, _NEUTRAL.get(ufunc, initial))
    rows, axes = _as_rows(xp, a, axis)
    if rows.shape[-1]:
        result = xp.reduce_rows(ufunc, rows)
    else:
        result = xp.full(rows.shape[:-1], _NEUTRAL.get(ufunc, initial), a.dtype)
    if initial is not None:
        result = xp.call(ufunc, result, initial)
    return xp.expand_dims(result, axes) if keepdims else result


def _extreme(
    ufunc: np.ufunc, xp: Primitives, a: Any, axis: Axes = None, *rest: Any, **options: Any
) -> Array:
    """Reduce with the options of `np.max`, which has no dtype among them."""
    return _reduce(ufunc, xp, a, axis, None, *rest, **options)


def _logical(
    ufunc: np.ufunc, xp: Primitives, a: Any, axis: Axes = None, *rest: Any, **options: Any
) -> Array:
    """Reduce truth values: their sum as booleans is `any`, and their product is `all`."""
    return _reduce(ufunc, xp, a, axis, bool, *rest, **options)


def _along_first_axis(
    formula: Formula, xp: Primitives, a: Any, axis: Axes = 0, **options: Any
) -> Array:
    """Apply a formula as the `reduce` or `accumulate` of a ufunc, whose default axis is 0."""
    return formula(xp, a, axis, **options)


def _count(xp: Primitives, a: Array, axis: Axes, keepdims: bool, mask: Any) -> Array:
    """Return how many entries each result of a reduction is made of."""
    if mask is not True:
        real = np.finfo(np.result_type(a.dtype, 1.0)).dtype
        return xp.sum(xp.broadcast_to(mask, a.shape), axis, real, keepdims=keepdims)
    if axis is None:
        return a.size
    return prod(a.shape[k] for k in normalize_axis_tuple(axis, a.ndim))


@FORMULAS.of(np.mean)
def _mean(
    xp: Primitives,
    a: Any,
    axis: Axes = None,
    dtype: Any = None,
    out: None = None,
    keepdims: bool = False,
    *,
    where: Any = True,
) -> Array:
    a = xp.asarray(a)
    total = _reduce(np.add, xp, a, axis, dtype, keepdims=keepdims, where=where)
    return total / _count(xp, a, axis, keepdims, where)


@FORMULAS.of(np.var)
def _var(
    xp: Primitives,
    a: Any,
    axis: Axes = None,
    dtype: Any = None,
    out: None = None,
    ddof: float = 0,
    keepdims: bool = False,
    *,
    where: Any = True,
    mean: Any = None,
    correction: float = 0,
) -> Array:
    a = xp.asarray(a)
    if mean is None:
        mean = _mean(xp, a, axis, keepdims=True, where=where)
    squares = squared_magnitude(xp, a - mean)
    total = _reduce(np.add, xp, squares, axis, dtype, keepdims=keepdims, where=where)
    freedom = _count(xp, a, axis, keepdims, where) - ddof - correction
    return total / (freedom * (freedom > 0))


@FORMULAS.of(np.std)
def _std(xp: Primitives, *arguments: Any, **options: Any) -> Array:
    return root(xp, _var(xp, *arguments, **options))


@FORMULAS.of(np.ptp)
def _ptp(xp: Primitives, a: Any, axis: Axes = None, *, keepdims: bool = False) -> Array:
    return xp.max(a, axis, keepdims=keepdims) - xp.min(a, axis, keepdims=keepdims)


@FORMULAS.of(np.count_nonzero)
def _count_nonzero(xp: Primitives, a: Any, axis: Axes = None, *, keepdims: bool = False) -> Array:
    return xp.sum(xp.not_equal(a, 0), axis, keepdims=keepdims)


@FORMULAS.of(np.trace)
def _trace(
    xp: Primitives, a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1, dtype: Any = None
) -> Array:
    return _reduce(np.add, xp, xp.diagonal(a, offset, axis1, axis2), -1, dtype)


# Reductions that leave out NaN


def _nan_as(
    number: int, formula: Formula, xp: Primitives, a: Any, *rest: Any, **options: Any
) -> Array:
    """Apply a formula with a neutral number in place of each NaN."""
    a = xp.asarray(a)
    if a.dtype.kind in "fc":
        a = xp.where(xp.isnan(a), number, a)
    return formula(xp, a, *rest, **options)


def _nan_masked(
    formula: Formula, xp: Primitives, a: Any, *rest: Any, where: Any = True, **options: Any
) -> Array:
    """Apply a formula that takes `where` to the entries that are not NaN."""
    return _nan_as(0, formula, xp, a, *rest, where=~xp.isnan(a) & where, **options)


def _nan_extreme(
    ufunc: np.ufunc, xp: Primitives, a: Any, axis: Axes = None, *, keepdims: bool = False
) -> Array:
    """Return the largest or smallest entry that is not NaN, or NaN where there is no other."""
    is_missing = xp.isnan(a)
    worst = -np.inf if ufunc is np.maximum else np.inf
    best = _reduce(ufunc, xp, xp.where(is_missing, worst, a), axis, keepdims=keepdims)
    return xp.where(xp.all(is_missing, axis, keepdims=keepdims), np.nan, best)


# Running totals and differences


def _accumulate(
    ufunc: np.ufunc,
    xp: Primitives,
    a: Any,
    axis: int | None = None,
    dtype: Any = None,
    out: None = None,
) -> Array:
    """Return the running totals, in log n rounds that each double the reach of every entry."""
    a = _summable(xp, a, dtype) if ufunc in _NEUTRAL else xp.asarray(a, dtype)
    if axis is None or not a.ndim:
        a = xp.ravel(a)
        axis = 0
    totals = xp.swapaxes(a, 0, axis)
    reach = 1
    while reach < len(totals):
        totals = xp.concatenate([totals[:reach], xp.call(ufunc, totals[reach:], totals[:-reach])])
        reach *= 2
    return xp.swapaxes(totals, 0, axis)


def _cumulative(
    ufunc: np.ufunc,
    xp: Primitives,
    x: Any,
    /,
    *,
    axis: int | None = None,
    dtype: Any = None,
    include_initial: bool = False,
) -> Array:
    """Return the running totals, with the options of the array API."""
    totals = _accumulate(ufunc, xp, x, axis, dtype)
    if include_initial:
        return xp.insert(totals, 0, _NEUTRAL[ufunc], axis)
    return totals


@FORMULAS.of(np.diff)
def _diff(
    xp: Primitives, a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None
) -> Array:
    a = xp.asarray(a)
    if n == 0:
        return a
    edge_shape = tuple(1 if k == axis % a.ndim else size for k, size in enumerate(a.shape))
    parts = [x for x in (prepend, a, append) if x is not None]
    if len(parts) > 1:
        a = xp.concatenate(
            [x if xp.ndim(x) else xp.broadcast_to(x, edge_shape) for x in parts], axis
        )
    before_axis = (slice(None),) * (axis % a.ndim)
    difference = xp.not_equal if a.dtype == bool else xp.subtract
    for _ in range(n):
        a = difference(a[(*before_axis, slice(1, None))], a[(*before_axis, slice(-1))])
    return a


# Order statistics


def _position_of_best(
    beats: np.ufunc, xp: Primitives, a: Any, axis: int | None = None, *, keepdims: bool = False
) -> Array:
    """Return `argmax` or `argmin` by a tournament, which NaN wins, and the earlier of equals."""
    values, axes = _as_rows(xp, xp.asarray(a), axis)
    positions = np.broadcast_to(np.arange(values.shape[-1]), values.shape)
    while values.shape[-1] > 1:
        paired = values.shape[-1] // 2 * 2
        earlier = values[..., 0:paired:2]
        later = values[..., 1:paired:2]
        later_wins = xp.call(beats, later, earlier) | (xp.isnan(later) & ~xp.isnan(earlier))
        winners = xp.where(later_wins, positions[..., 1:paired:2], positions[..., 0:paired:2])
        positions = xp.concatenate([winners, positions[..., paired:]], -1)
        values = xp.concatenate([xp.where(later_wins, later, earlier), values[..., paired:]], -1)
    return xp.expand_dims(positions[..., 0], axes) if keepdims else positions[..., 0]


@FORMULAS.of(np.sort)
def _sort(
    xp: Primitives, a: Any, axis: int | None = -1, kind: Any = None, *, stable: Any = None
) -> Array:
    """Sort by odd-even transposition: n rounds in which neighbours change places. NaN goes last."""
    rows = xp.ravel(a) if axis is None else xp.swapaxes(a, axis, -1)
    size = rows.shape[-1]
    for sweep in range(size):
        left = np.arange(sweep % 2, size - 1, 2)
        idle = np.setdiff1d(np.arange(size), [left, left + 1])
        first = rows[..., left]
        second = rows[..., left + 1]
        swaps = (second < first) | xp.isnan(first)
        parts = [xp.where(swaps, second, first), xp.where(swaps, first, second), rows[..., idle]]
        rows = xp.concatenate(parts, -1)[..., np.argsort(np.concatenate([left, left + 1, idle]))]
    return rows if axis is None else xp.swapaxes(rows, axis, -1)


@FORMULAS.of(np.median)
def _median(xp: Primitives, a: Any, axis: Axes = None, *, keepdims: bool = False) -> Array:
    rows, axes = _as_rows(xp, xp.asarray(a), axis)
    ordered = xp.sort(rows)
    size = rows.shape[-1]
    middle = _mean(xp, ordered[..., (size - 1) // 2 : size // 2 + 1], -1)
    median = xp.where(xp.isnan(ordered[..., -1]), np.nan, middle)
    return xp.expand_dims(median, axes) if keepdims else median


FORMULAS.update(
    {
        np.sum: partial(_reduce, np.add),
        np.prod: partial(_reduce, np.multiply),
        np.max: partial(_extreme, np.maximum),
        np.amax: partial(_extreme, np.maximum),
        np.min: partial(_extreme, np.minimum),
        np.amin: partial(_extreme, np.minimum),
        np.any: partial(_logical, np.add),
        np.all: partial(_logical, np.multiply),
        np.logical_or.reduce: partial(_along_first_axis, partial(_logical, np.add)),
        np.logical_and.reduce: partial(_along_first_axis, partial(_logical, np.multiply)),
        np.cumsum: partial(_accumulate, np.add),
        np.cumprod: partial(_accumulate, np.multiply),
        np.cumulative_sum: partial(_cumulative, np.add),
        np.cumulative_prod: partial(_cumulative, np.multiply),
        np.nansum: partial(_nan_as, 0, partial(_reduce, np.add)),
        np.nanprod: partial(_nan_as, 1, partial(_reduce, np.multiply)),
        np.nancumsum: partial(_nan_as, 0, partial(_accumulate, np.add)),
        np.nancumprod: partial(_nan_as, 1, partial(_accumulate, np.multiply)),
        np.nanmean: partial(_nan_masked, _mean),
        np.nanvar: partial(_nan_masked, _var),
        np.nanstd: partial(_nan_masked, _std),
        np.nanmax: partial(_nan_extreme, np.maximum),
        np.nanmin: partial(_nan_extreme, np.minimum),
        np.argmax: partial(_position_of_best, np.greater),
        np.argmin: partial(_position_of_best, np.less),
    }
)
for _ufunc in (np.add, np.multiply, np.maximum, np.minimum):
    FORMULAS[_ufunc.reduce] = partial(_along_first_axis, partial(_reduce, _ufunc))
    FORMULAS[_ufunc.accumulate] = partial(_along_first_axis, partial(_accumulate, _ufunc))
