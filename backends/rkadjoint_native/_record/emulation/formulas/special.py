"""The real functions of `scipy.special` that are composed of others, and the normal distribution.

The error functions, and those of `_special.py`, are the primitives beneath them.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy

from rkadjoint.backend import Array
from rkadjoint_native import policy
from rkadjoint_native._record.emulation.formulas.table import Axes, FormulaTable
from rkadjoint_native._record.emulation.primitives import Primitives

SCIPY_FORMULAS = FormulaTable()
"""The formulas of `scipy.special`, by name."""

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
"""Bernoulli's numbers B2, B4, ..., B16, for Stirling's series."""
_STIRLING_FROM = 10
"""The argument from which those terms of Stirling's series are exact to rounding."""
_ERFCX_SERIES_FROM = 12.0
"""The argument from which the asymptotic series of erfcx is exact to rounding."""
_ERFCX_SERIES = tuple(math.prod(-(k - 0.5) for k in range(1, n + 1)) for n in range(14))
"""The coefficients of that series in 1 / x^2: (-1)^n (2n - 1)!! / 2^n."""
_NEWTON_STEPS = 7
"""The steps of Newton's method that take the normal quantile, and its derivatives, to rounding."""


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    """Evaluate the polynomial that has these coefficients, from the constant up."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


# Logistic functions and entropies


@SCIPY_FORMULAS.of("expit")
def _expit(xp: Primitives, x: Array) -> Array:
    is_negative = xp.unlocated(x) < 0
    small = xp.exp(xp.where(is_negative, x, -x))
    return xp.where(is_negative, small, 1.0) / (1 + small)


@SCIPY_FORMULAS.of("exprel")
def _exprel(xp: Primitives, x: Array) -> Array:
    is_small = abs(xp.unlocated(x)) < policy.SERIES_BELOW
    large = xp.where(is_small, 1.0, x)
    series = _horner([1 / math.factorial(n + 1) for n in range(7)], x)
    return xp.where(is_small, series, xp.expm1(large) / large)


@SCIPY_FORMULAS.of("xlogy")
def _xlogy(xp: Primitives, x: Array, y: Array) -> Array:
    return x * xp.log(xp.where((x == 0) & (xp.unlocated(y) <= 0), 1.0, y))


@SCIPY_FORMULAS.of("xlog1py")
def _xlog1py(xp: Primitives, x: Array, y: Array) -> Array:
    return x * xp.log1p(xp.where((x == 0) & (xp.unlocated(y) <= -1), 0.0, y))


@SCIPY_FORMULAS.of("logsumexp")
def _logsumexp(xp: Primitives, a: Any, axis: Axes = None, *, keepdims: bool = False) -> Array:
    a = xp.multiply(a, 1.0)
    largest = xp.max(xp.unlocated(a), axis=axis, keepdims=True)
    largest = xp.where(xp.isfinite(largest), largest, 0.0)
    total = largest + xp.log(xp.sum(xp.exp(a - largest), axis=axis, keepdims=True))
    return total if keepdims else xp.squeeze(total, axis)


@SCIPY_FORMULAS.of("log_softmax")
def _log_softmax(xp: Primitives, x: Any, axis: Axes = None) -> Array:
    return xp.subtract(x, _logsumexp(xp, x, axis, keepdims=True))


# The gamma function


def _sin_pi(xp: Primitives, x: Array) -> Array:
    """Return sin(pi x), without the error that rounding pi x would make near its zeros."""
    nearest = xp.rint(xp.unlocated(x))
    return (1 - 2 * abs(xp.fmod(nearest, 2))) * xp.sin(np.pi * (x - nearest))


@SCIPY_FORMULAS.of("gammaln")
def gammaln(xp: Primitives, x: Array) -> Array:
    """Return log |gamma(x)|, by reflection, the recurrence and Stirling's series."""
    is_reflected = xp.unlocated(x) < 0
    positive = xp.where(is_reflected, 1 - x, x)
    is_small = xp.unlocated(positive) < _STIRLING_FROM
    small = xp.where(is_small, positive, 1.0)
    rising = math.prod((small + k for k in range(1, _STIRLING_FROM)), start=small)
    large = xp.where(is_small, positive + _STIRLING_FROM, positive)
    terms = [b / (2 * n * (2 * n - 1)) for n, b in enumerate(_BERNOULLI, 1)]
    stirling = (large - 0.5) * xp.log(large) - large + _LOG_ROOT_TWO_PI
    stirling = stirling + _horner(terms, 1 / (large * large)) / large
    result = stirling - xp.where(is_small, xp.log(rising), 0.0)
    sine = _sin_pi(xp, xp.where(is_reflected, x, 0.5))
    return xp.where(is_reflected, xp.log(np.pi / _unlocated_abs(xp, sine)) - result, result)


def _unlocated_abs(xp: Primitives, x: Array) -> Array:
    return xp.where(xp.unlocated(x) < 0, -x, x)


@SCIPY_FORMULAS.of("gammasgn")
def _gammasgn(xp: Primitives, x: Array) -> Array:
    x = xp.unlocated(x)
    return xp.where(x < 0, xp.sign(_sin_pi(xp, x)), 1.0)


@SCIPY_FORMULAS.of("gamma")
def gamma(xp: Primitives, x: Array) -> Array:
    """Return gamma(x), from its logarithm and its sign."""
    return _gammasgn(xp, x) * xp.exp(gammaln(xp, x))


@SCIPY_FORMULAS.of("rgamma")
def _rgamma(xp: Primitives, x: Array) -> Array:
    # Below one half the reflected form is smooth through the poles of gamma.
    is_reflected = xp.unlocated(x) < 0.5
    logarithm = gammaln(xp, xp.where(is_reflected, 1 - x, x))
    size = xp.exp(xp.where(is_reflected, logarithm, -logarithm))
    return size * xp.where(is_reflected, _sin_pi(xp, x) / np.pi, 1.0)


@SCIPY_FORMULAS.of("psi")
def _digamma(xp: Primitives, x: Array) -> Array:
    is_reflected = xp.unlocated(x) < 0
    positive = xp.where(is_reflected, 1 - x, x)
    large = positive + _STIRLING_FROM
    inverse_square = 1 / (large * large)
    series = _horner([b / (2 * n) for n, b in enumerate(_BERNOULLI, 1)], inverse_square)
    result = xp.log(large) - 0.5 / large - inverse_square * series
    result = result - sum(1 / (positive + k) for k in range(_STIRLING_FROM))
    angle = np.pi * xp.where(is_reflected, x - xp.rint(xp.unlocated(x)), 0.25)
    return xp.where(is_reflected, result - np.pi / xp.tan(angle), result)


@SCIPY_FORMULAS.of("betaln")
def _betaln(xp: Primitives, a: Array, b: Array) -> Array:
    first, second, both = (xp.call(scipy.special.gammaln, x) for x in (a, b, a + b))
    return first + second - both


@SCIPY_FORMULAS.of("beta")
def _beta(xp: Primitives, a: Array, b: Array) -> Array:
    return _gammasgn(xp, a) * _gammasgn(xp, b) * _gammasgn(xp, a + b) * xp.exp(_betaln(xp, a, b))


@SCIPY_FORMULAS.of("binom")
def _binom(xp: Primitives, n: Array, k: Array) -> Array:
    return 1 / ((n + 1) * _beta(xp, k + 1, n - k + 1))


@SCIPY_FORMULAS.of("factorial")
def _factorial(xp: Primitives, n: Any) -> Array:
    n = xp.multiply(n, 1.0)
    return xp.where(n < 0, 0.0, xp.call(scipy.special.gamma, xp.where(n < 0, 1.0, n + 1)))


# The normal distribution


def _erfc(xp: Primitives, x: Array) -> Array:
    return xp.call(scipy.special.erfc, x)


@SCIPY_FORMULAS.of("erfcx")
def _erfcx(xp: Primitives, x: Array) -> Array:
    is_large = xp.unlocated(x) > _ERFCX_SERIES_FROM
    small = xp.where(is_large, 0.0, x)
    large = xp.where(is_large, x, _ERFCX_SERIES_FROM)
    series = _horner(_ERFCX_SERIES, 1 / (large * large)) / (large * math.sqrt(math.pi))
    return xp.where(is_large, series, xp.exp(small * small) * _erfc(xp, small))


@SCIPY_FORMULAS.of("ndtr")
def _ndtr(xp: Primitives, x: Array) -> Array:
    return 0.5 * _erfc(xp, -x / math.sqrt(2))


@SCIPY_FORMULAS.of("log_ndtr")
def _log_ndtr(xp: Primitives, x: Array) -> Array:
    is_negative = xp.unlocated(x) < 0
    depth = xp.where(is_negative, -x, 0.0) / math.sqrt(2)
    lower_tail = xp.log(0.5 * _erfcx(xp, depth)) - depth * depth
    return xp.where(is_negative, lower_tail, xp.log1p(-_ndtr(xp, xp.where(is_negative, 0.0, -x))))


@SCIPY_FORMULAS.of("ndtri")
def _ndtri(xp: Primitives, p: Array) -> Array:
    """Solve log ndtr(x) = log p in the lower tail, where it is concave, by Newton's method."""
    is_upper = xp.unlocated(p) > 0.5
    tail = xp.where(is_upper, 1 - p, p)
    target = xp.log(xp.where(tail == 0, 0.5, tail))
    x = -xp.sqrt(-2 * xp.unlocated(target))
    for _ in range(_NEWTON_STEPS):
        # The distribution function over the density, which is one over the slope of its logarithm.
        ratio = _erfcx(xp, -x / math.sqrt(2)) * math.sqrt(math.pi / 2)
        x = x - (xp.log(ratio) - x * x / 2 - _LOG_ROOT_TWO_PI - target) * ratio
    x = xp.where(tail == 0, -np.inf, x)
    return xp.where(is_upper, -x, x)


def _standardised(xp: Primitives, x: Any, loc: Any, scale: Any) -> Array:
    """Return (x - loc) / scale, which is NaN for a scale that is not positive."""
    return xp.subtract(x, loc) / xp.where(xp.greater(xp.unlocated(scale), 0), scale, np.nan)


def _normal_logpdf(xp: Primitives, x: Any, loc: Any = 0, scale: Any = 1) -> Array:
    z = _standardised(xp, x, loc, scale)
    return -z * z / 2 - _LOG_ROOT_TWO_PI - xp.log(scale)


def _normal_tail(
    name: str, side: int, xp: Primitives, x: Any, loc: Any = 0, scale: Any = 1
) -> Array:
    """Apply `ndtr` or `log_ndtr` to the lower tail, or with a side of -1 to the upper one."""
    return xp.call(getattr(scipy.special, name), side * _standardised(xp, x, loc, scale))


def _normal_quantile(side: int, xp: Primitives, q: Any, loc: Any = 0, scale: Any = 1) -> Array:
    return xp.add(loc, xp.multiply(scale, side * xp.call(scipy.special.ndtri, q)))


NORMAL_FORMULAS = FormulaTable(
    logpdf=_normal_logpdf,
    pdf=lambda xp, x, loc=0, scale=1: xp.exp(_normal_logpdf(xp, x, loc, scale)),
    cdf=partial(_normal_tail, "ndtr", 1),
    sf=partial(_normal_tail, "ndtr", -1),
    logcdf=partial(_normal_tail, "log_ndtr", 1),
    logsf=partial(_normal_tail, "log_ndtr", -1),
    ppf=partial(_normal_quantile, 1),
    isf=partial(_normal_quantile, -1),
)
"""The formulas of the methods of `scipy.stats.norm`, by name."""


# Bessel's functions


def _bessel(name: str, xp: Primitives, order: Array, x: Array) -> Array:
    return xp.call(getattr(scipy.special, name), order, x)


def _of_order(name: str, order: float, xp: Primitives, x: Array) -> Array:
    return _bessel(name, xp, order, x)


def _scaled_i(xp: Primitives, order: Array, x: Array) -> Array:
    return _bessel("iv", xp, order, x) * xp.exp(-abs(x))


def _scaled_k(xp: Primitives, order: Array, x: Array) -> Array:
    return _bessel("kv", xp, order, x) * xp.exp(x)


SCIPY_FORMULAS.update(
    {f"{kind}{n}": partial(_of_order, f"{kind}v", float(n)) for kind in "jyik" for n in (0, 1)},
    yn=lambda xp, n, x: _bessel("yv", xp, xp.trunc(n), x),
    kn=lambda xp, n, x: _bessel("kv", xp, xp.trunc(n), x),
    ive=_scaled_i,
    kve=_scaled_k,
    i0e=lambda xp, x: _scaled_i(xp, 0.0, x),
    i1e=lambda xp, x: _scaled_i(xp, 1.0, x),
    k0e=lambda xp, x: _scaled_k(xp, 0.0, x),
    k1e=lambda xp, x: _scaled_k(xp, 1.0, x),
)

SCIPY_FORMULAS.update(
    cbrt=lambda xp, x: xp.cbrt(x),
    exp2=lambda xp, x: xp.exp2(x),
    exp10=lambda xp, x: xp.power(10.0, x),
    expm1=lambda xp, x: xp.expm1(x),
    log1p=lambda xp, x: xp.log1p(x),
    cosm1=lambda xp, x: -2 * xp.square(xp.sin(x / 2)),
    sindg=lambda xp, x: _sin_pi(xp, x / 180),
    cosdg=lambda xp, x: _sin_pi(xp, x / 180 + 0.5),
    logit=lambda xp, x: xp.log(x / (1 - x)),
    log_expit=lambda xp, x: -xp.logaddexp(0.0, -x),
    entr=lambda xp, x: xp.where(x < 0, -np.inf, -_xlogy(xp, x, x)),
    softmax=lambda xp, x, axis=None: xp.exp(_log_softmax(xp, x, axis)),
    loggamma=lambda xp, x: xp.where(xp.unlocated(x) < 0, np.nan, gammaln(xp, x)),
    poch=lambda xp, x, m: gamma(xp, x + m) * _rgamma(xp, x),
    softplus=lambda xp, x: xp.logaddexp(0.0, x),
    pseudo_huber=lambda xp, delta, r: r * r / (xp.sqrt(1 + xp.square(r / delta)) + 1),
    erfcinv=lambda xp, x: -_ndtri(xp, x / 2) / math.sqrt(2),
    erfinv=lambda xp, x: _ndtri(xp, (1 + x) / 2) / math.sqrt(2),
)
