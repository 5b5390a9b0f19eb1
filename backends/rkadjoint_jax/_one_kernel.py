"""Small programs as a single CPU kernel.

XLA's CPU runtime dispatches each fused operation by itself, which for a small model costs several
times the arithmetic. XLA compiles a tiny loop as one kernel instead; this asks it to do so for a
whole program. That emitter lacks some operations, so anything not known to work is left alone.
"""

import os
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from rkadjoint._typing import Array
from rkadjoint_jax._rewriting import LIBRARY_REDUCTION, rewritten

TESTED_VERSIONS = ((0, 10),)
LARGEST_PRODUCT = 20_000
"""The multiplications above which a matrix product is better left to a library."""

_PLAIN = """
    abs acos add add_any and asin atan atan2 broadcast_in_dim ceil clamp closed_call complex
    concatenate conj convert_element_type copy cos cosh custom_jvp_call custom_vjp_call div
    dot_general dynamic_slice dynamic_update_slice eq erf exp expm1 floor gather ge gt imag
    integer_pow iota is_finite jit le le_to log log1p logistic lt lt_to max min mul ne neg not or
    pad pow real rem reshape rev round rsqrt scan select_n sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh transpose unstack while xor
"""
_SUPPORTED = frozenset(_PLAIN.split())
_REDUCTIONS = frozenset({"argmax", *(f"reduce_{n}" for n in ("sum", "max", "min", "and", "or"))})


class _Unsuitable(Exception):
    pass


def as_one_kernel(closed: ClosedJaxpr) -> Callable[..., Any] | None:
    """The program as one kernel, or None if it does not qualify."""
    usual_runtime = "fusion" not in os.environ.get("XLA_FLAGS", "") and jax.device_count() == 1
    if not usual_runtime or jax.__version_info__[:2] not in TESTED_VERSIONS:
        return None
    try:
        return _in_one_kernel(rewritten(closed, _for_the_emitter))
    except _Unsuitable:
        return None


def _in_one_kernel(closed: ClosedJaxpr) -> Callable[..., Any]:
    """XLA cannot emit a kernel with an unused argument, so all go in as the bits of one vector."""
    from jax.experimental.scheduling_groups import xla_metadata_call

    types = closed.in_avals
    if any(t.dtype.name not in ("float32", "float64", "int32", "int64") for t in types):
        raise _Unsuitable
    word = f"int{8 * max(t.dtype.itemsize for t in types)}"
    edges = list(accumulate((t.size for t in types), initial=0))

    def packed(x: Array) -> Array:
        return lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}").astype(word).ravel()

    def unpacked(bits: Array, like: Any) -> Array:
        bits = bits.astype(f"int{8 * like.dtype.itemsize}").reshape(like.shape)
        return lax.bitcast_convert_type(bits, like.dtype)

    @partial(xla_metadata_call, xla_cpu_small_call="true", inlineable="false")
    def kernel(vector: Array) -> Any:
        spans = zip(edges, edges[1:], types, strict=False)
        return jaxpr_as_fun(closed)(*[unpacked(vector[i:j], like) for i, j, like in spans])

    return lambda *arguments: kernel(jnp.concatenate(list(map(packed, arguments))))


def _for_the_emitter(equation: Any) -> Callable[..., Array] | None:
    name, operands = equation.primitive.name, [variable.aval for variable in equation.invars]
    if name == "dot_general" and not _is_matrix_times_vector(equation):
        dimensions, dtype = equation.params["dimension_numbers"], equation.outvars[0].aval.dtype
        return partial(_dot, dimensions=dimensions, dtype=dtype)
    if (
        name == "sort"
        and len(operands) == operands[0].ndim == 1
        and operands[0].size ** 2 < LIBRARY_REDUCTION
    ):
        return _sort
    if name in _SUPPORTED or (name in _REDUCTIONS and operands[0].size < LIBRARY_REDUCTION):
        return None
    raise _Unsuitable


def _is_matrix_times_vector(equation: Any) -> bool:
    (summed, _), (batch, _) = equation.params["dimension_numbers"]
    a, b = sorted((variable.aval for variable in equation.invars), key=lambda aval: aval.ndim)
    plain = len(summed) == 1 and not batch and a.dtype == b.dtype and a.dtype.kind == "f"
    return plain and a.ndim == 1 and b.ndim <= 2 and min(b.shape) > 1 and b.size < LIBRARY_REDUCTION


def _dot(a: Array, b: Array, dimensions: Any, dtype: Any) -> Array:
    """A loop of outer products, over the axes: batch, the rest of `a`, the rest of `b`."""

    def summed_first(x: Array, summed: Any, batch: Any) -> Array:
        rest = [i for i in range(x.ndim) if i not in (*summed, *batch)]
        x = lax.transpose(x.astype(dtype), (*summed, *batch, *rest))
        return x.reshape(prod(x.shape[: len(summed)]), *x.shape[len(summed) :])

    (a_summed, b_summed), (a_batch, b_batch) = dimensions
    a, b = summed_first(a, a_summed, a_batch), summed_first(b, b_summed, b_batch)
    shared = 1 + len(a_batch)
    a, b = (
        lax.expand_dims(a, range(a.ndim, a.ndim + b.ndim - shared)),
        lax.expand_dims(b, range(shared, a.ndim)),
    )
    shape = jnp.broadcast_shapes(a.shape, b.shape)
    if prod(shape) > LARGEST_PRODUCT:
        raise _Unsuitable
    zeros = jnp.zeros(shape[1:], dtype)
    return lax.scan(lambda total, x: (total + x[0] * x[1], None), zeros, (a, b), unroll=5)[0]


def _sort(values: Array) -> Array:
    """By the rank of each value. NaN goes last, as in `jnp.sort`."""
    order, nan = jnp.arange(values.shape[0]), values != values
    below = (values < values[:, None]) | (nan[:, None] & ~nan)
    tied = (values == values[:, None]) | (nan[:, None] & nan)
    ranks = jnp.sum(below | (tied & (order < order[:, None])), axis=1)
    return jnp.sum(jnp.where(ranks == order[:, None], values, 0), axis=1, dtype=values.dtype)
