"""The functions of `scipy.special` that are called as they are, and the slope of each.

Only the last argument of such a function may vary. Those before it, such as an order, are constant.
"""

from collections.abc import Callable
from inspect import signature
from math import pi
from typing import Any, TypeAlias

Call: TypeAlias = Callable[..., Any]
"""`call(name, *arguments)` applies one of these functions, or the operation `exp`, `log`,
`lgamma` or `multiply_no_nan` of a graph."""


def _gamma_density(call: Call, a: Any, x: Any) -> Any:
    """The slope of `gammainc(a, x)`."""
    return call("exp", call("multiply_no_nan", a - 1, call("log", x)) - x - call("lgamma", a))


def _beta_density(call: Call, a: Any, b: Any, x: Any) -> Any:
    """The slope of `betainc(a, b, x)`."""
    log_beta = call("lgamma", a) + call("lgamma", b) - call("lgamma", a + b)
    rising = call("multiply_no_nan", a - 1, call("log", x))
    falling = call("multiply_no_nan", b - 1, call("log", 1 - x))
    return call("exp", rising + falling - log_beta)


def _hyp2f1_slope(call: Call, a: Any, b: Any, c: Any, x: Any) -> Any:
    return a * b / c * call("hyp2f1", a + 1, b + 1, c + 1, x)


SPECIAL_SLOPES: dict[str, Callable[..., Any]] = {
    "jv": lambda call, z, v, x: (call("jv", v - 1, x) - call("jv", v + 1, x)) / 2,
    "yv": lambda call, z, v, x: (call("yv", v - 1, x) - call("yv", v + 1, x)) / 2,
    "iv": lambda call, z, v, x: (call("iv", v - 1, x) + call("iv", v + 1, x)) / 2,
    "kv": lambda call, z, v, x: -(call("kv", v - 1, x) + call("kv", v + 1, x)) / 2,
    "gammainc": lambda call, z, a, x: _gamma_density(call, a, x),
    "gammaincc": lambda call, z, a, x: -_gamma_density(call, a, x),
    "gammaincinv": lambda call, z, a, y: 1 / _gamma_density(call, a, z),
    "betainc": lambda call, z, a, b, x: _beta_density(call, a, b, x),
    "betaincc": lambda call, z, a, b, x: -_beta_density(call, a, b, x),
    "betaincinv": lambda call, z, a, b, y: 1 / _beta_density(call, a, b, z),
    "expi": lambda call, z, x: call("exp", x) / x,
    "exp1": lambda call, z, x: -call("exp", -x) / x,
    "dawsn": lambda call, z, x: 1 - 2 * x * z,
    "wrightomega": lambda call, z, x: z / (1 + z),
    "hyp0f1": lambda call, z, b, x: call("hyp0f1", b + 1, x) / b,
    "hyp1f1": lambda call, z, a, b, x: a / b * call("hyp1f1", a + 1, b + 1, x),
    "hyp2f1": lambda call, z, a, b, c, x: _hyp2f1_slope(call, a, b, c, x),
    "hyperu": lambda call, z, a, b, x: -a * call("hyperu", a + 1, b + 1, x),
    # These three are written as hypergeometric functions, since the usual forms have a 0/0.
    "ellipk": lambda call, z, m: pi / 2 * _hyp2f1_slope(call, 0.5, 0.5, 1.0, m),
    "ellipe": lambda call, z, m: pi / 2 * _hyp2f1_slope(call, -0.5, 0.5, 1.0, m),
    "spence": lambda call, z, x: -call("hyp2f1", 1.0, 1.0, 2.0, 1 - x),
}
"""The derivative of each function by its last argument, from its result `z` and its arguments."""


def argument_count(name: str) -> int:
    """The number of arguments of one of these functions."""
    return len(signature(SPECIAL_SLOPES[name]).parameters) - 2
