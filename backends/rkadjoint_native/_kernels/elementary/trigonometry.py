"""The trigonometric functions of doubles, and their inverses."""

from math import factorial, pi
from typing import NamedTuple

from rkadjoint_native._kernels.elementary.series import PowerSeries
from rkadjoint_native._kernels.elementary.slots import (
    Slots,
    copysign,
    from_library,
    fused,
    multiply_add,
    replaced,
    signbit,
    sqrt,
    where,
)

_HALF_PI_PARTS = (pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33)
"""Three doubles whose sum is a right angle, to 160 bits."""

_LARGEST_REDUCED = 2.0**30
"""The largest angle for which those bits are enough. A larger one goes to the C library."""

_SQUARES = (0.0, 0.617)
"""The range of the square of an angle within half a right angle."""

_SINE = PowerSeries(((-1) ** k / factorial(2 * k + 1) for k in range(1, 11)), _SQUARES, 0.7)
"""`(sin(r) - r) / r**3`, in powers of `r**2`."""

_COSINE = PowerSeries(((-1) ** k / factorial(2 * k) for k in range(2, 12)), _SQUARES, 0.6)
"""`(cos(r) - 1 + r**2 / 2) / r**4`, in powers of `r**2`."""

_ARCTANGENT = PowerSeries(((-1) ** k / (2 * k + 1) for k in range(1, 30)), (0.0, 0.25), 0.3)
"""`(arctan(t) - t) / t**3`, in powers of `t**2`, for `t` within a half."""


class _Angle(NamedTuple):
    """Some right angles, whose number is in the lowest bits of `turns`, and a rest.

    The `sine` and the `cosine` are those of the rest.
    """

    turns: Slots
    sine: Slots
    cosine: Slots

    @staticmethod
    def of(x: Slots) -> "_Angle":
        """Take an angle apart, which is not negative."""
        # Doubles from 2**52 on are whole, and have their units in the lowest bit.
        offset = 2.0**x.precision.nmant
        shifted = multiply_add(x, 2 / pi, offset)
        count = shifted - offset
        rest = x
        for part in _HALF_PI_PARTS:
            rest = fused(count, -part, rest)
        square = rest * rest
        sine = multiply_add(rest * square, _SINE(square), rest)
        cosine = multiply_add(square, multiply_add(square, _COSINE(square), -0.5), 1)
        return _Angle(shifted.bits(), sine, cosine)

    def sine_after(self, more_turns: int) -> Slots:
        """Return the sine of the angle that has so many more right angles."""
        turns = self.turns + more_turns
        value = where((turns & 1) != 0, self.cosine, self.sine)
        return where((turns & 2) != 0, -value, value)


def _for_all_angles(function: str, x: Slots, value: Slots) -> Slots:
    """Complete the `value` of a function that is right only up to `_LARGEST_REDUCED`."""
    return replaced(value, abs(x) > _LARGEST_REDUCED, lambda: from_library(function, x))


def _as_odd_function(x: Slots, value_at_size: Slots) -> Slots:
    return where(signbit(x), -value_at_size, value_at_size)


def sin(x: Slots) -> Slots:
    """Compute the sine."""
    return _for_all_angles("sin", x, _as_odd_function(x, _Angle.of(abs(x)).sine_after(0)))


def cos(x: Slots) -> Slots:
    """Compute the cosine."""
    return _for_all_angles("cos", x, _Angle.of(abs(x)).sine_after(1))


def tan(x: Slots) -> Slots:
    """Compute the tangent."""
    angle = _Angle.of(abs(x))
    return _for_all_angles("tan", x, _as_odd_function(x, angle.sine_after(0) / angle.sine_after(1)))


def arctan2(y: Slots, x: Slots) -> Slots:
    """Compute the angle of the point `(x, y)`."""
    is_steep = abs(y) > abs(x)
    smaller = where(is_steep, abs(x), abs(y))
    larger = where(is_steep, abs(y), abs(x))
    # Two zeros or two infinities have no quotient.
    slope = where(smaller == larger, where(larger == 0, larger, 1), smaller / larger)

    is_turned = slope > 0.5
    t = where(is_turned, (slope - 1) / (slope + 1), slope)
    square = t * t
    angle = multiply_add(t * square, _ARCTANGENT(square), t)

    right, right_low, _ = _HALF_PI_PARTS
    angle = where(is_turned, (angle + right_low / 2) + right / 2, angle)
    angle = where(is_steep, (right_low - angle) + right, angle)
    angle = where(signbit(x), (2 * right_low - angle) + 2 * right, angle)
    return copysign(angle, y)


def arctan(x: Slots) -> Slots:
    """Compute the inverse tangent."""
    return arctan2(x, x.like(1))


def arcsin(x: Slots) -> Slots:
    """Compute the inverse sine."""
    return arctan2(x, sqrt(fused(-x, x, 1)))


def arccos(x: Slots) -> Slots:
    """Compute the inverse cosine."""
    return arctan2(sqrt(fused(-x, x, 1)), x)
