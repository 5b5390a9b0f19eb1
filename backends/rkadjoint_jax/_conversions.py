"""JAX's arrays, dtypes and pytrees."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from rkadjoint.backend import Array, Conversions


class JaxConversions(Conversions):
    """The part that reads JAX's arrays. Any pytree is a container."""

    def is_container(self, value: object) -> bool:
        return not (value is None or jax.tree_util.all_leaves([value]))

    def flatten(self, tree: Any) -> tuple[list[Any], Any]:
        return jax.tree_util.tree_flatten(tree)

    def is_traced(self, array: Array) -> bool:
        return isinstance(array, Tracer)

    def dtype(self, dtype: np.dtype[Any], argument: str | None = None) -> Any:
        available = jax.dtypes.canonicalize_dtype(dtype)
        if argument is not None and available != dtype:
            raise ValueError(
                f"{argument} is in {dtype}, which JAX would silently round to {available}. Call "
                "jax.config.update('jax_enable_x64', True) first, or convert it to float32."
            )
        return available

    def numpy_dtype(self, array: Array) -> np.dtype[Any] | None:
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            return None
        return array.dtype if array.dtype.kind in "fc" else np.dtype("float16")

    def asarray(self, value: Any, dtype: Any, like: Array | None) -> Array:
        with jax.ensure_compile_time_eval():
            return jax.device_put(np.array(value, dtype))

    def as_operand(self, value: Any, dtype: Any, like: Array | None) -> Array:
        # JAX may hold on to it without a copy, and the caller may refill it before the sweep.
        return np.array(value, dtype)

    def double_precision(self) -> AbstractContextManager[Any]:
        return jax.enable_x64(True)
