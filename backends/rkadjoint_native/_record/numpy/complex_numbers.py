"""NumPy's entrywise functions of complex numbers, in terms of their real and imaginary parts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._record.numpy.conversions import ids_as, paired
from rkadjoint_native._record.numpy.stand_ins import has_unknown, wrap

_DOUBLE = np.dtype(float)


def joined(real: Any, imag: Any) -> Any:
    """Return the complex numbers that have these parts."""
    return wrap(paired(ids_as(real, _DOUBLE), ids_as(imag, _DOUBLE)), np.complex128)


def _is_complex(z: Any) -> bool:
    return z.dtype.kind == "c"


def bilinear(product: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    """Extend a product of real arrays to factors of which one or both are complex."""
    if not _is_complex(a):
        return joined(product(a, b.real), product(a, b.imag))
    if not _is_complex(b):
        return joined(product(a.real, b), product(a.imag, b))
    real = product(a.real, b.real) - product(a.imag, b.imag)
    return joined(real, product(a.real, b.imag) + product(a.imag, b.real))


def _divide(a: Any, b: Any) -> Any:
    if _is_complex(b):
        a = a * np.conjugate(b)
        b = b.real * b.real + b.imag * b.imag
    return joined(a.real / b, a.imag / b)


def _exp(z: Any) -> Any:
    size = np.exp(z.real)
    return joined(size * np.cos(z.imag), size * np.sin(z.imag))


def _expm1(z: Any) -> Any:
    real = np.expm1(z.real) * np.cos(z.imag) - 2 * np.square(np.sin(z.imag / 2))
    return joined(real, np.exp(z.real) * np.sin(z.imag))


def _log(z: Any) -> Any:
    return joined(np.log(np.hypot(z.real, z.imag)), np.arctan2(z.imag, z.real))


def _sqrt(z: Any) -> Any:
    """Take the principal root. Its larger part is found first, which cancels nothing."""
    is_left = z.real < 0
    larger = np.sqrt((abs(z) + np.where(is_left, -z.real, z.real)) / 2)
    smaller = np.where(larger == 0, 0.0, z.imag / (2 * larger))
    side = np.copysign(1.0, z.imag)
    return joined(
        np.where(is_left, side * smaller, larger), np.where(is_left, side * larger, smaller)
    )


def _power(base: Any, exponent: Any) -> Any:
    whole_exponents = range(-policy.LARGEST_MULTIPLIED_POWER, policy.LARGEST_MULTIPLIED_POWER + 1)
    if not has_unknown(exponent) and not np.ndim(exponent) and exponent in whole_exponents:
        return _whole_power(base, int(exponent.real))
    power = np.exp(exponent * _log(base))
    return np.where(base == 0, np.where(exponent == 0, 1.0, 0.0), power)


def _whole_power(base: Any, exponent: int) -> Any:
    """Multiply out a power, so that it has its derivatives at zero too."""
    if exponent < 0:
        return 1 / _whole_power(base, -exponent)
    if exponent < 2:
        return base if exponent else np.ones_like(base)
    half = _whole_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def _tanh(z: Any) -> Any:
    real = np.tanh(z.real)
    imag = np.tan(z.imag)
    return joined(real, imag) / joined(1.0, real * imag)


def _times_i(z: Any) -> Any:
    return joined(-z.imag, z.real)


def _over_i(z: Any) -> Any:
    return joined(z.imag, -z.real)


COMPLEX_UFUNCS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: lambda a, b: joined(a.real + b.real, a.imag + b.imag),
    np.subtract: lambda a, b: joined(a.real - b.real, a.imag - b.imag),
    np.multiply: lambda a, b: bilinear(np.multiply, a, b),
    np.divide: _divide,
    np.power: _power,
    np.float_power: _power,
    np.square: lambda z: z * z,
    np.reciprocal: lambda z: 1 / z,
    np.positive: lambda z: z,
    np.negative: lambda z: joined(-z.real, -z.imag),
    np.conjugate: lambda z: joined(z.real, -z.imag),
    np.absolute: lambda z: np.hypot(z.real, z.imag),
    np.sign: lambda z: z / np.where(z == 0, 1.0, abs(z)),
    np.rint: lambda z: joined(np.rint(z.real), np.rint(z.imag)),
    np.sqrt: _sqrt,
    np.exp: _exp,
    np.expm1: _expm1,
    np.exp2: lambda z: _exp(z * np.log(2)),
    np.log: _log,
    np.log1p: lambda z: _log(1 + z),
    np.log2: lambda z: _log(z) / np.log(2),
    np.log10: lambda z: _log(z) / np.log(10),
    np.sinh: lambda z: joined(np.sinh(z.real) * np.cos(z.imag), np.cosh(z.real) * np.sin(z.imag)),
    np.cosh: lambda z: joined(np.cosh(z.real) * np.cos(z.imag), np.sinh(z.real) * np.sin(z.imag)),
    np.tanh: _tanh,
    np.sin: lambda z: _over_i(np.sinh(_times_i(z))),
    np.cos: lambda z: np.cosh(_times_i(z)),
    np.tan: lambda z: _over_i(_tanh(_times_i(z))),
    np.equal: lambda a, b: (a.real == b.real) & (a.imag == b.imag),
    np.not_equal: lambda a, b: (a.real != b.real) | (a.imag != b.imag),
    np.isnan: lambda z: np.isnan(z.real) | np.isnan(z.imag),
    np.isinf: lambda z: np.isinf(z.real) | np.isinf(z.imag),
    np.isfinite: lambda z: np.isfinite(z.real) & np.isfinite(z.imag),
}
"""Each takes its operands in double precision. One of two may be real."""
