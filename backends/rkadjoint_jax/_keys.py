"""A key for a jaxpr, equal for two that compute the same and have the same derivatives.

It holds all that the jaxpr holds but its constants and the real numbers written in it, which are
passed as data. What cannot be compared by value is compared by identity, so it is never stale.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray, Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

from rkadjoint.backend import Arrays
from rkadjoint_jax._rewriting import all_equations
from rkadjoint_jax._sharding import on_one_device

RULE_DEPTH = 3
"""How often a model is differentiated at most: twice for a Hessian, and once inside a step."""

_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")


def jaxpr_of(function: Callable[..., Any], arguments: Arrays) -> ClosedJaxpr:
    types = [jax.ShapeDtypeStruct(x.shape, jax.typeof(x).dtype) for x in arguments]
    try:
        # JAX would remember the trace of a function that it has seen.
        with on_one_device():
            closed = jax.make_jaxpr(lambda *arrays: function(*arrays))(*types)
    except jax.errors.ConcretizationTypeError as error:
        error.add_note("Use jnp.where or lax.cond in the model, or pass compile=False.")
        raise
    if any(isinstance(x, jax.Ref) for x in closed.consts):
        raise TypeError("The model closes over a jax.Ref. Pass its value, ref[...], in params.")
    return closed


class Key:
    def __init__(self, jaxpr: Jaxpr) -> None:
        self._parts = _of_jaxpr(jaxpr, RULE_DEPTH, numbers_are_data=True)
        self._hash = hash(self._parts)
        # JAX runs a backward rule only when it is needed, by when it may read other values.
        self._late = jaxpr if _has_backward_rule(jaxpr) else None

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Key) or self._parts != other._parts:
            return False
        return self._still_holds() and other._still_holds()

    def _still_holds(self) -> bool:
        return self._late is None or _of_jaxpr(self._late, RULE_DEPTH, True) == self._parts


def _has_backward_rule(jaxpr: Jaxpr) -> bool:
    return any(x.primitive.name == "custom_vjp_call" for x in all_equations(jaxpr))


class _Identity:
    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _of_jaxpr(jaxpr: Jaxpr, depth: int, numbers_are_data: bool = False) -> Hashable:
    names = {v: k for k, v in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def operand(atom: Any, as_data: bool = False) -> Hashable:
        if not isinstance(atom, Literal):
            return names[atom]
        return atom.aval, None if as_data and _is_number(atom) else _of_array(atom.val)

    parts: list[Hashable] = [len(jaxpr.constvars), *(v.aval for v in names)]
    for equation in jaxpr.eqns:
        operands = [operand(atom, numbers_are_data) for atom in equation.invars]
        parts.append((key_of_equation(equation, depth), *operands))
        for result in equation.outvars:
            names[result] = len(names)
    return *parts, *map(operand, jaxpr.outvars)


def key_of_equation(equation: Any, depth: int = RULE_DEPTH) -> Any:
    """Of what it does to its operands."""
    primitive, params = equation.primitive, equation.params
    if primitive.name not in _WITH_RULES:
        return primitive, *[(name, _of_value(value, depth)) for name, value in params.items()]
    primal = primitive, _of_value(params["call_jaxpr"], 0), params["num_consts"]
    if not depth:
        return primal
    if params["symbolic_zeros"]:
        # Such a rule may do something else for each set of operands that are held fixed.
        return _Identity(equation)
    try:
        derivative = _derivative(equation)
    except Exception as error:
        # It matters only if someone differentiates, and then JAX raises it again.
        return primal, type(error), str(error)
    return primal, _of_closed(derivative, depth - 1)


def _of_value(value: Any, depth: int) -> Any:
    if isinstance(value, ClosedJaxpr):
        return _of_inner(value, depth)
    if isinstance(value, Jaxpr):
        return _of_jaxpr(value, depth)
    if isinstance(value, tuple | list):
        return type(value), *[_of_value(item, depth) for item in value]
    if isinstance(value, float | complex | np.ndarray | np.generic):
        return _of_array(value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


def _of_closed(closed: ClosedJaxpr, depth: int) -> Hashable:
    return _of_jaxpr(closed.jaxpr, depth), *map(_of_array, closed.consts)


_of_kept = lru_cache(maxsize=256)(_of_closed)


def _of_inner(closed: ClosedJaxpr, depth: int) -> Hashable:
    """JAX keeps the jaxprs of jitted functions, so most are seen again and again."""
    return (_of_closed if _has_backward_rule(closed.jaxpr) else _of_kept)(closed, depth)


def _of_array(value: Any) -> Hashable:
    try:
        array = np.asarray(value)
    except TypeError:
        return _Identity(value)
    return (
        _Identity(value) if array.dtype == object else (array.dtype, array.shape, array.tobytes())
    )


def _derivative(equation: Any) -> ClosedJaxpr:
    """What the rules of a `custom_jvp` or a `custom_vjp` compute now."""
    types = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    frame = jax.make_jaxpr(lambda *_: [0] * len(equation.outvars))(*types).jaxpr
    alone = frame.replace(eqns=[equation.replace(invars=frame.invars)], outvars=equation.outvars)
    moved = [
        k
        for k in range(equation.params["num_consts"], len(types))
        if jnp.issubdtype(types[k].dtype, jnp.inexact)
    ]

    def derivative(*operands: Any) -> Any:
        def function(*chosen: Any) -> Any:
            given = dict(zip(moved, chosen, strict=True))
            call = jaxpr_as_fun(ClosedJaxpr(alone, ()))
            results = call(*(given.get(k, x) for k, x in enumerate(operands[: len(types)])))
            return [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact)]

        point, lanes = [operands[k] for k in moved], list(operands[len(types) :])
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, point, lanes)
        values, pullback = jax.vjp(function, *point)
        return values, pullback(lanes)

    lanes = [types[k] for k in moved]
    if equation.primitive.name == "custom_vjp_call":
        avals = [v.aval for v in equation.outvars if jnp.issubdtype(v.aval.dtype, jnp.inexact)]
        lanes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
    with on_one_device():
        return jax.make_jaxpr(derivative)(*types, *lanes)


# The data that the key leaves out


def _is_number(atom: Any) -> bool:
    is_literal: bool = isinstance(atom, Literal)
    return is_literal and not atom.aval.shape and atom.aval.dtype in ("f4", "f8")


def as_function_of_data(closed: ClosedJaxpr) -> tuple[Callable[..., Any], Arrays]:
    """The function, which takes its own arguments and then the data; and that data."""
    jaxpr = closed.jaxpr
    numbers: dict[Any, list[Any]] = {}
    for equation in jaxpr.eqns:
        for literal in filter(_is_number, equation.invars):
            numbers.setdefault(literal.aval.dtype, []).append(literal.val)
    dtypes, count, constants = list(numbers), len(jaxpr.invars), len(closed.consts)

    def function(*arrays: Any) -> Any:
        vectors = dict(zip(dtypes, arrays[count + constants :], strict=True))
        opened, values = _without_numbers(jaxpr, vectors)
        consts = *arrays[count : count + constants], *values
        return jaxpr_as_fun(ClosedJaxpr(opened, consts))(*arrays[:count])[0]

    vectors = (np.array(values, dtype) for dtype, values in numbers.items())
    return function, (*map(_frozen, closed.consts, jaxpr.constvars), *vectors)


def _frozen(constant: Any, variable: Any) -> Any:
    """A NumPy array may be changed in place while JAX is still to read it."""
    is_jax = isinstance(constant, Tracer | jax.Array) or type(variable.aval) is not ShapedArray
    return constant if is_jax else np.array(constant, variable.aval.dtype)


def _without_numbers(jaxpr: Jaxpr, vectors: dict[Any, Any]) -> tuple[Jaxpr, Sequence[Any]]:
    """With a further constant in place of each number; and those, taken from `vectors`."""
    entries = {dtype: iter(jnp.unstack(vector)) for dtype, vector in vectors.items()}
    values: dict[Any, Any] = {}

    def replaced(atom: Any) -> Any:
        if _is_number(atom):
            atom = Var(atom.aval)
            values[atom] = next(entries[atom.aval.dtype])
        return atom

    equations = [e.replace(invars=list(map(replaced, e.invars))) for e in jaxpr.eqns]
    return jaxpr.replace(constvars=[*jaxpr.constvars, *values], eqns=equations), [*values.values()]
