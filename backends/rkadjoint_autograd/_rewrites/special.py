"""The compiled functions of `scipy.special`, with the native engine's table of their slopes.

autograd lacks most of them, and silently takes Bessel's functions not to depend on their order.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import autograd.numpy as anp
import numpy as np
import scipy
from autograd.extend import defvjp, primitive

from rkadjoint.backend import Array
from rkadjoint_autograd._internals import isbox
from rkadjoint_native import SPECIAL_SLOPES

_ELEMENTARY: dict[str, Callable[..., Array]] = {
    "exp": anp.exp,
    "log": anp.log,
    "lgamma": lambda constant: scipy.special.gammaln(constant),
    "multiply_no_nan": lambda constant, x: constant * anp.where(constant == 0, 0.0, x),
}
"""The other operations that the slopes are made of."""


@primitive
def _special(x: Array, name: str, *constants: Array) -> Array:
    return getattr(scipy.special, name)(*constants, x)


def _call(name: str, *arguments: Array) -> Array:
    if name in _ELEMENTARY:
        return _ELEMENTARY[name](*arguments)
    *constants, x = arguments
    # The function is entrywise, so its result has the shape of x once that is broadcast.
    return _special(x + sum(anp.zeros(anp.shape(c)) for c in constants), name, *constants)


def _special_vjp(z: Array, x: Array, name: str, *constants: Array) -> Callable[[Array], Array]:
    slope = SPECIAL_SLOPES[name](_call, z, *constants, x)
    return lambda bar: bar * slope


defvjp(_special, _special_vjp)


def _of_last_argument(name: str, *arguments: Array) -> Array:
    *constants, x = arguments
    if any(map(isbox, constants)):
        raise NotImplementedError(f"{name} has a derivative by its last argument alone.")
    return _call(name, *map(np.asarray, constants), x)


@cache
def rewrites() -> dict[Any, Callable[..., Array]]:
    """Return the rewrites of `scipy.special`. That imports it, which is slow."""
    return {
        getattr(scipy.special, name): partial(_of_last_argument, name) for name in SPECIAL_SLOPES
    }
