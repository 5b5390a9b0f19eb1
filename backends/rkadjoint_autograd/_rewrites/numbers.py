"""Entrywise functions, reductions, products and tables."""

from collections.abc import Callable
from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox
from numpy.lib.array_utils import normalize_axis_tuple

from rkadjoint_autograd._indexing import scatter
from rkadjoint_autograd._rewrites.arrays import (
    alike,
    as_array,
    astype,
    broadcast_to,
    concatenate,
    never,
    positions_in,
    take,
    where,
)

SINC_SERIES_BELOW = 1e-2
"""Where three terms of the series are exact to rounding, and the quotient's derivatives are not."""


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    """As in autograd's own rule, an entry that is at a bound has no derivative."""
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    a = a if low is None else where(getval(a) <= getval(low), low, a)
    return a if high is None else where(getval(a) >= getval(high), high, a)


def _sinc(x: Any) -> Any:
    angle = np.pi * x
    small = np.abs(getval(angle)) < SINC_SERIES_BELOW
    large = where(small, 1.0, angle)
    return where(small, 1 - angle**2 / 6 + angle**4 / 120, anp.sin(large) / large)


def _sign(x: Any) -> Any:
    if not anp.iscomplexobj(x):
        return np.sign(getval(x))
    return x / where(getval(x) == 0, 1.0, anp.abs(x))


def _heaviside(x: Any, at_zero: Any) -> Any:
    return where(getval(x) == 0, at_zero, np.heaviside(getval(x), getval(at_zero)))


def root(total: Any, order: float = 2) -> Any:
    """With the derivative zero at zero, so that that of the drag |v| v is right at rest."""
    vanishes = getval(total) == 0
    return where(vanishes, 0.0, where(vanishes, 1.0, total) ** (1 / order))


# Reductions


def _axes(a: Any, axis: Any) -> tuple[int, ...]:
    return tuple(range(a.ndim)) if axis is None else normalize_axis_tuple(axis, a.ndim)


def _product(a: Any, axis: Any, keepdims: bool) -> Any:
    """In pairs, since autograd's rule divides by each factor."""
    axes = _axes(a, axis)
    kept = [k for k in range(a.ndim) if k not in axes]
    rows = anp.reshape(anp.transpose(a, (*axes, *kept)), (-1, *[a.shape[k] for k in kept]))
    while (half := len(rows) // 2) > 0:
        rows = concatenate([rows[:half] * rows[half : 2 * half], rows[2 * half :]])
    return anp.expand_dims(rows[0], axes) if keepdims else rows[0]


def _masked(mask: Any, a: Any, neutral: Any) -> Any:
    return a if mask is True else where(mask, a, neutral)


def _reduction(reduce: Any, combine: Any, neutral: float) -> Callable[..., Any]:
    def reduction(
        a: Any,
        axis: Any = None,
        dtype: Any = None,
        out: None = None,
        keepdims: bool = False,
        initial: Any = None,
        where: Any = True,
    ) -> Any:
        result = reduce(_masked(where, astype(a, dtype), neutral), axis=axis, keepdims=keepdims)
        return result if initial is None else combine(result, initial)

    return reduction


def _extreme(reduce: Any, combine: Any, neutral: float) -> Callable[..., Any]:
    reduction = _reduction(reduce, combine, neutral)
    return lambda a, axis=None, *args, **kwargs: reduction(a, axis, None, *args, **kwargs)


_sum = _reduction(anp.sum, anp.add, 0.0)


def _ufunc_reduction(
    reduction: Any, a: Any, axis: Any = 0, dtype: Any = None, **kwargs: Any
) -> Any:
    return reduction(astype(a, dtype), axis, **kwargs)


def _count(a: Any, axis: Any, keepdims: bool, mask: Any) -> Any:
    return np.sum(np.ones(a.shape, np.finfo(a.dtype).dtype), axis, keepdims=keepdims, where=mask)


def _mean(
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    out: None = None,
    keepdims: bool = False,
    *,
    where: Any = True,
) -> Any:
    return _sum(a, axis, dtype, keepdims=keepdims, where=where) / _count(a, axis, keepdims, where)


def _var(
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    out: None = None,
    ddof: float = 0,
    keepdims: bool = False,
    *,
    where: Any = True,
    mean: Any = None,
    correction: float = 0,
) -> Any:
    gap = a - (_mean(a, axis, keepdims=True, where=where) if mean is None else mean)
    total = _sum(squared(gap), axis, dtype, keepdims=keepdims, where=where)
    return total / (_count(a, axis, keepdims, where) - ddof - correction)


def squared(x: Any) -> Any:
    """|x|^2, with its second derivative at zero."""
    return anp.real(x * anp.conj(x)) if anp.iscomplexobj(x) else x * x


def _is_plain_reduction(a: Any, axis: Any = None, *args: Any, **kwargs: Any) -> bool:
    given = {name for name, value in kwargs.items() if value is not None}
    return not args and given <= {"keepdims", "ddof"}


def _cumprod(a: Any, axis: int | None = None, dtype: Any = None, out: None = None) -> Any:
    a = astype(anp.ravel(a) if axis is None else anp.swapaxes(a, 0, axis), dtype)
    reach = 1
    while reach < len(a):
        a, reach = concatenate([a[:reach], a[reach:] * a[:-reach]]), 2 * reach
    return anp.swapaxes(a, 0, axis or 0)


def _cumulative(running: Any, neutral: float) -> Callable[..., Any]:
    def cumulative(
        x: Any, *, axis: Any = None, dtype: Any = None, include_initial: bool = False
    ) -> Any:
        result = running(astype(x, dtype, ndmin=1), axis or 0)
        widths = [
            (include_initial * (k == (axis or 0) % result.ndim), 0) for k in range(result.ndim)
        ]
        return anp.pad(result, widths, "constant") + np.pad(
            np.zeros(result.shape, result.dtype), widths, constant_values=neutral
        )

    return cumulative


def _trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1, dtype: Any = None) -> Any:
    return _sum(take(a, np.diagonal(positions_in(a), offset, axis1, axis2)), -1, dtype)


# Products and tables


def _einsum(*operands: Any, **kwargs: Any) -> Any:
    """With diagonals taken and axes of length 1 stretched beforehand."""
    inputs, output, _ = anp.parse_einsum_input(*operands)
    terms = inputs.split(",")
    arrays = operands[1:] if isinstance(operands[0], str) else operands[: 2 * len(terms) : 2]
    sizes: dict[str, int] = {}
    for term, x in zip(terms, arrays, strict=True):
        for letter, size in zip(term, anp.shape(x), strict=True):
            sizes[letter] = max(sizes.get(letter, 0), size)
    distinct, factors = ["".join(dict.fromkeys(term)) for term in terms], []
    for term, letters, x in zip(terms, distinct, map(as_array, arrays), strict=True):
        x = x if term == letters else take(x, np.einsum(f"{term}->{letters}", positions_in(x)))
        factors.append(broadcast_to(x, [sizes[letter] for letter in letters]))
    return anp.einsum(f"{','.join(distinct)}->{output}", *factors, **kwargs)


def _is_plain_einsum(subscripts: Any, *arrays: Any, **_: Any) -> bool:
    if not isinstance(subscripts, str):
        return False
    terms = anp.parse_einsum_input(subscripts, *arrays)[0].split(",")
    sizes = {
        x for t, a in zip(terms, arrays, strict=True) for x in zip(t, anp.shape(a), strict=True)
    }
    return len(sizes) == len(dict(sizes)) and all(len(set(term)) == len(term) for term in terms)


def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    short, long = sorted((astype(a, ndmin=1), astype(v, ndmin=1)), key=len)
    overhang = len(short) - 1
    padded = anp.pad(long, [(overhang, overhang)], "constant")
    start, count = {
        "full": (0, len(long) + overhang),
        "same": (overhang // 2, len(long)),
        "valid": (overhang, len(long) - overhang),
    }[mode]
    return padded[np.arange(start, start + count)[:, None] + np.arange(overhang, -1, -1)] @ short


def _correlate(a: Any, v: Any, mode: str = "valid") -> Any:
    a, v = as_array(a), anp.conj(as_array(v))
    return _convolve(a, v[::-1], mode) if len(a) >= len(v) else _convolve(a[::-1], v, mode)[::-1]


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    x, knots, values = as_array(x), as_array(xp), as_array(fp)
    if period is not None:
        order = np.argsort(getval(knots % period))
        x, knots, values = (
            x % period,
            (knots % period)[order],
            values[[order[-1], *order, order[0]]],
        )
        knots = concatenate([knots[-1:] - period, knots, knots[:1] + period])
    at, edges = getval(x), getval(knots)
    after = np.searchsorted(edges, at, "right")
    low, high = np.maximum(after - 1, 0), np.minimum(after, len(edges) - 1)
    width = where(low == high, 1.0, knots[high] - knots[low])
    result = values[low] + (values[high] - values[low]) / width * (x - knots[low])
    result = result if left is None else where(at < edges[0], left, result)
    return result if right is None else where(at > edges[-1], right, result)


def _linspace(
    start: Any, stop: Any, num: int = 50, endpoint: bool = True, retstep: bool = False
) -> Any:
    fractions, step = np.linspace(0, 1, num, endpoint, retstep=True)
    length = as_array(stop) - as_array(start)
    points = start + fractions.reshape(-1, *[1] * anp.ndim(length)) * length
    return (points, step * length) if retstep else points


def _bincount(x: Any, weights: Any, minlength: int = 0) -> Any:
    return scatter(weights, np.asarray(x), (max(np.max(x) + 1, minlength),))


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    axes = int(axes) if np.isscalar(axes) else [np.ravel(x).tolist() for x in axes]  # type: ignore[arg-type]
    return anp.tensordot(as_array(a), as_array(b), axes)


def _are_vectors(*args: Any, **kwargs: Any) -> bool:
    return not kwargs and all(getattr(x, "ndim", 0) == 1 for x in args)


_max, _min = _extreme(anp.max, anp.maximum, -np.inf), _extreme(anp.min, anp.minimum, np.inf)
_prod = _reduction(_product, anp.multiply, 1.0)

REWRITES: dict[Any, Callable[..., Any]] = {
    np.clip: _clip,
    np.sinc: _sinc,
    np.sign: _sign,
    np.heaviside: _heaviside,
    np.positive: lambda x: x * 1,
    np.float_power: anp.power,
    np.cbrt: lambda x: anp.abs(x) ** (1 / 3) * np.sign(getval(x)),
    np.copysign: lambda a, b: anp.abs(a) * np.copysign(1, getval(b)),
    np.fmod: lambda a, b: a - b * np.trunc(getval(a) / getval(b)),
    np.hypot: lambda a, b: root(a * a + b * b),
    np.arccosh: lambda x: anp.log(x + anp.sqrt(x + 1) * anp.sqrt(x - 1)),
    np.nan_to_num: lambda x, *args, **kwargs: where(
        np.isfinite(getval(x)), x, np.nan_to_num(np.array(getval(x)), *args, **kwargs)
    ),
    np.angle: lambda z, deg=False: anp.angle(z) * (180 / np.pi if deg else 1),
    np.sum: _sum,
    np.prod: _prod,
    np.max: _max,
    np.amax: _max,
    np.min: _min,
    np.amin: _min,
    np.mean: _mean,
    np.var: _var,
    np.std: lambda *args, **kwargs: root(_var(*args, **kwargs)),
    np.cumsum: lambda a, axis=None, dtype=None, out=None: anp.cumsum(
        astype(a, dtype, ndmin=1), axis
    ),
    np.cumprod: _cumprod,
    np.cumulative_sum: _cumulative(anp.cumsum, 0.0),
    np.cumulative_prod: _cumulative(_cumprod, 1.0),
    np.trace: _trace,
    np.einsum: _einsum,
    np.tensordot: _tensordot,
    np.outer: lambda a, b: anp.ravel(a)[:, None] * anp.ravel(b),
    np.vdot: lambda a, b: anp.sum(anp.conj(anp.ravel(a)) * anp.ravel(b)),
    np.vecdot: lambda a, b, axis=-1: anp.sum(
        anp.conj(anp.moveaxis(a, axis, -1)) * anp.moveaxis(b, axis, -1), axis=-1
    ),
    np.convolve: _convolve,
    np.correlate: _correlate,
    np.interp: _interp,
    np.dot: lambda a, b: anp.dot(*alike([as_array(a), as_array(b)])),
    np.linspace: _linspace,
    np.bincount: _bincount,
    np.add.reduce: partial(_ufunc_reduction, _sum),
    np.multiply.reduce: partial(_ufunc_reduction, _prod),
    np.maximum.reduce: partial(_ufunc_reduction, _max),
    np.minimum.reduce: partial(_ufunc_reduction, _min),
    np.add.accumulate: lambda a, axis=0: anp.cumsum(a, axis),
    np.multiply.accumulate: lambda a, axis=0: _cumprod(a, axis),
}

SOUND: dict[Any, Callable[..., bool]] = {
    np.prod: lambda a, *args, **kwargs: (
        _is_plain_reduction(a, *args, **kwargs) and bool(np.all(getval(a)))
    ),
    np.clip: lambda a, *bounds, **kwargs: (
        len(bounds) == 2 and not any(isbox(x) or anp.ndim(x) for x in bounds)
    ),
    np.hypot: lambda a, b, **_: bool(np.all(np.hypot(getval(a), getval(b)))),
    np.arccosh: lambda x, **_: not anp.iscomplexobj(x),
    np.angle: lambda z, *args, **kwargs: not (args or kwargs),
    np.cumsum: lambda a, axis=None, *args, **kwargs: anp.ndim(a) > 0 and not (args or kwargs),
    np.einsum: _is_plain_einsum,
    np.tensordot: lambda a, b, axes=2: (
        type(axes) is int or (not np.isscalar(axes) and all(type(x) is list for x in axes))
    ),
    np.dot: lambda a, b: (
        type(a) not in (tuple, list)
        and type(b) not in (tuple, list)
        and anp.iscomplexobj(a) == anp.iscomplexobj(b)
    ),
    np.outer: _are_vectors,
    np.cross: lambda *args, **kwargs: (
        _are_vectors(*args, **kwargs) and all(x.dtype.kind == "f" and len(x) == 3 for x in args)
    ),
    np.diff: lambda a, n=1, axis=-1, *args, **kwargs: (
        n < anp.shape(a)[axis] and not (args or kwargs)
    ),
    np.gradient: never,
    np.kron: never,
}
_REDUCING: tuple[Any, ...] = np.sum, np.mean, np.var, np.max, np.amax, np.min, np.amin
SOUND |= dict.fromkeys(_REDUCING, _is_plain_reduction)
