"""NumPy's entrywise functions that are composed of others."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rkadjoint.backend import Array
from rkadjoint_native import policy
from rkadjoint_native._record.emulation.formulas.table import FormulaTable
from rkadjoint_native._record.emulation.primitives import Primitives

FORMULAS = FormulaTable(
    {
        np.fabs: lambda xp, x: xp.absolute(x),
        np.float_power: lambda xp, x, exponent: xp.power(x, exponent),
        np.square: lambda xp, x: x * x,
        np.reciprocal: lambda xp, x: 1 / x,
        np.deg2rad: lambda xp, x: x * (np.pi / 180),
        np.radians: lambda xp, x: x * (np.pi / 180),
        np.rad2deg: lambda xp, x: x * (180 / np.pi),
        np.degrees: lambda xp, x: x * (180 / np.pi),
        np.fix: lambda xp, x: xp.trunc(x),
        np.isnan: lambda xp, x: x != x,
        np.isinf: lambda xp, x: abs(xp.unlocated(x)) == np.inf,
        np.isfinite: lambda xp, x: abs(xp.unlocated(x)) < np.inf,
        np.isposinf: lambda xp, x: x == np.inf,
        np.isneginf: lambda xp, x: x == -np.inf,
    }
)


def squared_magnitude(xp: Primitives, x: Array) -> Array:
    """Return |x|^2, in a form that has its second derivative at zero."""
    if xp.iscomplexobj(x):
        return xp.real(x) * xp.real(x) + xp.imag(x) * xp.imag(x)
    return x * x


def root(xp: Primitives, total: Array, order: float = 2) -> Array:
    """Return a root whose derivative at zero is zero, so that the drag |v| v is right at rest."""
    vanishes = total == 0
    positive = xp.where(vanishes, 1.0, total)
    return xp.where(vanishes, 0.0, xp.sqrt(positive) if order == 2 else positive ** (1 / order))


@FORMULAS.of(np.sign)
def _sign(xp: Primitives, x: Array) -> Array:
    if xp.iscomplexobj(x):
        return x / xp.where(x == 0, 1.0, abs(x))
    return xp.where(x != x, np.nan, xp.subtract(x > 0, x < 0, dtype=x.dtype))


@FORMULAS.of(np.signbit)
def _signbit(xp: Primitives, x: Array) -> Array:
    is_minus_zero = (x == 0) & (xp.divide(1, xp.unlocated(x)) < 0)
    return (x < 0) | is_minus_zero


@FORMULAS.of(np.copysign)
def _copysign(xp: Primitives, size: Array, sign: Array) -> Array:
    magnitude = xp.absolute(size)
    return xp.where(xp.signbit(sign), -magnitude, magnitude)


@FORMULAS.of(np.heaviside)
def _heaviside(xp: Primitives, x: Array, at_zero: Array) -> Array:
    return xp.where(xp.equal(x, 0), at_zero, 0.5 + 0.5 * xp.sign(x))


@FORMULAS.of(np.remainder)
def _remainder(xp: Primitives, dividend: Array, divisor: Array) -> Array:
    rest = xp.fmod(dividend, divisor)
    has_wrong_sign = (rest != 0) & ((rest < 0) != xp.less(divisor, 0))
    return xp.where(has_wrong_sign, rest + divisor, rest)


@FORMULAS.of(np.floor_divide)
def _floor_divide(xp: Primitives, dividend: Array, divisor: Array) -> Array:
    rest = xp.where(xp.equal(divisor, 0), 0, xp.remainder(dividend, divisor))
    return xp.rint(xp.subtract(dividend, rest) / divisor)


@FORMULAS.of(np.divmod)
def _divmod(xp: Primitives, dividend: Array, divisor: Array) -> tuple[Array, Array]:
    return xp.floor_divide(dividend, divisor), xp.remainder(dividend, divisor)


@FORMULAS.of(np.modf)
def _modf(xp: Primitives, x: Array) -> tuple[Array, Array]:
    whole = xp.trunc(x)
    return x - whole, whole


@FORMULAS.of(np.fmax)
def _fmax(xp: Primitives, a: Array, b: Array) -> Array:
    return xp.where(xp.isnan(a), b, xp.where(xp.isnan(b), a, xp.maximum(a, b)))


@FORMULAS.of(np.fmin)
def _fmin(xp: Primitives, a: Array, b: Array) -> Array:
    return xp.where(xp.isnan(a), b, xp.where(xp.isnan(b), a, xp.minimum(a, b)))


@FORMULAS.of(np.logaddexp)
def _logaddexp(xp: Primitives, a: Array, b: Array) -> Array:
    gap = xp.subtract(a, b)
    is_a_larger = xp.unlocated(gap) > 0
    return xp.where(is_a_larger, a, b) + xp.log1p(xp.exp(xp.where(is_a_larger, -gap, gap)))


@FORMULAS.of(np.logaddexp2)
def _logaddexp2(xp: Primitives, a: Array, b: Array) -> Array:
    return xp.logaddexp(a * np.log(2), b * np.log(2)) / np.log(2)


@FORMULAS.of(np.round, np.around)
def _round(xp: Primitives, a: Any, decimals: int = 0) -> Array:
    a = xp.asarray(a)
    scale = 10.0 ** abs(decimals)
    return xp.rint(a * scale) / scale if decimals >= 0 else xp.rint(a / scale) * scale


@FORMULAS.of(np.clip)
def _clip(
    xp: Primitives,
    a: Any,
    a_min: Any = None,
    a_max: Any = None,
    *,
    min: Any = None,
    max: Any = None,
) -> Array:
    """Clip so that an entry that is at a bound has no derivative, as in autograd's own rule."""
    low = min if a_min is None else a_min
    high = max if a_max is None else a_max
    if low is not None:
        a = xp.where(xp.less_equal(a, low), low, a)
    if high is not None:
        a = xp.where(xp.greater_equal(a, high), high, a)
    return a


@FORMULAS.of(np.select)
def _select(
    xp: Primitives, condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0
) -> Array:
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = xp.where(condition, choice, result)
    return result


@FORMULAS.of(np.sinc)
def _sinc(xp: Primitives, x: Any) -> Array:
    angle = np.pi * xp.asarray(x)
    is_small = abs(xp.unlocated(angle)) < policy.SERIES_BELOW
    large = xp.where(is_small, 1.0, angle)
    square = angle * angle
    series = 1 - square / 6 * (1 - square / 20 * (1 - square / 42))
    return xp.where(is_small, series, xp.sin(large) / large)


@FORMULAS.of(np.angle)
def _angle(xp: Primitives, z: Any, deg: bool = False) -> Array:
    angle = xp.arctan2(xp.imag(z), xp.real(z))
    return angle * (180 / np.pi) if deg else angle


@FORMULAS.of(np.isclose)
def _isclose(xp: Primitives, a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Array:
    gap = xp.absolute(xp.multiply(a, 1.0) - b)
    return ((gap <= atol + rtol * xp.absolute(b)) & xp.isfinite(b)) | xp.equal(a, b)


@FORMULAS.of(np.allclose)
def _allclose(xp: Primitives, a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Array:
    return xp.all(xp.isclose(a, b, rtol, atol))


@FORMULAS.of(np.nan_to_num)
def _nan_to_num(
    xp: Primitives,
    x: Any,
    copy: bool = True,
    nan: float = 0.0,
    posinf: float | None = None,
    neginf: float | None = None,
) -> Array:
    x = xp.asarray(x)
    if x.dtype.kind == "c":
        real, imag = (
            _nan_to_num(xp, part(x), copy, nan, posinf, neginf) for part in (xp.real, xp.imag)
        )
        return real + 1j * imag
    if x.dtype.kind != "f":
        return x
    largest = np.finfo(x.dtype).max
    x = xp.where(x == np.inf, largest if posinf is None else posinf, x)
    x = xp.where(x == -np.inf, -largest if neginf is None else neginf, x)
    return xp.where(x != x, nan, x)
