"""Replacing operations in a traced program by equivalents that XLA runs better on a CPU."""

from collections.abc import Callable, Iterator
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr

from rkadjoint.backend import Array

Rule = Callable[[Any], Callable[..., Array] | None]
"""Gives the function that is to replace an equation, or None to keep it."""

LIBRARY_REDUCTION = 4096
"""From this many elements, XLA hands a reduction to a library."""


def all_equations(jaxpr: Jaxpr, opaque: tuple[str, ...] = ()) -> Iterator[Any]:
    """Its own and those that they hold, unless their primitive is `opaque`."""
    for equation in jaxpr.eqns:
        yield equation
        params = [] if equation.primitive.name in opaque else list(equation.params.values())
        for value in jax.tree.leaves(params):
            if isinstance(inner := getattr(value, "jaxpr", value), Jaxpr):
                yield from all_equations(inner, opaque)


def rewritten(closed: ClosedJaxpr, rule: Rule) -> ClosedJaxpr:
    def visit(equation: Any) -> Any:
        if (function := rule(equation)) is not None:
            types = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
            (call,) = jax.make_jaxpr(jax.jit(function))(*types).eqns
            return call.replace(invars=equation.invars, outvars=equation.outvars)
        params = equation.params
        inner = {key: rewritten(v, rule) for key, v in params.items() if isinstance(v, ClosedJaxpr)}
        return equation.replace(params={**params, **inner}) if inner else equation

    return ClosedJaxpr(
        closed.jaxpr.replace(eqns=list(map(visit, closed.jaxpr.eqns))), closed.consts
    )


def leading_sums_as_products(equation: Any) -> Callable[..., Array] | None:
    """The library sums over leading axes, as over stages, many times slower than it multiplies."""
    if equation.primitive.name != "reduce_sum":
        return None
    operand, axes = equation.invars[0].aval, tuple(equation.params["axes"])
    leading = axes == tuple(range(len(axes))) and prod(operand.shape[len(axes) :]) > 1
    if not (leading and operand.size >= LIBRARY_REDUCTION and operand.dtype.kind == "f"):
        return None
    ones = operand.shape[: len(axes)]
    return lambda x: jnp.tensordot(jnp.ones(ones, x.dtype), x, len(axes), precision="highest")
