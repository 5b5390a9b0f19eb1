"""A call as one XLA program, which is kept for as long as its jaxprs and shapes recur."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial
from threading import RLock
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr

from rkadjoint.backend import (
    Adapter,
    Arrays,
    Captured,
    CaptureRequest,
    Discontinuity,
    Ensemble,
    Registration,
)
from rkadjoint_jax import _audit, policy
from rkadjoint_jax._engine import JaxEngine
from rkadjoint_jax._internals import or_else
from rkadjoint_jax._jaxprs import as_function_of_data, footprint, jaxpr_of
from rkadjoint_jax._keys import JaxprKey
from rkadjoint_jax._primitive import Spec, bind, usual_promotion
from rkadjoint_jax._record.interpreter import record
from rkadjoint_jax._sharding import require_independence
from rkadjoint_jax._sketch import discontinuities_in, python_branches_in


class JaxRegistration(Registration):
    """The part that makes a solve one primitive of JAX's, and keeps its compiled programs."""

    compiles_by_default = True

    def __init__(self, adapter: Adapter) -> None:
        self.programs: OrderedDict[Hashable, Any] = OrderedDict()
        self._adapter = adapter
        self._lock = RLock()

    def capture_subject(self, subject: CaptureRequest) -> Captured:
        function = subject.build()
        compile = subject.compile
        try:
            closed = jaxpr_of(function, subject.arguments)
        except jax.errors.ConcretizationTypeError:
            if compile:
                raise
            # The model branches in Python, so it is called on values at every stage.
            captured = self.capture(function, tuple(map(jnp.asarray, subject.arguments)), compile)
            branches = partial(python_branches_in, function, subject.arguments)
            return captured._replace(discontinuities=branches)
        require_independence(closed.jaxpr, in_step=not subject.adaptive)
        pure, data = as_function_of_data(closed)
        return Captured(
            jax.jit(pure) if compile else pure,
            data,
            closed.out_avals[0].shape,
            footprint(closed.jaxpr),
            key=_key_of(closed) if compile else None,
            reusable=compile and not any(isinstance(x, Tracer) for x in data),
            discontinuities=partial(tuple, self._discontinuities(subject, closed)),
        )

    def _discontinuities(
        self, subject: CaptureRequest, closed: ClosedJaxpr
    ) -> tuple[Discontinuity, ...]:
        """Where a model may jump. They are found at once, since its tracers must not be kept."""
        if not subject.is_rate:
            return ()
        with or_else("there is no warning of a jump that is not located"):
            recording = partial(record, self._adapter, closed, subject.arguments, subject.dtype)
            return discontinuities_in(closed, recording, subject.arguments)
        return ()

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
            kept = self.programs.pop(key, None)
            if kept is None:
                kept = (key, jax.jit(program))
            first_key, compiled = kept
            self.programs[first_key] = kept
            if len(self.programs) > policy.KEPT_PROGRAMS:
                self.programs.popitem(last=False)
        return compiled

    def audited(self, function: Callable[..., Any], audit: Callable[..., None]) -> Any:
        return _audit.audited(function, audit)

    def apply(self, operation: Any, operands: Arrays, compile: bool) -> Arrays:
        if isinstance(operation, Ensemble):
            spec = Spec(operation.base, compile, batched=operation.mapped)
        else:
            spec = Spec(operation, compile)
        return tuple(bind(spec, *operands))


def _key_of(closed: ClosedJaxpr) -> JaxprKey | None:
    with or_else("each solve is compiled anew"):
        return JaxprKey(closed.jaxpr)
    return None
