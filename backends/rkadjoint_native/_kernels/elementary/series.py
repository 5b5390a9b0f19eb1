"""Power series, cut down to the fewest terms that a precision needs."""

from collections.abc import Iterable
from functools import cache

from rkadjoint_native._kernels.elementary.slots import Slots, multiply_add


class PowerSeries:
    """A polynomial that is exact to far below rounding on an interval.

    Args:
        coefficients: Those of the powers from 0 up.
        interval: The least and the greatest argument.
        weight: The most by which an error in its value counts, as a share of the final result.
    """

    def __init__(
        self, coefficients: Iterable[float], interval: tuple[float, float], weight: float
    ) -> None:
        self.coefficients = tuple(coefficients)
        self.interval = interval
        self.weight = weight

    def __call__(self, x: Slots) -> Slots:
        """Evaluate it by Estrin's scheme, whose products do not wait for each other."""
        tolerance = float(x.precision.eps) / (4 * self.weight)
        terms = [x.like(c) for c in _economised(self.coefficients, self.interval, tolerance)]
        power = x
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            left_over = terms[-1:] if len(terms) % 2 else []
            terms = [multiply_add(power, high, low) for low, high in pairs] + left_over
            if len(terms) > 1:
                power = power * power
        return terms[0]


@cache
def _economised(
    coefficients: tuple[float, ...], interval: tuple[float, float], tolerance: float
) -> list[float]:
    """Lower a polynomial's degree as far as the tolerance allows, by Lanczos's economisation.

    Each round subtracts the multiple of a Chebyshev polynomial that cancels the highest power.
    """
    left = list(coefficients)
    for chebyshev in reversed(_chebyshev_polynomials(len(left), *interval)):
        multiple = left[-1] / chebyshev[-1]
        tolerance -= abs(multiple)
        if tolerance < 0:
            break
        left = [c - multiple * t for c, t in zip(left[:-1], chebyshev, strict=False)]
    return left


def _chebyshev_polynomials(count: int, low: float, high: float) -> list[list[float]]:
    """List the coefficients of the first Chebyshev polynomials of an interval."""
    slope = 2 / (high - low)
    shift = -1 - slope * low
    polynomials = [[1.0], [shift, slope]]
    while len(polynomials) < count:
        older, last = polynomials[-2:]
        columns = zip([*last, 0], [0, *last], [*older, 0, 0], strict=True)
        polynomials.append([2 * (shift * a + slope * b) - c for a, b, c in columns])
    return polynomials
