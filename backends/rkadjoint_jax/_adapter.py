"""The adapter. A call is one XLA program, kept for as long as the model and the shapes recur."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, suppress
from dataclasses import fields
from threading import Lock
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from rkadjoint._adapters.base import Adapter, Built, Captured, cached_control
from rkadjoint._adapters.control import Control, Function
from rkadjoint._adapters.fingerprint import Identity, fingerprint
from rkadjoint._results import Sensitivities, Solution
from rkadjoint._typing import Array, Arrays, Pullback
from rkadjoint_jax import _transformations
from rkadjoint_jax._control import JaxControl
from rkadjoint_jax._primitive import Spec, bind

KEPT_PROGRAMS = 32

_transformations.register()
jax.tree_util.register_pytree_node(
    Solution,
    lambda solution: (solution._fields(), solution.engine),
    lambda engine, parts: Solution(*parts, engine=engine),  # type: ignore[misc]
)
jax.tree_util.register_dataclass(Sensitivities, [field.name for field in fields(Sensitivities)], [])


class _ClosesOverTracer(Exception):
    pass


class JaxAdapter(Adapter):
    name = "jax"
    xp = jnp
    _compiles_by_default = True

    def __init__(self) -> None:
        self._programs: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = Lock()

    def owns(self, value: object) -> bool:
        return isinstance(value, Tracer | jax.Array)

    def to_numpy(self, array: Array) -> Any:
        if isinstance(array, Tracer):
            array = array.to_concrete_value()
        if array is None or not getattr(array, "is_fully_addressable", True):
            return None
        return np.asarray(array)

    def vjp(self, function: Callable[..., Array], *primals: Array) -> tuple[Array, Pullback]:
        return jax.vjp(function, *primals)

    def jvp(
        self, function: Callable[..., Array], primals: Arrays, tangents: Arrays
    ) -> tuple[Array, Array]:
        return jax.vmap(lambda *lane: jax.jvp(function, primals, lane), out_axes=(None, 0))(
            *tangents
        )

    def vmap(self, function: Callable[..., Array], batched: Arrays, shared: Arrays) -> Array:
        try:
            return jax.vmap(lambda *member: function(*member, *shared))(*batched)
        except jax.errors.ConcretizationTypeError:
            # With compile=False, f may branch in Python.
            return super().vmap(function, batched, shared)

    def map_lanes(self, linear: Callable[..., Arrays], *lanes: Array) -> Arrays:
        return jax.vmap(linear)(*lanes)

    def _claims(self, value: object) -> bool:
        return self.owns(value) or not (value is None or jax.tree_util.all_leaves([value]))

    def _is_inexact(self, dtype: Any) -> bool:
        return jnp.issubdtype(dtype, jnp.inexact)

    def _numpy_dtype(self, array: Array) -> np.dtype[Any] | None:
        if not self._is_inexact(array.dtype):
            return None
        return array.dtype if array.dtype.kind in "fc" else np.dtype("float16")

    def _dtype(self, dtype: np.dtype[Any], argument: str | None) -> Any:
        available = jax.dtypes.canonicalize_dtype(dtype)
        if argument is not None and available != dtype:
            raise ValueError(
                f"{argument} is in {dtype}, which JAX would silently round to {available}. Call "
                "jax.config.update('jax_enable_x64', True) first, or convert it to float32."
            )
        return available

    def _control(self, dtype: Any, device: Any, compile: bool) -> Control:
        return cached_control(JaxControl, self, dtype, None)

    def _device(self, array: Array) -> None:
        return None

    def _convert(self, value: Any, dtype: Any, like: Array | None) -> Array:
        with jax.ensure_compile_time_eval():
            return jax.device_put(np.array(value, dtype))

    def _as_input(self, value: Any, dtype: Any, like: Array | None) -> Array:
        return np.asarray(value, dtype)

    def _is_traced(self, array: Array) -> bool:
        return isinstance(array, Tracer)

    def _flatten(self, tree: Any) -> tuple[list[Any], Any]:
        return jax.tree_util.tree_flatten(tree)

    def _capture(
        self, function: Callable[..., Array], arguments: Arrays, compile: bool
    ) -> Captured:
        types = [jax.ShapeDtypeStruct(x.shape, jax.typeof(x).dtype) for x in arguments]
        try:
            closed = jax.make_jaxpr(function)(*types)
        except jax.errors.ConcretizationTypeError as error:
            if compile:
                error.add_note("Use jnp.where or lax.cond in the model, or pass compile=False.")
                raise
            return super()._capture(function, tuple(map(jnp.asarray, arguments)), compile)
        jaxpr, count = closed.jaxpr, len(arguments)
        constants = [None if isinstance(c, Tracer) else c for c in closed.consts]

        def pure(*arrays: Array) -> Array:
            traced = iter(arrays[count:])
            filled = [next(traced) if c is None else c for c in constants]
            return jaxpr_as_fun(ClosedJaxpr(jaxpr, filled))(*arrays[:count])[0]

        tracers = tuple(c for c in closed.consts if isinstance(c, Tracer))
        usable = jax.jit(pure) if compile else pure if tracers else function
        return Captured(usable, tracers, closed.out_avals[0].shape, _footprint(jaxpr))

    def _fingerprint(self, value: Any) -> Hashable:
        def array_key(leaf: Any) -> Hashable | None:
            if isinstance(leaf, Tracer):
                raise _ClosesOverTracer
            return Identity(leaf) if isinstance(leaf, jax.Array) else None

        return fingerprint(value, array_key), jax.dtypes.canonicalize_dtype(np.float64)

    def _prepare(
        self, key: Callable[[], Hashable], build: Callable[[], tuple[Built, Arrays]]
    ) -> tuple[Built, Arrays]:
        try:
            before = key()
        except _ClosesOverTracer:
            return build()
        with self._lock:
            if (kept := self._programs.pop(before, None)) is not None:
                self._programs[before] = kept
                return kept, ()
        built, closed_over = build()
        if not closed_over:
            # Tracing may have changed what the model closes over, such as a count of its calls.
            with suppress(_ClosesOverTracer), self._lock:
                self._programs[key()] = built
                if len(self._programs) > KEPT_PROGRAMS:
                    self._programs.popitem(last=False)
        return built, closed_over

    def _compile(self, function: Function, compile: bool) -> Any:
        if compile:
            return jax.jit(function)
        return lambda *arguments: function(*jax.tree.map(jnp.asarray, arguments))

    def _double_precision(self) -> AbstractContextManager[Any]:
        return jax.enable_x64(True)

    def _wait_for(self, results: Any) -> None:
        jax.block_until_ready((results.value, results.d_y0, results.d_params))

    def _apply(self, operation: Any, inputs: Arrays) -> Arrays:
        return tuple(bind(Spec(operation, operation.options.compile), *inputs))


def _footprint(jaxpr: Any) -> int:
    """How many array elements a jaxpr computes from its first two arguments."""
    varying, total = set(jaxpr.invars[:2]), 0
    for equation in jaxpr.eqns:
        if any(not isinstance(v, Literal) and v in varying for v in equation.invars):
            varying.update(equation.outvars)
            total += sum(getattr(v.aval, "size", 0) for v in equation.outvars)
    return max(total, 1)
