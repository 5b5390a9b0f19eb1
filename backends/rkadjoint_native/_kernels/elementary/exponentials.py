"""The exponential, and the hyperbolic functions."""

from math import factorial, log
from typing import NamedTuple

from rkadjoint_native._kernels.elementary.series import PowerSeries
from rkadjoint_native._kernels.elementary.slots import (
    Slots,
    at_least,
    at_most,
    copysign,
    multiply_add,
    where,
)

LN2_PARTS = {
    "double": (float.fromhex("0x1.62e42fee00000p-1"), float.fromhex("0x1.a39ef35793c76p-33")),
    "float": (0.693359375, log(2) - 0.693359375),
}
"""Two numbers whose sum is log(2). The first has so few bits that its multiples are exact."""

_SATURATED = 20
"""A number beyond which `exp(-2 x)` is lost in the rounding of 1."""

_BEYOND_LINEAR = PowerSeries((1 / factorial(k) for k in range(2, 17)), (-0.347, 0.347), 0.35)
"""`(exp(r) - 1 - r) / r**2`, within half of log(2)."""


class _Exponential(NamedTuple):
    """The number `2**n * (1 + m)`, where `n` is whole and `m` is small.

    `biased` holds `n` in its lowest bits, plus twice the bias of an exponent.
    """

    n: Slots
    biased: Slots
    m: Slots

    def value(self, doublings: int = 0) -> Slots:
        """Return the number, times `2**doublings`."""
        # The power of two is applied in two halves, since it may be out of range by itself.
        biased = self.biased + doublings if doublings else self.biased
        half = biased >> 1
        first = self._power_of_two(half)
        return multiply_add(self.m, first, first) * self._power_of_two(biased - half)

    def less_one(self, doublings: int = 0) -> Slots:
        """Return the number less 1, times `2**doublings`. That power of two must be in range."""
        bias = self.m.precision.maxexp - 1
        power = self._power_of_two(self.biased + (doublings - bias))
        return multiply_add(self.m, power, power - 2.0**doublings)

    def _power_of_two(self, exponent_bits: Slots) -> Slots:
        return (exponent_bits << self.m.precision.nmant).as_reals()


def _nearest_whole(x: Slots, factor: float) -> tuple[Slots, Slots]:
    """Round `x * factor`, and return it as the `n` and the `biased` of an `_Exponential`."""
    # Doubles from 2**52 on are whole, and have their units in the lowest bit.
    offset = 2.0**x.precision.nmant + 2 * (x.precision.maxexp - 1)
    shifted = multiply_add(x, factor, offset)
    return shifted - offset, shifted.bits()


def _expm1_of_small(r: Slots) -> Slots:
    return multiply_add(r * r, _BEYOND_LINEAR(r), r)


def _exponential(x: Slots, correction: Slots | None = None) -> _Exponential:
    """Take `exp(x + correction)` apart. `x` is within the limits of `_in_range`."""
    n, biased = _nearest_whole(x, 1 / log(2))
    high, low = LN2_PARTS[x.element]
    rest = multiply_add(n, -high, x)
    if correction is None:
        rest = multiply_add(n, -low, rest)
    else:
        rest = rest + multiply_add(n, -low, correction)
    return _Exponential(n, biased, _expm1_of_small(rest))


def _in_range(x: Slots, doubling: float = log(2)) -> Slots:
    """Limit an exponent to a little beyond overflow and underflow. It grows by `doubling`."""
    precision = x.precision
    x = at_most(x, doubling * (precision.maxexp + 2))
    return at_least(x, doubling * (precision.minexp - precision.nmant - 2))


def exp(x: Slots, correction: Slots | None = None) -> Slots:
    """Compute the exponential of `x`, plus any `correction` that is too small to be added to it."""
    return _exponential(_in_range(x), correction).value()


def exp2(x: Slots) -> Slots:
    """Compute `2**x`."""
    x = _in_range(x, doubling=1)
    n, biased = _nearest_whole(x, 1)
    return _Exponential(n, biased, _expm1_of_small((x - n) * log(2))).value()


def expm1(x: Slots) -> Slots:
    """Compute `exp(x) - 1`."""
    limited = at_most(at_least(x, -2 * _SATURATED), log(2) * (x.precision.maxexp + 0.25))
    parts = _exponential(limited)
    # Halving keeps the largest power of two in range, but would cost a subnormal result a bit.
    return copysign(where(parts.n == 0, parts.m, 2 * parts.less_one(doublings=-1)), x)


def sinh(x: Slots) -> Slots:
    """Compute the hyperbolic sine."""
    size = _in_range(abs(x))
    parts = _exponential(size)
    grown = parts.less_one()
    moderate = 0.5 * (grown + grown / (grown + 1))
    return copysign(where(size < _SATURATED, moderate, parts.value(doublings=-1)), x)


def cosh(x: Slots) -> Slots:
    """Compute the hyperbolic cosine."""
    half = _exponential(_in_range(abs(x))).value(doublings=-1)
    return half + 0.25 / half


def tanh(x: Slots) -> Slots:
    """Compute the hyperbolic tangent."""
    size = at_most(abs(x), _SATURATED)
    grown = _exponential(size + size).less_one()
    return copysign(grown / (grown + 2), x)
