"""The logarithms, and the inverse hyperbolic functions."""

import math
from math import inf, nan

import numpy as np

from rkadjoint_native._kernels.elementary.exponentials import LN2_PARTS
from rkadjoint_native._kernels.elementary.series import PowerSeries
from rkadjoint_native._kernels.elementary.slots import (
    Slots,
    copysign,
    fused,
    multiply_add,
    sqrt,
    where,
)

_SQUARES = (0.0, 0.0295)
"""The range of `s**2`, where `s = f / (2 + f)` and `1 + f` is within a factor `sqrt(2)` of 1."""

_BEYOND_LINEAR = PowerSeries((2 / k for k in range(3, 29, 2)), _SQUARES, 0.015)
"""`(2 atanh(s) - 2 s) / s**3`, in powers of `s**2`. Here `2 atanh(s) = log(1 + f)`."""

_BEYOND_CUBIC = PowerSeries((2 / k for k in range(5, 33, 2)), _SQUARES, 0.35)
"""The like from `s**5` on. Its weight allows for a power, which multiplies it by up to 745."""

_TWO_THIRDS = (2 / 3, 3.700743415417188e-17)
_LOG10_E = (0.4342944819032518, 1.098319650216765e-17)
_LOG2_E = (1.4426950408889634, 2.0355273740931033e-17)
"""These three are each a double, and what it lacks of the true number."""

_HUGE = 2.0**60
"""A number beside which 1 is lost, and whose square is far from overflow."""


def _split(x: Slots) -> tuple[Slots, Slots]:
    """Return the whole `n` and the small `f` with `x = 2**n * (1 + f)`, for a positive `x`."""
    precision = x.precision
    digits = precision.nmant
    bias = precision.maxexp - 1
    is_subnormal = x < float(precision.smallest_normal)
    normal = where(is_subnormal, x * 2.0**digits, x)

    def bits_of(number: float) -> int:
        return np.array(number, precision.dtype).view(f"u{precision.bits // 8}").item()

    # This sum carries into the exponent just if the mantissa is above sqrt(2).
    lowest = bits_of(math.sqrt(0.5))
    moved = normal.bits() + (bits_of(1.0) - lowest)
    mantissa = ((moved & ((1 << digits) - 1)) + lowest).as_reals()
    # A whole number in the lowest bits of 2**52 is added to it.
    exponent = ((moved >> digits) | bits_of(2.0**digits)).as_reals()
    offset = 2.0**digits + bias
    return exponent - where(is_subnormal, x.like(offset + digits), offset), mantissa - 1


def with_special_values(x: Slots, logarithm: Slots) -> Slots:
    """Complete a logarithm that is right only where `x` is positive and finite."""
    special = where(x == 0, -inf, where(x < 0, nan, x))
    return where((x > 0) & (x < inf), logarithm, special)


def log(x: Slots, correction: Slots | None = None) -> Slots:
    """Compute the natural logarithm, plus any small `correction` of it."""
    n, f = _split(x)
    s = f / (2 + f)
    square = s * s
    high, low = LN2_PARTS[x.element]
    small = n * low if correction is None else multiply_add(n, low, correction)
    # Since 2 s = f - s f, the rounding of s touches only what is small beside f.
    small = multiply_add(s, multiply_add(square, _BEYOND_LINEAR(square), -f), small)
    return with_special_values(x, multiply_add(n, high, f + small))


def log1p(x: Slots) -> Slots:
    """Compute `log(1 + x)`."""
    rounded = 1 + x
    lost = x - (rounded - 1)
    return copysign(log(rounded, correction=lost / rounded), x)


def log_in_two_parts(x: Slots) -> tuple[Slots, Slots]:
    """Return two doubles whose sum is the logarithm to about 64 bits, for a positive finite `x`."""
    n, f = _split(x)
    divisor, divisor_low = _exact_sum(x.like(2), f)
    inverse = 1 / divisor
    s = f * inverse
    s_low = fused(-s, divisor_low, fused(-s, divisor, f)) * inverse

    square = s * s
    cube, cube_low = _product(square, fused(s, s, -square), s, 0)
    cubic, cubic_low = _product(cube, cube_low, *_TWO_THIRDS)
    # The slope of 2 atanh(s) carries the low part of s.
    slope = multiply_add(square, multiply_add(square, 2, 2), 2)
    small = multiply_add(cube * square, _BEYOND_CUBIC(square), cubic_low)
    small = multiply_add(s_low, slope, small)

    high, low = LN2_PARTS["double"]
    total, first_lost = _exact_sum(n * high, s + s)
    total, second_lost = _exact_sum(total, cubic)
    return _exact_sum(total, multiply_add(n, low, first_lost + second_lost) + small)


def _exact_sum(larger: Slots, smaller: Slots) -> tuple[Slots, Slots]:
    """Return a sum, and what its rounding has lost. The `larger` term may also be zero."""
    total = larger + smaller
    return total, smaller - (total - larger)


def _product(a: Slots, a_low: Slots, b: Slots | float, b_low: float) -> tuple[Slots, Slots]:
    """Multiply two numbers that are each in two parts."""
    product = a * b
    low = multiply_add(a_low, b, fused(a, b, -product))
    return product, multiply_add(a, b_low, low) if b_low else low


def _log_times(x: Slots, factor: tuple[float, float]) -> Slots:
    """Compute a logarithm to another base, so precisely that it is whole at the base's powers."""
    high, low = _product(*log_in_two_parts(x), *factor)
    return with_special_values(x, high + low)


def log2(x: Slots) -> Slots:
    """Compute the logarithm of doubles to the base 2."""
    return _log_times(x, _LOG2_E)


def log10(x: Slots) -> Slots:
    """Compute the logarithm of doubles to the base 10."""
    return _log_times(x, _LOG10_E)


def _log1p_unless_huge(x: Slots, moderate: Slots) -> Slots:
    """Compute `log1p(moderate)`, or where `x` is huge its limit `log(2 x)`."""
    is_huge = x > _HUGE
    logarithm = log1p(where(is_huge, x, moderate))
    return where(is_huge, logarithm + math.log(2), logarithm)


def arcsinh(x: Slots) -> Slots:
    """Compute the inverse hyperbolic sine."""
    size = abs(x)
    square = size * size
    return copysign(_log1p_unless_huge(size, size + square / (1 + sqrt(1 + square))), x)


def arccosh(x: Slots) -> Slots:
    """Compute the inverse hyperbolic cosine."""
    excess = where(x < 1, nan, x - 1)
    return _log1p_unless_huge(x, excess + sqrt(multiply_add(excess, excess, excess + excess)))


def arctanh(x: Slots) -> Slots:
    """Compute the inverse hyperbolic tangent."""
    size = abs(x)
    return copysign(0.5 * log1p((size + size) / (1 - size)), x)
