"""The functions of Python's `math`."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy

from rkadjoint.backend import Array
from rkadjoint_native._record.emulation.formulas.table import FormulaTable
from rkadjoint_native._record.emulation.primitives import Primitives

FORMULAS = FormulaTable()

_SAME_NAME_IN_NUMPY = (
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "atan2", "asinh"),
    *("acosh", "atanh", "exp", "exp2", "expm1", "log2", "log10", "log1p", "sqrt", "cbrt", "pow"),
    *("fabs", "fmod", "modf", "copysign", "floor", "ceil", "trunc", "degrees", "radians"),
    *("isnan", "isinf", "isfinite"),
)
_NAMES_IN_SCIPY = {math.erf: "erf", math.erfc: "erfc", math.gamma: "gamma", math.lgamma: "gammaln"}


def _as_in_numpy(ufunc: np.ufunc, xp: Primitives, *numbers: Array) -> Array:
    return xp.call(ufunc, *numbers)


def _as_in_scipy(name: str, xp: Primitives, x: Array) -> Array:
    return xp.call(getattr(scipy.special, name), x)


for _name in _SAME_NAME_IN_NUMPY:
    FORMULAS[getattr(math, _name)] = partial(_as_in_numpy, getattr(np, _name))
for _function, _name in _NAMES_IN_SCIPY.items():
    FORMULAS[_function] = partial(_as_in_scipy, _name)


@FORMULAS.of(math.log)
def _log(xp: Primitives, x: Array, base: Array | None = None) -> Array:
    return xp.log(x) if base is None else xp.log(x) / xp.log(base)


@FORMULAS.of(math.hypot)
def _hypot(xp: Primitives, *sides: Array) -> Array:
    return reduce(xp.hypot, sides, 0.0)


@FORMULAS.of(math.dist)
def _dist(xp: Primitives, p: Sequence[Array], q: Sequence[Array]) -> Array:
    return _hypot(xp, *(a - b for a, b in zip(p, q, strict=True)))


@FORMULAS.of(math.remainder)
def _remainder(xp: Primitives, x: Array, y: Array) -> Array:
    return x - y * xp.rint(x / y)


@FORMULAS.of(math.isclose)
def _isclose(
    xp: Primitives, a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0
) -> Array:
    return abs(a - b) <= xp.maximum(rel_tol * xp.maximum(abs(a), abs(b)), abs_tol)


@FORMULAS.of(math.fsum)
def _fsum(xp: Primitives, terms: Sequence[Array]) -> Array:
    return sum(terms, 0.0)
