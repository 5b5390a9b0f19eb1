"""A key for a jaxpr, equal for two that compute the same and have the same derivatives.

It holds all that the jaxpr holds but its constants and the real numbers written in it, which are
passed as data. What cannot be compared by value is compared by identity, so it is never stale.
"""

from collections.abc import Hashable
from functools import lru_cache
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from rkadjoint.backend import Array
from rkadjoint_jax._jaxprs import is_number
from rkadjoint_jax._rewriting import all_equations
from rkadjoint_jax._sharding import on_one_device

RULE_DEPTH = 3
"""How often a model is differentiated at most: twice for a Hessian, and once inside a step."""

WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
"""The primitives that call a function with a derivative rule of its own."""


class JaxprKey:
    """The key of a model's jaxpr."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self._parts = _key_of_jaxpr(jaxpr, RULE_DEPTH, numbers_are_data=True)
        self._hash = hash(self._parts)
        # JAX runs a backward rule only when it is needed, by when it may read other values.
        self._may_change = jaxpr if _has_backward_rule(jaxpr) else None

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, JaxprKey) or self._parts != other._parts:
            return False
        return self._still_holds() and other._still_holds()

    def _still_holds(self) -> bool:
        """Whether the jaxpr's backward rules still compute what they did."""
        if self._may_change is None:
            return True
        return _key_of_jaxpr(self._may_change, RULE_DEPTH, numbers_are_data=True) == self._parts


def _has_backward_rule(jaxpr: Jaxpr) -> bool:
    return any(x.primitive.name == "custom_vjp_call" for x in all_equations(jaxpr))


class _Identity:
    """A key that is equal only for the same object."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _key_of_jaxpr(jaxpr: Jaxpr, depth: int, numbers_are_data: bool = False) -> Hashable:
    """The key of a jaxpr, and of its derivative rules up to order `depth`."""
    positions = {x: k for k, x in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def key_of_operand(atom: Any, as_data: bool = False) -> Hashable:
        if not isinstance(atom, Literal):
            return positions[atom]
        if as_data and is_number(atom):
            return atom.aval, None
        return atom.aval, _key_of_array(atom.val)

    parts: list[Hashable] = [len(jaxpr.constvars), *(x.aval for x in positions)]
    for equation in jaxpr.eqns:
        operands = [key_of_operand(atom, numbers_are_data) for atom in equation.invars]
        parts.append((key_of_equation(equation, depth), *operands))
        for result in equation.outvars:
            positions[result] = len(positions)
    return *parts, *map(key_of_operand, jaxpr.outvars)


def key_of_equation(equation: JaxprEqn, depth: int = RULE_DEPTH) -> Hashable:
    """The key of what an equation does to its operands."""
    params = equation.params
    if equation.primitive.name not in WITH_RULES:
        keys = [(name, _key_of_param(value, depth)) for name, value in params.items()]
        return equation.primitive, *keys
    primal = (equation.primitive, _key_of_param(params["call_jaxpr"], 0), params["num_consts"])
    if depth == 0:
        return primal
    if params["symbolic_zeros"]:
        # Such a rule may do something else for each set of operands that are held fixed.
        return _Identity(equation)
    try:
        derivative = _trace_rule(equation)
    except Exception as error:
        # It matters only if someone differentiates, and then JAX raises it again.
        return primal, repr(error)
    return primal, _key_of_closed(derivative, depth - 1)


def _key_of_param(value: Any, depth: int) -> Hashable:
    """The key of one of an equation's params, which may be of any type."""
    if isinstance(value, ClosedJaxpr):
        if _has_backward_rule(value.jaxpr):
            return _key_of_closed(value, depth)
        return _kept_key_of_closed(value, depth)
    if isinstance(value, Jaxpr):
        return _key_of_jaxpr(value, depth)
    if isinstance(value, tuple | list):
        return type(value), *[_key_of_param(item, depth) for item in value]
    if isinstance(value, float | complex | np.ndarray | np.generic):
        return _key_of_array(value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return cast(Hashable, (type(value), value))


def _key_of_closed(closed: ClosedJaxpr, depth: int) -> Hashable:
    return _key_of_jaxpr(closed.jaxpr, depth), *map(_key_of_array, closed.consts)


# JAX keeps the jaxprs of jitted functions, so most are seen again and again.
_kept_key_of_closed = lru_cache(maxsize=256)(_key_of_closed)


def _key_of_array(value: Array) -> Hashable:
    try:
        array = np.asarray(value)
    except TypeError:
        return _Identity(value)
    if array.dtype == object:
        return _Identity(value)
    return array.dtype, array.shape, array.tobytes()


def _type_of(atom: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype)


def _is_inexact(x: Any) -> bool:
    return bool(jnp.issubdtype(x.dtype, jnp.inexact))


def _trace_rule(equation: JaxprEqn) -> ClosedJaxpr:
    """Trace what the rule of a `custom_jvp` or a `custom_vjp` computes now."""
    is_forward = equation.primitive.name == "custom_jvp_call"
    types = [_type_of(x) for x in equation.invars]
    result_types = [_type_of(x) for x in equation.outvars]
    frame = jax.make_jaxpr(lambda *_: [0] * len(result_types))(*types).jaxpr
    alone = frame.replace(eqns=[equation.replace(invars=frame.invars)], outvars=equation.outvars)
    call = jaxpr_as_fun(ClosedJaxpr(alone, ()))
    moved = [k for k in range(equation.params["num_consts"], len(types)) if _is_inexact(types[k])]

    def derivative(operands: list[Array], seeds: list[Array]) -> Any:
        def function(*chosen: Array) -> list[Array]:
            given = dict(zip(moved, chosen, strict=True))
            results = call(*(given.get(k, x) for k, x in enumerate(operands)))
            return list(filter(_is_inexact, results))

        point = [operands[k] for k in moved]
        if is_forward:
            return jax.jvp(function, point, seeds)
        values, pullback = jax.vjp(function, *point)
        return values, pullback(seeds)

    seed_types = [types[k] for k in moved] if is_forward else filter(_is_inexact, result_types)
    with on_one_device():
        return jax.make_jaxpr(derivative)(types, list(seed_types))
