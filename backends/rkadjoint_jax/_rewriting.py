"""Replacing operations in a traced program by equivalents that XLA runs better on a CPU."""

from collections.abc import Callable, Iterator
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from rkadjoint.backend import Array
from rkadjoint_jax import policy

Rewrite = Callable[[JaxprEqn], Callable[..., Array] | None]
"""A function that gives what is to replace an equation, or None to keep it."""


def all_equations(jaxpr: Jaxpr, opaque: tuple[str, ...] = ()) -> Iterator[JaxprEqn]:
    """Yield a jaxpr's equations, and those that they hold unless their primitive is `opaque`."""
    for equation in jaxpr.eqns:
        yield equation
        if equation.primitive.name in opaque:
            continue
        for value in jax.tree.leaves(list(equation.params.values())):
            inner = getattr(value, "jaxpr", value)
            if isinstance(inner, Jaxpr):
                yield from all_equations(inner, opaque)


def rewritten(closed: ClosedJaxpr, rewrite: Rewrite) -> ClosedJaxpr:
    """Apply `rewrite` to every equation of a jaxpr, at any depth."""

    def visit(equation: Any) -> JaxprEqn:
        function = rewrite(equation)
        if function is not None:
            types = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]
            (call,) = jax.make_jaxpr(jax.jit(function))(*types).eqns
            return call.replace(invars=equation.invars, outvars=equation.outvars)
        inner = {
            name: rewritten(value, rewrite)
            for name, value in equation.params.items()
            if isinstance(value, ClosedJaxpr)
        }
        return equation.replace(params={**equation.params, **inner}) if inner else equation

    equations = [visit(equation) for equation in closed.jaxpr.eqns]
    return ClosedJaxpr(closed.jaxpr.replace(eqns=equations), closed.consts)


def leading_sums_as_products(equation: JaxprEqn) -> Callable[..., Array] | None:
    """Rewrite a large sum over leading axes, such as stages, as a product with ones.

    XLA's library takes such a sum many times more slowly than it multiplies.
    """
    if equation.primitive.name != "reduce_sum":
        return None
    operand: Any = equation.invars[0].aval
    axes = tuple(equation.params["axes"])
    count = len(axes)
    is_leading = axes == tuple(range(count)) and prod(operand.shape[count:]) > 1
    if not (is_leading and operand.size >= policy.LIBRARY_REDUCTION and operand.dtype.kind == "f"):
        return None
    summed = operand.shape[:count]
    return lambda x: jnp.tensordot(jnp.ones(summed, x.dtype), x, count, precision="highest")
