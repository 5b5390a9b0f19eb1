"""Python's own arithmetic on stand-ins: its operators, `math`, `min`, `max` and the conversions.

Python's numbers differ from NumPy's: `True + True` is 2, and a function that is outside its domain
raises an error. Where the model would catch that error, it is a branch like any other. Elsewhere
the result is NaN or infinite, so that the solver can reject a trial step that strays.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from rkadjoint_native._record.emulation.formulas.table import Formula
from rkadjoint_native._record.emulation.primitives import Primitives
from rkadjoint_native._record.numpy.conversions import ids_as
from rkadjoint_native._record.numpy.recording import active
from rkadjoint_native._record.numpy.stand_ins import (
    PYTHON_NUMBERS,
    STAND_INS,
    Array,
    Scalar,
    as_python_number,
    has_unknown,
)
from rkadjoint_native._record.numpy.ufuncs import apply_ufunc, where

_BITWISE = (np.bitwise_and, np.bitwise_or, np.bitwise_xor)
_DIVISIONS = (np.divide, np.floor_divide, np.remainder)
_GIVE_AN_INT = (math.floor, math.ceil, math.trunc)


def _is_a_pole_of_gamma(x: Any) -> Any:
    return (x <= 0) & (x == np.floor(x))


_OUTSIDE_THE_DOMAIN: dict[Any, Callable[..., Any]] = {
    math.sqrt: lambda x: x < 0,
    math.log: lambda x, base=2: (x <= 0) | (base <= 0),
    math.log2: lambda x: x <= 0,
    math.log10: lambda x: x <= 0,
    math.log1p: lambda x: x <= -1,
    math.asin: lambda x: (x < -1) | (x > 1),
    math.acos: lambda x: (x < -1) | (x > 1),
    math.acosh: lambda x: x < 1,
    math.atanh: lambda x: (x <= -1) | (x >= 1),
    math.pow: lambda x, y: ((y != np.floor(y)) & (x < 0)) | ((y < 0) & (x == 0)),
    math.fmod: lambda x, y: y == 0,
    math.remainder: lambda x, y: y == 0,
    math.gamma: _is_a_pole_of_gamma,
    math.lgamma: _is_a_pole_of_gamma,
}
"""The arguments for which each of `math`'s functions raises `ValueError`."""
_MAY_OVERFLOW = (math.exp, math.exp2, math.expm1, math.sinh, math.cosh, math.pow, math.gamma)


def _with_kind(number: Any, kind: type) -> Any:
    """Return a real number as one of another kind, which holds it exactly."""
    return Scalar(number.tape, number.ids, kind) if type(number) is Scalar else kind(number)


def apply_operator(xp: Primitives, ufunc: np.ufunc, *operands: Any) -> Any:
    """Record an operator on Python's numbers, for which `ufunc` stands."""
    kinds = {x.__class__ for x in operands}
    if not (ufunc in _BITWISE and kinds == {bool}):
        operands = tuple(_with_kind(x, int) if x.__class__ is bool else x for x in operands)
    if ufunc is np.power:
        return _power(xp, *operands)
    if ufunc in _DIVISIONS and active.get().is_caught() and operands[1] == 0:
        raise ZeroDivisionError("division by zero")
    return as_python_number(apply_ufunc(xp, ufunc, operands))


def _power(xp: Primitives, base: Any, exponent: Any) -> Any:
    is_caught = active.get().is_caught() and complex not in (base.__class__, exponent.__class__)
    if is_caught and exponent < 0 and base == 0:
        raise ZeroDivisionError("zero to a negative power")
    if base.__class__ is int and (has_unknown(exponent) or exponent.real < 0):
        base = _with_kind(base, float)
    result = apply_ufunc(xp, np.power, (base, exponent))
    if is_caught and np.isinf(result):
        raise OverflowError("Numerical result out of range")
    return as_python_number(result)


def _as_double(x: Any) -> Any:
    """Return a number, or each in a list, as NumPy's double. `math` converts its arguments so."""
    if type(x) is list:
        return [_as_double(item) for item in x]
    if type(x) not in STAND_INS:
        return np.float64(float(x))
    if type(x) is Scalar and x.kind is np.float64:
        return x
    return _with_kind(convert(float, x), np.float64)


def apply_math(
    xp: Primitives,
    function: Any,
    formula: Formula,
    arguments: Sequence[Any],
    options: dict[str, Any],
) -> Any:
    """Record one of `math`'s functions by its formula."""
    numbers = [_as_double(x) for x in arguments]
    can_raise = function in _OUTSIDE_THE_DOMAIN or function in _MAY_OVERFLOW
    is_caught = can_raise and active.get().is_caught()
    if is_caught and function in _OUTSIDE_THE_DOMAIN and _OUTSIDE_THE_DOMAIN[function](*numbers):
        raise ValueError("math domain error")
    result = formula(xp, *numbers, **options)
    if is_caught and function in _MAY_OVERFLOW and np.isinf(result):
        raise OverflowError("math range error")
    if function in _GIVE_AN_INT:
        return _with_kind(result, int)
    return (
        tuple(map(as_python_number, result)) if type(result) is tuple else as_python_number(result)
    )


def convert(number_type: type, x: Any) -> Any:
    """Record a call such as `float(x)` or `np.int64(x)`."""
    if number_type not in PYTHON_NUMBERS:
        return active.get().emulation.call(np.array, (x, number_type), {})[()]
    if type(x) is Array:
        x = x.item()
    if type(x) is not Scalar or (x.dtype.kind == "c" and number_type is not complex):
        raise TypeError(f"{number_type.__name__}() takes one real number.")
    dtype = np.dtype(number_type)
    return Scalar(x.tape, ids_as(x, dtype), number_type)


def extreme(builtin: Callable[..., Any], beats: np.ufunc, *arguments: Any, **options: Any) -> Any:
    """Record `min` or `max` without a branch. As in Python, the first of two equals wins."""
    items = list(arguments[0]) if len(arguments) == 1 else arguments
    # Of arrays, Python returns the very one that wins, which takes a branch.
    are_numbers = all(isinstance(x, int | float | np.bool | np.number) for x in items)
    if options or not are_numbers or not has_unknown(items):
        return builtin(items, **options)
    best = reduce(lambda best, x: where(beats(x, best), x, best), items)
    return as_python_number(best) if all(x.__class__ in PYTHON_NUMBERS for x in items) else best
