"""Making a model's jaxpr, and turning the numbers in it into arguments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray, Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

from rkadjoint.backend import Array, Arrays
from rkadjoint_jax._sharding import on_one_device


def jaxpr_of(function: Callable[..., Any], arguments: Arrays) -> ClosedJaxpr:
    """Trace `function` anew, for arrays of the shapes and dtypes of `arguments`."""
    types = [jax.ShapeDtypeStruct(x.shape, jax.typeof(x).dtype) for x in arguments]
    try:
        with on_one_device():
            # The lambda is new, where JAX would remember the trace of a function that it has seen.
            closed = jax.make_jaxpr(lambda *arrays: function(*arrays))(*types)
    except jax.errors.ConcretizationTypeError as error:
        error.add_note("Use jnp.where or lax.cond in the model, or pass compile=False.")
        raise
    if any(isinstance(x, jax.Ref) for x in closed.consts):
        raise TypeError("The model closes over a jax.Ref. Pass its value, ref[...], in params.")
    return closed


def is_number(atom: Any) -> bool:
    """Whether an operand is a real number that is written into the jaxpr."""
    is_literal: bool = isinstance(atom, Literal)
    return is_literal and not atom.aval.shape and atom.aval.dtype in ("f4", "f8")


def as_function_of_data(closed: ClosedJaxpr) -> tuple[Callable[..., Array], Arrays]:
    """Split a jaxpr into a function and its data, so that other data needs no new compilation.

    Returns:
        The function, which takes the jaxpr's arguments and then the data; and the data, which is
        the jaxpr's constants, and then a vector of its numbers for each dtype.
    """
    jaxpr = closed.jaxpr
    numbers: dict[Any, list[Any]] = {}
    for equation in jaxpr.eqns:
        for literal in filter(is_number, equation.invars):
            numbers.setdefault(literal.aval.dtype, []).append(literal.val)
    dtypes = list(numbers)
    first_constant = len(jaxpr.invars)
    first_vector = first_constant + len(closed.consts)

    def function(*arrays: Array) -> Array:
        vectors = dict(zip(dtypes, arrays[first_vector:], strict=True))
        opened, values = _without_numbers(jaxpr, vectors)
        constants = (*arrays[first_constant:first_vector], *values)
        (result,) = jaxpr_as_fun(ClosedJaxpr(opened, constants))(*arrays[:first_constant])
        return result

    constants = map(_frozen, closed.consts, jaxpr.constvars)
    vectors = (np.array(values, dtype) for dtype, values in numbers.items())
    return function, (*constants, *vectors)


def _frozen(constant: Any, variable: Var) -> Array:
    """Copy a NumPy array, which may be changed in place while JAX is still to read it."""
    if isinstance(constant, Tracer | jax.Array) or type(variable.aval) is not ShapedArray:
        return constant
    return np.array(constant, variable.aval.dtype)


def _without_numbers(jaxpr: Jaxpr, vectors: dict[Any, Array]) -> tuple[Jaxpr, list[Array]]:
    """Replace each number by a further constant. Return the jaxpr, and the constants' values."""
    entries = {dtype: iter(jnp.unstack(vector)) for dtype, vector in vectors.items()}
    values: dict[Var, Array] = {}

    def replaced(atom: Any) -> Any:
        if not is_number(atom):
            return atom
        variable = Var(atom.aval)
        values[variable] = next(entries[atom.aval.dtype])
        return variable

    equations = [x.replace(invars=list(map(replaced, x.invars))) for x in jaxpr.eqns]
    opened = jaxpr.replace(constvars=[*jaxpr.constvars, *values], eqns=equations)
    return opened, list(values.values())


def footprint(jaxpr: Jaxpr) -> int:
    """Count the array elements that a jaxpr computes from its first two arguments."""
    varying = set(jaxpr.invars[:2])
    total = 0
    for equation in jaxpr.eqns:
        if any(isinstance(x, Var) and x in varying for x in equation.invars):
            varying.update(equation.outvars)
            total += sum(getattr(x.aval, "size", 0) for x in equation.outvars)
    return max(total, 1)
