"""Bessel's functions, which autograd lacks or silently takes not to depend on their order."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import scipy
from autograd.extend import defvjp, primitive

from rkadjoint.backend import Array
from rkadjoint_autograd._internals import isbox

_NEIGHBOURS = {"jv": (0.5, -0.5), "yv": (0.5, -0.5), "iv": (0.5, 0.5), "kv": (-0.5, -0.5)}
"""The derivative of each function, as the weights of those of the orders below and above."""


@primitive
def _bessel(x: Array, name: str, order: Array) -> Array:
    return getattr(scipy.special, name)(order, x)


def _bessel_vjp(_: Array, x: Array, name: str, order: Array) -> Callable[[Array], Array]:
    below, above = _NEIGHBOURS[name]
    slope = below * _bessel(x, name, order - 1) + above * _bessel(x, name, order + 1)
    return lambda bar: bar * slope


defvjp(_bessel, _bessel_vjp)


def _of_constant_order(name: str, order: Array, x: Array) -> Array:
    if isbox(order):
        raise NotImplementedError(f"{name} has no derivative by its order.")
    return _bessel(x, name, order)


@cache
def rewrites() -> dict[Any, Callable[..., Array]]:
    """Return the rewrites of `scipy.special`. That imports it, which is slow."""
    return {getattr(scipy.special, name): partial(_of_constant_order, name) for name in _NEIGHBOURS}
