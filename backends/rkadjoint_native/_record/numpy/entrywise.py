"""The entrywise functions of NumPy, `math` and `scipy.special`, from the graph's few operations."""

import math
import sys
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from rkadjoint_native._graph.rules import PARTIALS
from rkadjoint_native._record.numpy.stand_ins import (
    IMPLEMENTATIONS,
    active,
    has_unknown,
    identify,
    is_truth,
    wrap,
)

_ORDERINGS = ("less", "less_equal")


def apply(op: str, *operands: Any, truth: bool = False) -> Any:
    tape, ids = active.get(), [identify(x) for x in operands]
    if any(type(x) is not int for x in ids):
        return wrap(tape.apply(op, *ids), truth)
    index = tape.scalar((op, *ids))
    if op in _ORDERINGS:
        tape.comparisons[index] = op, *ids
    return wrap(index, truth)


def where(condition: Any, a: Any, b: Any) -> Any:
    truth = is_truth(a) and is_truth(b)
    if has_unknown(condition):
        return apply("select", condition, a, b, truth=truth)
    return wrap(np.where(np.asarray(condition), identify(a), identify(b)), truth)


def unlocated(x: Any) -> Any:
    """For a comparison that joins two formulas of one smooth function: no step need land there."""
    return apply("stop_gradient", x) if has_unknown(x) else x


def truth_of(x: Any) -> Any:
    return x if is_truth(x) else np.not_equal(x, 0)


def _closed(op: str, on_truths: str) -> Callable[..., Any]:
    """NumPy's sum of two truth values is their `or`, and so on."""

    def function(a: Any, b: Any) -> Any:
        truth = is_truth(a) and is_truth(b)
        return apply(on_truths if truth else op, a, b, truth=truth)

    return function


def _logical(op: str) -> Callable[..., Any]:
    return lambda a, b: apply(op, truth_of(a), truth_of(b), truth=True)


def _bitwise(logical: Callable[..., Any]) -> Callable[..., Any]:
    def function(*operands: Any) -> Any:
        if not all(map(is_truth, operands)):
            active.get().refuse("it uses &, |, ^ or ~ on numbers. Use them on comparisons.")
        return logical(*operands)

    return function


def _remainder(a: Any, b: Any) -> Any:
    rest = apply("fmod", a, b)
    return where((rest != 0) & ((rest < 0) != np.less(b, 0)), rest + b, rest)


def _equality(op: str) -> Callable[..., Any]:
    def function(a: Any, b: Any) -> Any:
        foreign = any(x is None or type(x) is str for x in (a, b))
        return op == "not_equal" if foreign else apply(op, a, b, truth=True)

    return function


def _logaddexp(a: Any, b: Any) -> Any:
    gap = np.subtract(a, b)
    return where(unlocated(gap) > 0, a + np.log1p(np.exp(-gap)), b + np.log1p(np.exp(gap)))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    """As in autograd, an entry that is at a bound has no derivative."""
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    a = a if low is None else where(np.less_equal(a, low), low, a)
    return a if high is None else where(np.greater_equal(a, high), high, a)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    cases = reversed(list(zip(condlist, choicelist, strict=True)))
    return reduce(lambda otherwise, case: where(case[0], case[1], otherwise), cases, default)


def _sinc(x: Any) -> Any:
    # The series keeps the derivatives right at zero.
    angle = np.pi * x
    return where(np.abs(unlocated(angle)) < 1e-4, 1 - angle**2 / 6, np.sin(angle) / angle)


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return np.abs(np.subtract(a, b)) <= atol + rtol * np.abs(b)


def _nan_to_num(x: Any, copy: bool = True, nan: float = 0.0) -> Any:
    largest = np.finfo(active.get().dtype).max
    return where(x != x, nan, _clip(x, -largest, largest))


_NUMPY: dict[str, Callable[..., Any]] = {
    **{op: partial(apply, op) for op in PARTIALS if isinstance(getattr(np, op, None), np.ufunc)},
    "add": _closed("add", "maximum"),
    **{op: _closed(op, op) for op in ("multiply", "maximum", "minimum")},
    **{op: partial(apply, op, truth=True) for op in _ORDERINGS},
    "greater": lambda a, b: apply("less", b, a, truth=True),
    "greater_equal": lambda a, b: apply("less_equal", b, a, truth=True),
    "equal": _equality("equal"),
    "not_equal": _equality("not_equal"),
    "logical_and": _logical("multiply"),
    "logical_or": _logical("maximum"),
    "logical_xor": _logical("not_equal"),
    "logical_not": lambda x: apply("equal", x, 0, truth=True),
    **{f"bitwise_{op}": _bitwise(getattr(np, f"logical_{op}")) for op in ("and", "or", "xor")},
    "invert": _bitwise(np.logical_not),
    **dict.fromkeys(("positive", "conjugate", "real"), lambda x: x.copy()),
    "fabs": partial(apply, "absolute"),
    "float_power": partial(apply, "power"),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "sign": lambda x: where(x != x, np.nan, apply("subtract", x > 0, x < 0)),
    "copysign": lambda a, b: where(
        np.less(np.divide(1, b), 0) | np.less(b, 0), -np.abs(a), np.abs(a)
    ),
    "heaviside": lambda x, at_zero: where(np.equal(x, 0), at_zero, 0.5 + 0.5 * np.sign(x)),
    "remainder": _remainder,
    "floor_divide": lambda a, b: np.rint(
        np.subtract(a, where(np.equal(b, 0), 0, _remainder(a, b))) / b
    ),
    "fmax": lambda a, b: where(np.isnan(a), b, where(np.isnan(b), a, np.maximum(a, b))),
    "fmin": lambda a, b: where(np.isnan(a), b, where(np.isnan(b), a, np.minimum(a, b))),
    "logaddexp": _logaddexp,
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (np.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / np.pi)),
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(unlocated(x)) == np.inf,
    "isfinite": lambda x: abs(unlocated(x)) < np.inf,
    **dict.fromkeys(
        ("round", "around"), lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals
    ),
    "where": where,
    "clip": _clip,
    "select": _select,
    "sinc": _sinc,
    "isclose": _isclose,
    "nan_to_num": _nan_to_num,
}

_SPECIAL: dict[str, Callable[..., Any]] = {
    **{op: partial(apply, op) for op in ("erf", "erfc", "expm1", "log1p", "exp2", "cbrt")},
    "expit": lambda x: where(unlocated(x) < 0, np.exp(x) / (1 + np.exp(x)), 1 / (1 + np.exp(-x))),
    "logit": lambda x: np.log(x / (1 - x)),
    "ndtr": lambda x: 0.5 * apply("erfc", -x / math.sqrt(2)),
    "exprel": lambda x: where(abs(unlocated(x)) < 1e-5, 1 + x / 2 + x * x / 6, np.expm1(x) / x),
    "xlogy": lambda x, y: apply("scale", x, np.log(y)),
}

_MATH: dict[str, Callable[..., Any]] = {
    **{name: function for name, function in (_NUMPY | _SPECIAL).items() if hasattr(math, name)},
    **{op.replace("arc", "a"): _NUMPY[op] for op in _NUMPY if op.startswith("arc")},
    "pow": _NUMPY["power"],
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "hypot": lambda *sides: reduce(np.hypot, sides, 0.0),
    "dist": lambda p, q: reduce(np.hypot, (a - b for a, b in zip(p, q, strict=True)), 0.0),
    "remainder": lambda a, b: a - b * np.rint(a / b),
    "isclose": lambda a, b, *, rel_tol=1e-9, abs_tol=0.0: (
        abs(a - b) <= np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    ),
    "fsum": sum,
    "prod": math.prod,
}


def _special(ufunc: np.ufunc) -> Callable[..., Any]:
    """SciPy is not imported for this: if the model has not done so, the function is another's."""
    name = ufunc.__name__
    if name not in _SPECIAL or getattr(sys.modules.get("scipy.special"), name, None) is not ufunc:
        active.get().refuse(
            f"it calls {name}, which has no recording. Write it with elementary functions, or "
            "tabulate it for np.interp."
        )
    return _SPECIAL[name]


IMPLEMENTATIONS.update({getattr(np, name): function for name, function in _NUMPY.items()})
IMPLEMENTATIONS.update({getattr(math, name): function for name, function in _MATH.items()})
IMPLEMENTATIONS[np.ufunc] = _special
