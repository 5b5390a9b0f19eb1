"""A call as one XLA program, which is kept for as long as its jaxprs and shapes recur."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from threading import Lock
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from rkadjoint.backend import Array, Arrays, Captured, Ensemble, Registration
from rkadjoint_jax._primitive import Spec, bind

KEPT_PROGRAMS = 32


class JaxRegistration(Registration):
    compiles_by_default = True

    def __init__(self) -> None:
        self.programs: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = Lock()

    def capture(self, function: Callable[..., Array], arguments: Arrays, compile: bool) -> Captured:
        types = [jax.ShapeDtypeStruct(x.shape, jax.typeof(x).dtype) for x in arguments]
        try:
            closed = jax.make_jaxpr(function)(*types)
        except jax.errors.ConcretizationTypeError as error:
            if compile:
                error.add_note("Use jnp.where or lax.cond in the model, or pass compile=False.")
                raise
            return super().capture(function, tuple(map(jnp.asarray, arguments)), compile)
        jaxpr, count = closed.jaxpr, len(arguments)

        def pure(*arrays: Array) -> Array:
            return jaxpr_as_fun(ClosedJaxpr(jaxpr, arrays[count:]))(*arrays[:count])[0]

        usable, shape = jax.jit(pure) if compile else pure, closed.out_avals[0].shape
        return Captured(usable, tuple(closed.consts), shape, _footprint(jaxpr))

    def program(self, function: Callable[..., Any], key: Hashable, compile: bool) -> Any:
        if not compile:
            return lambda *arguments: function(*jax.tree.map(jnp.asarray, arguments))
        if key is None:
            return jax.jit(function)
        with self._lock:
            self.programs[key] = program = self.programs.pop(key, None) or jax.jit(function)
            if len(self.programs) > KEPT_PROGRAMS:
                self.programs.popitem(last=False)
        return program

    def apply(self, operation: Any, operands: Arrays, compile: bool) -> Arrays:
        if isinstance(operation, Ensemble):
            return tuple(bind(Spec(operation.base, compile, batched=operation.mapped), *operands))
        return tuple(bind(Spec(operation, compile), *operands))


def _footprint(jaxpr: Any) -> int:
    """How many array elements a jaxpr computes from its first two arguments."""
    varying, total = set(jaxpr.invars[:2]), 0
    for equation in jaxpr.eqns:
        if any(not isinstance(v, Literal) and v in varying for v in equation.invars):
            varying.update(equation.outvars)
            total += sum(getattr(v.aval, "size", 0) for v in equation.outvars)
    return max(total, 1)
