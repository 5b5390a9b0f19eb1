"""The adapter: JAX's own derivatives and batching."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from rkadjoint import Sensitivities, Solution
from rkadjoint.backend import (
    Adapter,
    Array,
    Arrays,
    Loops,
    Pullback,
    flatten_solution,
    unflatten_solution,
)
from rkadjoint_jax import _transformations
from rkadjoint_jax._conversions import JaxConversions
from rkadjoint_jax._internals import concrete_value
from rkadjoint_jax._jaxprs import jaxpr_of
from rkadjoint_jax._loops import JaxLoops
from rkadjoint_jax._registration import JaxRegistration
from rkadjoint_jax._rewriting import all_equations

NO_FORWARD_RULE = (
    "The model calls a jax.custom_vjp function, which has no forward derivative. That is needed by "
    "method='rodas5p' and 'auto' for their Jacobian, by error_control='sensitivity', and by "
    "tangents and second derivatives. Write the rule with jax.custom_jvp, which serves both "
    "directions, or take a plain gradient with an explicit method."
)

_transformations.register()
jax.tree_util.register_pytree_node(Solution, flatten_solution, unflatten_solution)
jax.tree_util.register_dataclass(Sensitivities, [field.name for field in fields(Sensitivities)], [])


class JaxAdapter(Adapter):
    """The adapter for JAX's arrays."""

    name = "jax"
    xp = jnp
    conversions = JaxConversions(jnp)

    def __init__(self) -> None:
        self.registration = JaxRegistration(self)

    def owns(self, value: object) -> bool:
        return isinstance(value, Tracer | jax.Array)

    def to_numpy(self, array: Array) -> Any:
        if isinstance(array, Tracer):
            array = concrete_value(array)
        if array is None or not getattr(array, "is_fully_addressable", True):
            return None
        if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.extended):
            # A random key has no values in NumPy.
            return None
        return np.asarray(array)

    def vjp(self, function: Callable[..., Array], *primals: Array) -> tuple[Array, Pullback]:
        return jax.vjp(function, *primals)

    def jvp(
        self, function: Callable[..., Array], primals: Arrays, tangents: Arrays
    ) -> tuple[Array, Array]:
        push = jax.vmap(lambda *lane: jax.jvp(function, primals, lane), out_axes=(None, 0))
        try:
            return push(*tangents)
        except TypeError as error:
            if "(jvp) to a custom_vjp" in str(error):
                raise TypeError(NO_FORWARD_RULE) from error
            raise

    def has_forward_derivative(self, function: Callable[..., Array], primals: Arrays) -> bool:
        try:
            jaxpr = jaxpr_of(function, primals).jaxpr
        except jax.errors.ConcretizationTypeError:
            return False
        # A `custom_jvp` serves both directions, whatever it calls.
        equations = all_equations(jaxpr, opaque=("custom_jvp_call",))
        return all(equation.primitive.name != "custom_vjp_call" for equation in equations)

    def vmap(self, function: Callable[..., Array], batched: Arrays, shared: Arrays) -> Array:
        try:
            return jax.vmap(lambda *member: function(*member, *shared))(*batched)
        except jax.errors.ConcretizationTypeError:
            # With compile=False, f may branch in Python.
            return super().vmap(function, batched, shared)

    def map_lanes(self, linear: Callable[..., Arrays], *lanes: Array) -> Arrays:
        return jax.vmap(linear)(*lanes)

    def loops(self, dtype: Any, device: Any, compile: bool) -> Loops:
        return JaxLoops(self, dtype, None)
