"""Formulas for PyTorch's entrywise functions. At a kink, each has PyTorch's derivative."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from rkadjoint_native import STAND_INS
from rkadjoint_torch._recorder.formulas import (
    Gives,
    TorchFormula,
    as_formulas,
    primitive,
    require,
    unlocated,
)

SELU_ALPHA = 1.6732632423543772
SELU_SCALE = 1.0507009873554805
"""The two constants of Klambauer et al., "Self-Normalizing Neural Networks"."""
GELU_CUBIC = 0.044715
"""The coefficient in the approximation of Hendrycks and Gimpel, "Gaussian Error Linear Units"."""

_CLAMP_KEEPS_DERIVATIVE = torch.__version__ < "2.14"
"""Whether `clamp` passes the derivative on at a bound. Later versions give none at a number, and
share it equally with a tensor."""


def _times(alpha: Any, x: Any) -> Any:
    """The product, which leaves nothing on the tape if `alpha` has its default of 1."""
    return x if type(alpha) is int and alpha == 1 else alpha * x


def _divide(x: Any, other: Any, *, rounding_mode: str | None = None) -> Any:
    if rounding_mode == "floor":
        return np.floor_divide(x, other)
    return x / other if rounding_mode is None else np.trunc(x / other)


def _power(x: Any, exponent: Any) -> Any:
    if type(exponent) in (int, float) and exponent == 2:
        return x * x
    return np.power(x, exponent)


def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    if min is not None:
        x = _bounded(x, min, np.less, np.maximum)
    if max is not None:
        x = _bounded(x, max, np.greater, np.minimum)
    return x


def _bounded(x: Any, bound: Any, is_past: Callable[..., Any], extreme: Callable[..., Any]) -> Any:
    """Limit `x` on one side. Where it equals the bound, the derivative depends on the version."""
    if _CLAMP_KEEPS_DERIVATIVE:
        return np.where(is_past(x, bound), bound, x)
    if type(bound) in STAND_INS:
        return extreme(x, bound)
    return np.where(is_past(bound, x) | (x != x), x, bound)


def _hardtanh(x: Any, min_val: float = -1.0, max_val: float = 1.0) -> Any:
    """Limit `x`, which loses its derivative at either bound."""
    return np.where(x <= min_val, min_val, np.where(x >= max_val, max_val, x))


def sigmoid(x: Any) -> Any:
    """The logistic function, in a form in which neither it nor its derivative overflows."""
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
    """A leaky ReLU with one slope, or with one for each channel of `x`, which is its axis 1."""
    shape = (-1, *[1] * (x.ndim - 2)) if weight.size > 1 else ()
    return np.where(x > 0, x, np.reshape(weight, shape) * x)


def _is_close(x: Any, other: Any, rtol: float = 1e-5, atol: float = 1e-8, **flags: Any) -> Any:
    require(not any(flags.values()), "equal_nan")
    return np.isclose(x, other, rtol, atol)


def _binary(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """Give a NumPy function PyTorch's names for two arguments, and none of its own options."""
    return lambda x, other: function(x, other)


def _unary(function: Callable[[Any], Any]) -> Callable[..., Any]:
    """Give a NumPy function of one argument none of its own options."""
    return lambda x: function(x)


def _as_in_numpy(names: str) -> dict[str, Callable[..., Any]]:
    """The table for functions of one argument that have the same names in NumPy."""
    return {name: _unary(getattr(np, name)) for name in names.split()}


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add __add__ __radd__": lambda x, other, *, alpha=1: x + _times(alpha, other),
    "sub subtract __sub__": lambda x, other, *, alpha=1: x - _times(alpha, other),
    "rsub __rsub__": lambda x, other: other - x,
    "mul multiply __mul__ __rmul__": lambda x, other: x * other,
    "div divide true_divide __truediv__": _divide,
    "__rtruediv__": lambda x, other: other / x,
    "reciprocal": lambda x: 1 / x,
    "pow __pow__": _power,
    "__rpow__": lambda x, other: np.power(other, x),
    "square": lambda x: x * x,
    "neg negative": _unary(np.negative),
    "lerp": lambda x, end, weight: x + weight * (end - x),
    "addcmul": lambda x, tensor1, tensor2, *, value=1: x + value * tensor1 * tensor2,
    "addcdiv": lambda x, tensor1, tensor2, *, value=1: x + value * tensor1 / tensor2,
}

_PIECEWISE: dict[str, Callable[..., Any]] = {
    **_as_in_numpy("floor ceil trunc"),
    "round": _unary(np.rint),
    "frac": lambda x: x - np.trunc(x),
    "remainder __mod__": _binary(np.remainder),
    "__rmod__": lambda x, other: np.remainder(other, x),
    "fmod": _binary(np.fmod),
    "floor_divide __floordiv__": _binary(np.floor_divide),
    "abs absolute": _unary(np.abs),
    "sign sgn": _unary(np.sign),
    "heaviside": lambda x, values: np.heaviside(x, values),
    "maximum": _binary(np.maximum),
    "minimum": _binary(np.minimum),
    "clamp clip": _clamp,
    "clamp_min": lambda x, min: _clamp(x, min),
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "where": lambda condition, input, other: np.where(condition, input, other),
    "masked_fill": lambda x, mask, value: np.where(mask, value, x),
}

_ELEMENTARY: dict[str, Callable[..., Any]] = {
    **_as_in_numpy("sqrt exp exp2 expm1 log log2 log10 log1p"),
    **_as_in_numpy("sin cos tan sinh cosh tanh sinc deg2rad rad2deg"),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "asin arcsin": _unary(np.arcsin),
    "acos arccos": _unary(np.arccos),
    "atan arctan": _unary(np.arctan),
    "asinh arcsinh": _unary(np.arcsinh),
    "acosh arccosh": _unary(np.arccosh),
    "atanh arctanh": _unary(np.arctanh),
    "atan2 arctan2": _binary(np.arctan2),
    "hypot": _binary(np.hypot),
    "logaddexp": _binary(np.logaddexp),
    "erf": lambda x: primitive("erf", x),
    "erfc": lambda x: primitive("erfc", x),
}

_ACTIVATIONS: dict[str, Callable[..., Any]] = {
    "relu": lambda x: np.where(x <= 0, 0.0, x),
    "relu6": lambda x: _hardtanh(x, 0.0, 6.0),
    "hardtanh": _hardtanh,
    "leaky_relu": lambda x, negative_slope=0.01: np.where(x > 0, x, negative_slope * x),
    "prelu": _prelu,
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
    **_as_in_numpy("isnan isinf isfinite"),
    "isclose": _is_close,
    "allclose": lambda *arguments, **options: bool(np.all(_is_close(*arguments, **options))),
    "equal": lambda x, other: x.shape == other.shape and bool(np.all(x == other)),
}

_VALUES = _ARITHMETIC | _PIECEWISE | _ELEMENTARY | _ACTIVATIONS


def _in_place(table: dict[str, Callable[..., Any]]) -> dict[str, Callable[..., Any]]:
    """The same table under the names that work in place, such as `add_` and `__iadd__`."""
    renamed = {}
    for names, compute in table.items():
        for name in names.split():
            renamed[f"__i{name[2:]}" if name.startswith("__") else f"{name}_"] = compute
    return renamed


ENTRYWISE = (
    as_formulas(_VALUES | _in_place(_VALUES))
    | as_formulas(_TRUTHS | _in_place(_TRUTHS), Gives.TRUTHS)
    | {torch.Tensor.where: TorchFormula(lambda x, condition, other: np.where(condition, x, other))}
)
