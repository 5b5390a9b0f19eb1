"""Powers, roots and remainders of doubles."""

from math import inf, nan

from rkadjoint_native._kernels.elementary.exponentials import exp
from rkadjoint_native._kernels.elementary.logarithms import (
    log,
    log_in_two_parts,
    with_special_values,
)
from rkadjoint_native._kernels.elementary.slots import (
    Slots,
    any_slot,
    copysign,
    from_library,
    fused,
    multiply_add,
    replaced,
    signbit,
    sqrt,
    where,
)

LARGEST_BY_PRODUCTS = 8
"""The largest exponent that is taken by products. `power` in runtime.ll has the same."""

_OUT_OF_RANGE = 1000
"""A number whose exponential overflows, and whose negative's underflows."""

_SQUARES_WELL = 2.0**500
"""A number whose square is far from overflow, and whose inverse's is far from underflow."""


def power(x: Slots, exponent: Slots) -> Slots:
    """Compute `x**exponent`.

    A small whole or half exponent is taken by products and a root, to the same bits as runtime.ll
    gives for a single number.
    """
    halves = 2 * abs(exponent)
    is_simple = _is_whole(halves) & (halves <= 2 * LARGEST_BY_PRODUCTS)
    result = replaced(x, is_simple, lambda: _by_products(x, where(is_simple, exponent, 0)))
    return replaced(result, ~is_simple, lambda: _by_logarithm(x, exponent))


def _is_whole(x: Slots) -> Slots:
    return x == x.intrinsic("floor")


def _by_products(x: Slots, exponent: Slots) -> Slots:
    code = x.code
    size = abs(exponent)
    has_half = ~_is_whole(size)
    # Adding zero drops the sign of -0, as pow does for a fractional exponent.
    base = where(has_half, x + 0, x)
    root = replaced(x.like(1), has_half, lambda: sqrt(base))

    product_place = code.variable(x.kind, root.name)
    left_place = code.variable(x.kind, size.name)
    head = code.label()
    product = Slots.of_kind(code, x.kind, code.load(x.kind, product_place))
    left = Slots.of_kind(code, x.kind, code.load(x.kind, left_place))
    goes_on = left >= 1
    with code.when(any_slot(goes_on), then_jump_to=head):
        code.store(x.kind, where(goes_on, product * base, product).name, product_place)
        code.store(x.kind, (left - 1).name, left_place)
    return replaced(product, exponent < 0, lambda: 1 / product)


def _by_logarithm(x: Slots, exponent: Slots) -> Slots:
    size = abs(x)
    high, low = log_in_two_parts(size)
    high = with_special_values(size, high)
    product = exponent * high
    lost = multiply_add(exponent, low, fused(exponent, high, -product))
    result = exp(product, correction=where(abs(product) < _OUT_OF_RANGE, lost, 0))
    result = where(size == 1, 1, result)

    def with_negative_base() -> Slots:
        is_whole = _is_whole(exponent)
        signed = where(is_whole & ~_is_whole(0.5 * exponent), -result, result)
        return where(is_whole | (size == 0) | (size == inf), signed, nan)

    return replaced(result, signbit(x), with_negative_base)


def cbrt(x: Slots) -> Slots:
    """Compute the cube root, from an estimate and one of Newton's steps."""
    size = abs(x)
    estimate = exp(log(size) * (1 / 3))
    root = multiply_add(size / (estimate * estimate) - estimate, 1 / 3, estimate)
    return where((size > 0) & (size < inf), copysign(root, x), x)


def hypot(x: Slots, y: Slots) -> Slots:
    """Compute `sqrt(x**2 + y**2)`, without overflow or underflow on the way."""
    x = abs(x)
    y = abs(y)
    larger = where(x > y, x, y)
    scale = where(larger > _SQUARES_WELL, x.like(2.0**-600), 1)
    scale = where(larger < 1 / _SQUARES_WELL, 2.0**600, scale)
    scaled_x = x * scale
    scaled_y = y * scale
    length = sqrt(multiply_add(scaled_x, scaled_x, scaled_y * scaled_y)) / scale
    return where((x == inf) | (y == inf), inf, length)


def fmod(x: Slots, divisor: Slots) -> Slots:
    """Compute the remainder that has the sign of `x`. It is exact."""
    size = abs(divisor)
    quotient = (abs(x) / size).intrinsic("floor")
    rest = fused(-quotient, size, abs(x))
    # The division may have rounded up to a whole number.
    rest = copysign(where(rest < 0, rest + size, rest), x)
    is_beyond = (quotient >= 2.0**x.precision.nmant) | (size == inf)
    return replaced(rest, is_beyond, lambda: from_library("fmod", x, divisor))
