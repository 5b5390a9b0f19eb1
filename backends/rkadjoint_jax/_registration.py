"""A call as one XLA program, which is kept for as long as its jaxprs and shapes recur."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from threading import RLock
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.extend.core import Literal

from rkadjoint.backend import Adapter, Arrays, Captured, CaptureRequest, Ensemble, Registration
from rkadjoint_jax._engine import JaxEngine
from rkadjoint_jax._keys import Key, as_function_of_data, jaxpr_of
from rkadjoint_jax._primitive import Spec, bind, usual_promotion
from rkadjoint_jax._sharding import require_independence

KEPT_PROGRAMS = 32


class JaxRegistration(Registration):
    compiles_by_default = True

    def __init__(self, adapter: Adapter) -> None:
        self.programs: OrderedDict[Hashable, Any] = OrderedDict()
        self._adapter, self._lock = adapter, RLock()

    def capture_subject(self, subject: CaptureRequest) -> Captured:
        function, arguments, compile = subject.build(), subject.arguments, subject.compile
        try:
            closed = jaxpr_of(function, arguments)
        except jax.errors.ConcretizationTypeError:
            if compile:
                raise
            return self.capture(function, tuple(map(jnp.asarray, arguments)), compile)
        require_independence(closed.jaxpr, in_step=not subject.adaptive)
        pure, data = as_function_of_data(closed)
        return Captured(
            jax.jit(pure) if compile else pure,
            data,
            closed.out_avals[0].shape,
            _footprint(closed.jaxpr),
            key=Key(closed.jaxpr) if compile else None,
            reusable=compile and not any(isinstance(x, Tracer) for x in data),
        )

    def native_engine(self, optional: bool) -> JaxEngine:
        return JaxEngine(self._adapter, optional)

    def program(self, function: Callable[..., Any], key: Hashable, compile: bool) -> Any:
        def program(*arguments: Any) -> Any:
            with usual_promotion():
                return function(*jax.tree.map(jnp.asarray, arguments))

        if not compile:
            return program
        if key is None:
            return jax.jit(program)
        with self._lock:
            # The first key stays, since it is the one that vouches for the program.
            key, compiled = self.programs.pop(key, None) or (key, jax.jit(program))
            self.programs[key] = key, compiled
            if len(self.programs) > KEPT_PROGRAMS:
                self.programs.popitem(last=False)
        return compiled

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
