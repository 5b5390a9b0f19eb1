"""The functions of JAX's own that have a derivative rule, or that call LAPACK.

A name only says where to look. An equation counts as such a function if it equals what JAX's
function gives, or if both its function and its rule are defined in JAX's own files.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax.extend.core import JaxprEqn
from scipy import special  # type: ignore[import-untyped]

from rkadjoint.backend import Array
from rkadjoint_jax._internals import defining_files
from rkadjoint_jax._keys import key_of_equation
from rkadjoint_jax._record.rules import RULES, Rule, clamp, plain, stop_gradient
from rkadjoint_native import Trace

_JAX_FOLDER = Path(jax.__file__).parent

_RULES_FOR_SPEED = frozenset({"_softmax", "_logsumexp_impl", "_soft_sign_and_scale", "log1mexp"})
"""JAX's functions whose rule gives the derivative of their own equations, in fewer operations."""

_PRIVATE_FORMULAS: dict[str, Rule] = {
    "exp_neg_sq": lambda _, x: np.exp(-x * x),
    "exp_neg_half_sq": lambda _, x: np.exp(-0.5 * x * x),
}
"""JAX's private functions whose equations work on the bits of a number, and what they compute."""


def _shift(trace: Trace, x: Array, axes: tuple[int, ...], **_: Any) -> Array:
    return np.max(stop_gradient(trace, x), tuple(axes))


RULES_WITH_SHIFT = RULES | {"reduce_max": _shift}
"""The rules inside a function that `has_rule_for_speed`.

There a maximum only shifts an exponent and cancels out, so it is no switch.
"""


class Equivalent(NamedTuple):
    """One of JAX's functions, and a rule that records the same values and derivatives.

    Attributes:
        original: JAX's function.
        rule: The rule.
        is_entrywise: Whether it is the same function under `vmap`, which rewrites its equation.
    """

    original: Callable[..., Array]
    rule: Rule
    is_entrywise: bool = True


def _logaddexp(trace: Trace, a: Array, b: Array) -> Array:
    a_is_larger = stop_gradient(trace, a) >= stop_gradient(trace, b)
    larger = np.where(a_is_larger, a, b)
    smaller: Array = np.where(a_is_larger, b, a)
    return larger + np.where(smaller == -np.inf, 0, np.log1p(np.exp(smaller - larger)))


def _xlogy(trace: Trace, x: Array, y: Array) -> Array:
    is_undefined = (x == 0) & ~(stop_gradient(trace, y) > 0)
    return np.where(is_undefined, 0, x * np.log(y))


def _hypot(trace: Trace, a: Array, b: Array) -> Array:
    """The length of `(a, b)`. At the origin, where it has no derivative, it gets a zero one."""
    at_origin = (stop_gradient(trace, a) == 0) & (stop_gradient(trace, b) == 0)
    return np.where(at_origin, 0, np.hypot(np.where(at_origin, 1, a), b))


def _searchsorted(side: Any) -> Equivalent:
    def search(_: Trace, table: Array, keys: Array) -> Array:
        is_nan = keys != keys
        return np.where(is_nan, len(table), np.searchsorted(table, keys, side))

    return Equivalent(partial(jnp.searchsorted, side=side), search, is_entrywise=False)


_EQUIVALENTS: dict[str, list[Equivalent]] = {
    "relu": [Equivalent(jax.nn.relu, lambda _, x: np.where(x <= 0, 0, x))],
    "relu6": [Equivalent(jax.nn.relu6, lambda _, x: clamp(0, x, 6))],
    "logaddexp": [Equivalent(jnp.logaddexp, _logaddexp)],
    "logit": [Equivalent(jax.scipy.special.logit, lambda _, x: np.log(x / (1 - x)))],
    "xlogy": [Equivalent(jax.scipy.special.xlogy, _xlogy)],
    "ndtr": [Equivalent(jax.scipy.special.ndtr, plain(special.ndtr))],
    "ndtri": [Equivalent(jax.scipy.special.ndtri, plain(special.ndtri))],
    "signbit": [Equivalent(jnp.signbit, plain(np.signbit))],
    "sinc": [Equivalent(jnp.sinc, plain(np.sinc))],
    "hypot": [Equivalent(jnp.hypot, _hypot)],
    "searchsorted": [_searchsorted("left"), _searchsorted("right")],
    "solve": [Equivalent(jnp.linalg.solve, plain(np.linalg.solve), is_entrywise=False)],
    "inv": [Equivalent(jnp.linalg.inv, plain(np.linalg.inv), is_entrywise=False)],
    "det": [Equivalent(jnp.linalg.det, plain(np.linalg.det), is_entrywise=False)],
}


def _name_of(equation: JaxprEqn) -> str:
    """The name of the function that a `jit` or a `custom_jvp_call` calls."""
    params = equation.params
    if "name" in params:
        return params["name"]
    return params["call_jaxpr"].jaxpr.debug_info.func_name


def has_rule_for_speed(equation: JaxprEqn) -> bool:
    """Whether a call with a rule is one of JAX's whose equations can be recorded as they stand."""
    return _name_of(equation) in _RULES_FOR_SPEED and _is_defined_by_jax(equation)


def _is_defined_by_jax(equation: JaxprEqn) -> bool:
    """Whether an equation is a `custom_jvp_call` whose function and rule are both JAX's."""
    if equation.primitive.name != "custom_jvp_call":
        return False
    return all(Path(file).is_relative_to(_JAX_FOLDER) for file in defining_files(equation))


def equivalent_rule(equation: JaxprEqn) -> Rule | None:
    """The rule for a `jit` or a `custom_jvp_call`, if it is a call of one of JAX's functions."""
    name = _name_of(equation)
    if name in _PRIVATE_FORMULAS and _is_defined_by_jax(equation):
        return _PRIVATE_FORMULAS[name]
    avals: tuple[Any, ...] = tuple(atom.aval for atom in equation.invars)
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    # Some of JAX's versions put the rule on a private function of the same name.
    for original, rule, is_entrywise in _EQUIVALENTS.get(name.lstrip("_"), ()):
        key = key_of_equation(equation)
        most_maps = max(x.ndim for x in avals) if is_entrywise else 0
        if any(key == _key_of_call(original, avals, maps, x64) for maps in range(most_maps + 1)):
            return rule
    return None


@lru_cache(maxsize=256)
def _key_of_call(
    function: Callable[..., Array], avals: tuple[Any, ...], maps: int, _x64: bool
) -> Hashable:
    """The key of a call under `vmap` over `maps` leading axes, counted as in broadcasting."""
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals]
    rank = max(x.ndim for x in avals)
    for axis in reversed(range(maps)):
        function = jax.vmap(function, [0 if x.ndim >= rank - axis else None for x in avals])
    try:
        equations = jax.make_jaxpr(function)(*types).eqns
    except (TypeError, ValueError):
        return None
    return key_of_equation(equations[-1]) if equations else None
