"""PyTorch's entrywise functions, in terms of NumPy's, which the tape knows.

A formula takes the arguments of its function under PyTorch's names, and one that it does not take
is refused. At a kink, it has the derivative that PyTorch gives.
"""

import math
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import torch

from rkadjoint_torch._recorder.names import by_function, functions

active: ContextVar[Any] = ContextVar("recording")

SELU_ALPHA, SELU_SCALE = 1.6732632423543772, 1.0507009873554805
"""The constants of Klambauer et al., "Self-Normalizing Neural Networks"."""
GELU_CUBIC = 0.044715
"""From the approximation of Hendrycks and Gimpel, "Gaussian Error Linear Units"."""


class Formula(NamedTuple):
    compute: Callable[..., Any]
    result: str
    """How its dtype follows from those of the operands: a case of `dtypes.of_result`."""


def primitive(op: str, *operands: Any) -> Any:
    """One of the graph's own operations."""
    return active.get().primitive(op, *operands)


def unlocated(x: Any) -> Any:
    """For a comparison that joins two formulas of one smooth function: no step need land there."""
    return primitive("stop_gradient", x)


def require(condition: Any, what: str) -> None:
    if not condition:
        active.get().refuse(f"it uses {what}, which has no recording.")


def _add(x: Any, other: Any, *, alpha: Any = 1) -> Any:
    return x + (other if type(alpha) is int and alpha == 1 else alpha * other)


def _subtract(x: Any, other: Any, *, alpha: Any = 1) -> Any:
    return x - (other if type(alpha) is int and alpha == 1 else alpha * other)


def _divide(x: Any, other: Any, *, rounding_mode: str | None = None) -> Any:
    if rounding_mode == "floor":
        return np.floor_divide(x, other)
    return x / other if rounding_mode is None else np.trunc(x / other)


def _power(x: Any, exponent: Any) -> Any:
    return x * x if type(exponent) in (int, float) and exponent == 2 else np.power(x, exponent)


def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else np.where(x < min, min, x)
    return x if max is None else np.where(x > max, max, x)


def _hardtanh(x: Any, min_val: float = -1.0, max_val: float = 1.0) -> Any:
    return np.where(x <= min_val, min_val, np.where(x >= max_val, max_val, x))


def sigmoid(x: Any) -> Any:
    """Neither it nor its derivative overflows."""
    negative = unlocated(x) < 0
    small = np.exp(np.where(negative, x, -x))
    return np.where(negative, small, 1.0) / (1 + small)


def _softplus(x: Any, beta: float = 1.0, threshold: float = 20.0) -> Any:
    return np.where(unlocated(x) * beta > threshold, x, np.log1p(np.exp(x * beta)) / beta)


def _elu(x: Any, alpha: float = 1.0) -> Any:
    return np.where(x > 0, x, alpha * np.expm1(x))


def _gelu(x: Any, approximate: str = "none") -> Any:
    if approximate == "tanh":
        return 0.5 * x * (1 + np.tanh(math.sqrt(2 / math.pi) * (x + GELU_CUBIC * x * x * x)))
    return 0.5 * x * (1 + primitive("erf", x * math.sqrt(0.5)))


def _glu(x: Any, dim: int = -1) -> Any:
    value, gate = np.split(x, 2, dim)
    return value * sigmoid(gate)


def _prelu(x: Any, weight: Any) -> Any:
    slopes = np.reshape(weight, (-1, *[1] * (x.ndim - 2)) if weight.size > 1 else ())
    return np.where(x > 0, x, slopes * x)


def _is_close(x: Any, other: Any, rtol: float = 1e-5, atol: float = 1e-8, **flags: Any) -> Any:
    require(not any(flags.values()), "equal_nan")
    return np.isclose(x, other, rtol, atol)


def _binary(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda x, other: function(x, other)


def _unary(function: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda x: function(x)


_PROMOTED: dict[str, Callable[..., Any]] = {
    "add __add__ __radd__": _add,
    "sub subtract __sub__": _subtract,
    "rsub __rsub__": lambda x, other: other - x,
    "mul multiply __mul__ __rmul__": lambda x, other: x * other,
    "pow __pow__": _power,
    "__rpow__": lambda x, other: np.power(other, x),
    "remainder __mod__": _binary(np.remainder),
    "__rmod__": lambda x, other: np.remainder(other, x),
    "floor_divide __floordiv__": _binary(np.floor_divide),
    "neg negative": _unary(np.negative),
    "abs absolute": _unary(np.abs),
    "sign sgn": _unary(np.sign),
    "square": lambda x: x * x,
    "round": _unary(np.rint),
    "frac": lambda x: x - np.trunc(x),
    **{name: _unary(getattr(np, name)) for name in ("floor", "ceil", "trunc")},
    **{name: _binary(getattr(np, name)) for name in ("maximum", "minimum", "fmod")},
    "heaviside": lambda x, values: np.heaviside(x, values),
    "clamp clip": _clamp,
    "clamp_min": lambda x, min: _clamp(x, min),
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "where": lambda condition, input, other: np.where(condition, input, other),
    "masked_fill": lambda x, mask, value: np.where(mask, value, x),
    "lerp": lambda x, end, weight: x + weight * (end - x),
    "addcmul": lambda x, tensor1, tensor2, *, value=1: x + value * tensor1 * tensor2,
    "addcdiv": lambda x, tensor1, tensor2, *, value=1: x + value * tensor1 / tensor2,
    "relu": lambda x: np.where(x <= 0, 0.0, x),
    "relu6": lambda x: _hardtanh(x, 0.0, 6.0),
    "hardtanh": _hardtanh,
    "leaky_relu": lambda x, negative_slope=0.01: np.where(x > 0, x, negative_slope * x),
    "prelu": _prelu,
}

_FLOATING: dict[str, Callable[..., Any]] = {
    "div divide true_divide __truediv__": _divide,
    "__rtruediv__": lambda x, other: other / x,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    **{
        name: _unary(getattr(np, name))
        for names in ("sqrt exp exp2 expm1 log log2 log10 log1p sinc deg2rad rad2deg",)
        for name in names.split()
    },
    **{
        names: _unary(getattr(np, names.split()[0]))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        for names in (name, f"arc{name} a{name}")
    },
    "atan2 arctan2": _binary(np.arctan2),
    "hypot": _binary(np.hypot),
    "logaddexp": _binary(np.logaddexp),
    "erf": lambda x: primitive("erf", x),
    "erfc": lambda x: primitive("erfc", x),
    "sigmoid expit": sigmoid,
    "softplus": _softplus,
    "logsigmoid": lambda x: -np.logaddexp(0.0, -x),
    "softsign": lambda x: x / (1 + np.abs(x)),
    "tanhshrink": lambda x: x - np.tanh(x),
    "silu": lambda x: x * sigmoid(x),
    "mish": lambda x: x * np.tanh(np.logaddexp(0.0, x)),
    "hardsigmoid": lambda x: _hardtanh(x, -3.0, 3.0) / 6 + 0.5,
    "hardswish": lambda x: x * _hardtanh(x + 3, 0.0, 6.0) / 6,
    "glu": _glu,
    "elu": _elu,
    "celu": lambda x, alpha=1.0: np.where(x > 0, x, alpha * np.expm1(x / alpha)),
    "selu": lambda x: SELU_SCALE * _elu(x, SELU_ALPHA),
    "gelu": _gelu,
}

_TRUTHS: dict[str, Callable[..., Any]] = {
    "lt less __lt__": _binary(np.less),
    "le less_equal __le__": _binary(np.less_equal),
    "gt greater __gt__": _binary(np.greater),
    "ge greater_equal __ge__": _binary(np.greater_equal),
    "eq __eq__": _binary(np.equal),
    "ne not_equal __ne__": _binary(np.not_equal),
    "logical_and __and__ __rand__ bitwise_and": _binary(np.logical_and),
    "logical_or __or__ __ror__ bitwise_or": _binary(np.logical_or),
    "logical_xor __xor__ __rxor__ bitwise_xor": _binary(np.logical_xor),
    "logical_not __invert__ bitwise_not": _unary(np.logical_not),
    **{name: _unary(getattr(np, name)) for name in ("isnan", "isinf", "isfinite")},
    "isclose": _is_close,
    "allclose": lambda *arguments, **options: bool(np.all(_is_close(*arguments, **options))),
    "equal": lambda x, other: x.shape == other.shape and bool(np.all(x == other)),
}

ON_TRUTHS_ONLY = frozenset(
    functions("__and__ __or__ __xor__ __rand__ __ror__ __rxor__ __iand__ __ior__ __invert__")
    + functions("bitwise_and bitwise_or bitwise_xor bitwise_not")
)
"""On integers they work bit by bit."""


def as_formulas(table: dict[str, Callable[..., Any]], result: str) -> dict[Any, Formula]:
    return by_function({names: Formula(compute, result) for names, compute in table.items()})


FORMULAS = (
    as_formulas(_PROMOTED, "promoted")
    | as_formulas(_FLOATING, "floating")
    | as_formulas(_TRUTHS, "truth")
)
FORMULAS[torch.Tensor.where] = Formula(
    lambda x, condition, other: np.where(condition, x, other), "promoted"
)

IN_PLACE = {
    in_place: FORMULAS[function]
    for table in (_PROMOTED, _FLOATING, _TRUTHS)
    for name in " ".join(table).split()
    for function in functions(name)[:1]
    for in_place in functions(f"__i{name[2:]}" if name.startswith("__") else f"{name}_")
}
