"""The elementary functions of SIMD vectors, against mpmath and the C library."""

import ctypes
from functools import cache
from itertools import product

import mpmath
import numpy as np
import pytest
from scipy import special

from rkadjoint_native._kernels.elementary.catalogue import CALLED, WRITTEN_OUT
from rkadjoint_native._kernels.instructions import instruction
from rkadjoint_native._llvm.assembly import Assembly, pointers, vector_of

MOST_ULPS = 4
"""The accuracy that the manual states."""

WIDTH = 8
BINARY = ("power", "hypot", "fmod", "arctan2")
UNARY = [name for name in (*WRITTEN_OUT, *CALLED) if name not in BINARY]

IN_MPMATH = {
    "exp2": lambda x: 2**x,
    "log2": lambda x: mpmath.log(x, 2),
    "cbrt": lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)),
}


@cache
def compiled(name, dtype, width):
    element = "double" if dtype == np.float64 else "float"
    kind = vector_of(element, width)
    inputs = ["%a", "%b"] if name in BINARY else ["%a"]
    code = Assembly()
    with code.loop("%bytes", step=width * np.dtype(dtype).itemsize) as start:
        operands = [code.load(kind, code.offset(place, start)) for place in inputs]
        code.store(kind, instruction(code, name, kind, *operands), code.offset("%result", start))
    return code.compile([("i64", "%bytes"), *pointers("%result", *inputs)])


def in_vectors(name, *operands, width=WIDTH):
    size = operands[0].size
    padded = [np.resize(x, size + -size % width) for x in operands]
    result = np.empty_like(padded[0])
    signature = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * (1 + len(padded)))
    function = signature(compiled(name, result.dtype.type, width).address)
    function(result.nbytes, *(x.ctypes.data for x in (result, *padded)))
    return result[:size]


def by_library(name, *operands):
    with np.errstate(all="ignore"):
        return getattr(special if name.startswith("erf") else np, name)(*operands)


def ulps(found, exact):
    """The errors in units of the last place. An overflow or a NaN must be one in both."""
    with np.errstate(all="ignore"):
        rounded = exact.astype(found.dtype)
        errors = abs(found - exact) / np.spacing(
            np.minimum(abs(rounded), np.finfo(found.dtype).max / 2)
        )
    agrees = (found == rounded) | (np.isnan(found) & np.isnan(rounded))
    is_finite = np.isfinite(found) & np.isfinite(rounded)
    return np.where(is_finite, errors, np.where(agrees, 0, np.inf)).astype(float)


def ulps_by_mpmath(name, found, *operands):
    function = IN_MPMATH.get(name) or getattr(mpmath, name.replace("arc", "a"))
    errors = []
    with mpmath.workprec(120):
        for value, *point in zip(found.tolist(), *(x.tolist() for x in operands), strict=True):
            exact = function(*map(mpmath.mpf, point))
            errors.append(float(abs(value - exact) / np.spacing(abs(float(exact)))))
    return np.array(errors)


def whole_range(dtype, count=40_000, seed=0):
    """Numbers of every size, and many more where the functions change their ways."""
    random = np.random.default_rng(seed)
    limits = np.finfo(dtype)
    binades = random.uniform(limits.minexp - limits.nmant, limits.maxexp - 1e-3, count)
    near = 2.0 ** -random.uniform(0, limits.nmant, count) * random.choice([-1, 1], count)
    overflow = np.log(float(limits.max))
    sizes = [
        2.0**binades,
        2.0 ** random.uniform(-30, 35, count),
        *(random.uniform(0, top, count) for top in (1, 3, 30, 1100)),
        1 + near,
        random.uniform(overflow - 2, overflow + 2, count // 10),
        np.pi / 2 * np.r_[1:2000, random.integers(2**31, size=count // 10)],
    ]
    sizes = random.permutation(np.concatenate(sizes))
    return (sizes * random.choice([-1, 1], sizes.size)).astype(dtype)


def special_values(dtype):
    limits = np.finfo(dtype)
    sizes = [0, limits.smallest_subnormal, limits.smallest_normal, 0.3, 0.5, 1, 2, 3, 9, 10, 11.5]
    sizes = np.array([*sizes, 2.0**60, limits.max, np.inf, np.nan], dtype)
    return np.r_[sizes, -sizes]


def assert_accurate(name, *operands):
    """Compare all points with the C library, and then the worst of them with mpmath."""
    found = in_vectors(name, *operands)
    rough = ulps(found, by_library(name, *operands))
    # SciPy's erfc rounds the square of its argument, and has no subnormal results.
    if name != "erfc":
        assert rough.max() <= MOST_ULPS + 4
    assert np.isfinite(rough).all()
    usable = np.flatnonzero(np.isfinite(found) & (found != 0))
    chosen = np.r_[usable[np.argsort(rough[usable])[-150:]], usable[:150]]
    assert ulps_by_mpmath(name, found[chosen], *(x[chosen] for x in operands)).max() <= MOST_ULPS


def assert_as_in_the_library(name, *operands):
    found = in_vectors(name, *operands)
    right = by_library(name, *operands)
    is_exact = ~np.isfinite(right) | (right == 0)
    np.testing.assert_array_equal(found[is_exact], right[is_exact])
    np.testing.assert_array_equal(np.signbit(found[right == 0]), np.signbit(right[right == 0]))
    assert ulps(found, right).max() <= (MOST_ULPS if name != "erfc" else 100)


@pytest.mark.parametrize("name", UNARY)
def test_doubles_over_the_whole_range(name):
    assert_accurate(name, whole_range(np.float64))
    assert_as_in_the_library(name, special_values(np.float64))


@pytest.mark.parametrize("name", [*WRITTEN_OUT, "sin"])
def test_singles_over_the_whole_range(name):
    x = np.r_[whole_range(np.float32), special_values(np.float32)]
    exact = by_library(name, x.astype(np.float64))
    for width in (1, 16):
        found = in_vectors(name, x, width=width)
        assert ulps(found, exact).max() <= MOST_ULPS
        np.testing.assert_array_equal(np.signbit(found[exact == 0]), np.signbit(exact[exact == 0]))


@pytest.mark.parametrize("name", ["hypot", "arctan2"])
def test_functions_of_two_over_the_whole_range(name):
    x = whole_range(np.float64)
    assert_accurate(name, x, whole_range(np.float64, seed=1))
    assert_accurate(name, x, x * np.random.default_rng(2).uniform(-1, 1, x.size))


def test_powers_up_to_overflow_and_underflow():
    x = abs(whole_range(np.float64))
    x = x[x != 1]
    random = np.random.default_rng(1)
    assert_accurate("power", x, random.uniform(-750, 712, x.size) / np.log(x))
    assert_accurate("power", x, random.uniform(-4, 4, x.size))
    assert_accurate("power", -x, random.integers(9, 60, x.size).astype(float))


def test_small_whole_and_half_exponents_give_the_bits_of_a_single_power():
    x = whole_range(np.float64)
    exponents = np.random.default_rng(1).integers(-16, 17, x.size) / 2
    alone = in_vectors("power", x, exponents, width=1)
    np.testing.assert_array_equal(in_vectors("power", x, exponents), alone)


def test_remainders_are_exact():
    x = whole_range(np.float64)
    for divisors in (whole_range(np.float64, seed=1), x / 7, np.full(x.size, 0.1)):
        np.testing.assert_array_equal(
            in_vectors("fmod", x, divisors), by_library("fmod", x, divisors)
        )


@pytest.mark.parametrize("name", BINARY)
def test_special_values_of_two_operands(name):
    x, y = np.array(list(product(special_values(np.float64), repeat=2))).T
    if name == "power":
        # An exponent of a half takes a square root, which -inf does not have.
        x = np.where((x == -np.inf) & (abs(y) == 0.5), np.inf, x)
    assert_as_in_the_library(name, x, y)


def test_whole_results_are_exact():
    whole = np.arange(1.0, 23)
    np.testing.assert_array_equal(in_vectors("log10", np.cumprod(np.full(22, 10.0))), whole)
    np.testing.assert_array_equal(in_vectors("log2", 2.0**-whole), -whole)
    np.testing.assert_array_equal(in_vectors("exp2", whole), 2.0**whole)
    np.testing.assert_array_equal(in_vectors("cbrt", whole * whole * whole), whole)
    np.testing.assert_array_equal(in_vectors("hypot", 5 * whole, 12 * whole), 13 * whole)


@pytest.mark.parametrize("name", [*UNARY, *BINARY])
def test_a_slot_does_not_depend_on_the_others(name):
    random = np.random.default_rng(0)
    pool = np.r_[whole_range(np.float64, 40), np.tile(special_values(np.float64), 30)]
    operands = random.choice(pool, (2 if name in BINARY else 1, 2000))
    each_alone = in_vectors(name, *np.repeat(operands, WIDTH, axis=1))[::WIDTH]
    np.testing.assert_array_equal(in_vectors(name, *operands), each_alone)
