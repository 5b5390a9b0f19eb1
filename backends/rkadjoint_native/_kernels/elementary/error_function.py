"""The error function, and its complement."""

from math import factorial, pi, sqrt

from rkadjoint_native._kernels.elementary.exponentials import exp
from rkadjoint_native._kernels.elementary.series import PowerSeries
from rkadjoint_native._kernels.elementary.slots import (
    Slots,
    at_most,
    copysign,
    fused,
    multiply_add,
    where,
)

_UNDERFLOWS = 28
"""A number whose complement is zero in double precision."""

_CENTRE = 4
"""The `x` at which the variable of `_TAIL` is zero."""

_NEAR_ZERO = PowerSeries(
    (2 / sqrt(pi) * (-1) ** k / (factorial(k) * (2 * k + 1)) for k in range(1, 21)), (0.0, 1.0), 1.2
)
"""`(erf(x) - 2 x / sqrt(pi)) / x**3`, in powers of `x**2`, for `x` within 1."""

_SLOPE_LESS_ONE = 0.1283791670955126
"""`2 / sqrt(pi) - 1`."""

# fmt: off
_TAIL = PowerSeries(
    (
        0.2329951186255525, -0.13962111684056253, 0.015379652102619558, 0.06809705425469323,
        -0.10103906603629459, 0.09373283499833023, -0.0663303658124095, 0.03716751553777026,
        -0.01619773405599449, 0.005031969975753176, -0.0007577732973669146,
        -0.00019925668432389153, 0.00015062169704678355, -2.439924428312988e-05,
        -1.1222046316669005e-05, 5.709784760966506e-06, 2.9377854943443786e-07,
        -8.254699744871162e-07, 7.471952780500971e-08, 1.1005996198640057e-07,
        -1.799947545903142e-08, -1.4091982822555755e-08, 1.868487385473519e-09,
        1.263782858042137e-09,
    ),
    (-1.0, 0.75),
    1.0,
)
"""`(1 + 2 x) exp(x**2) erfc(x) - 1`, in powers of `(x - 4) / (x + 4)`, for `x` from 0 to 28.

It interpolates that function at 24 Chebyshev points, and is within 2e-18 of it."""
# fmt: on


def _tail(size: Slots, is_precise: bool) -> Slots:
    """Compute the complement for numbers that are not negative.

    Unless it `is_precise`, the rounding of `size**2` costs about that many units in the last place.
    """
    size = at_most(size, _UNDERFLOWS)
    square = size * size
    lost = fused(-size, size, square) if is_precise else None
    gaussian = exp(-square, correction=lost)
    excess = _TAIL((size - _CENTRE) / (size + _CENTRE))
    return multiply_add(gaussian, excess, gaussian) / multiply_add(size, 2, 1)


def _near_zero(x: Slots) -> Slots:
    square = x * x
    return multiply_add(x, multiply_add(square, _NEAR_ZERO(square), _SLOPE_LESS_ONE), x)


def erf(x: Slots) -> Slots:
    """Compute the error function."""
    size = abs(x)
    return copysign(where(size < 1, _near_zero(size), 1 - _tail(size, is_precise=False)), x)


def erfc(x: Slots) -> Slots:
    """Compute `1 - erf(x)`."""
    size = abs(x)
    tail = _tail(size, is_precise=True)
    return where(size < 0.5, 1 - _near_zero(x), where(x < 0, 2 - tail, tail))
