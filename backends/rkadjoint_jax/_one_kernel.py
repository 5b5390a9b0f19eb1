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
from rkadjoint_jax import _inline
from rkadjoint_jax._rewriting import LIBRARY_REDUCTION, rewritten

TESTED_VERSIONS = ((0, 10),)
SMALL_PRODUCT = 20_000
"""The multiplications up to which a loop is as quick as a call of the library."""
LARGE_PRODUCTS = 2
"""How many may be above that: those of a deferred pullback, which is not taken at every stage."""
LARGEST_PRODUCT = 600_000
LARGEST_OPERAND = 32_768
"""Of a reduction, or a matrix that multiplies a vector. A larger one is better left to threads."""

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
        return _in_one_kernel(rewritten(closed, _ForTheEmitter()))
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


class _ForTheEmitter:
    """A rule that replaces what the emitter lacks, or raises if that would not pay."""

    def __init__(self) -> None:
        self._large_products = 0

    def __call__(self, equation: Any) -> Callable[..., Array] | None:
        name, operands = equation.primitive.name, [variable.aval for variable in equation.invars]
        if (name == "dot_general" or name in _REDUCTIONS) and any(map(_is_narrow, operands)):
            raise _Unsuitable
        if name == "dot_general" and not _is_matrix_times_vector(equation):
            return self._product(equation)
        if name in _SUPPORTED or (name in _REDUCTIONS and operands[0].size < LIBRARY_REDUCTION):
            return None
        if _is_worth_a_loop(equation):
            return partial(_inline.reduce, name=name, axes=equation.params["axes"])
        one_vector = len(operands) == 1 and operands[0].ndim == 1
        if name == "sort" and one_vector and operands[0].size ** 2 < LIBRARY_REDUCTION:
            return _inline.sort
        raise _Unsuitable

    def _product(self, equation: Any) -> Callable[..., Array]:
        dimensions, result = equation.params["dimension_numbers"], equation.outvars[0].aval
        terms = prod(equation.invars[0].aval.shape[axis] for axis in dimensions[0][0])
        self._large_products += terms * result.size > SMALL_PRODUCT
        # A long sum taken term by term also loses digits.
        too_large = terms >= LIBRARY_REDUCTION or terms * result.size > LARGEST_PRODUCT
        if too_large or self._large_products > LARGE_PRODUCTS:
            raise _Unsuitable
        return partial(_inline.dot, dimensions=dimensions, dtype=result.dtype)


def _is_real(aval: Any) -> bool:
    return aval.dtype.kind == "f"


def _is_narrow(aval: Any) -> bool:
    """The library sums such numbers in single precision. In their own, a sum stops growing."""
    return jnp.issubdtype(aval.dtype, jnp.floating) and aval.dtype.itemsize < 4


def _is_worth_a_loop(equation: Any) -> bool:
    """A large maximum, or sum over stages. The library is quicker at a sum along the last axis."""
    if equation.primitive.name not in ("reduce_max", "reduce_sum"):
        return False
    operand = equation.invars[0].aval
    along_last = operand.ndim - 1 in equation.params["axes"]
    is_slow = equation.primitive.name == "reduce_sum" and along_last
    return _is_real(operand) and operand.size <= LARGEST_OPERAND and not is_slow


def _is_matrix_times_vector(equation: Any) -> bool:
    (summed, _), (batch, _) = equation.params["dimension_numbers"]
    a, b = sorted((variable.aval for variable in equation.invars), key=lambda aval: aval.ndim)
    plain = len(summed) == 1 and not batch and a.dtype == b.dtype and _is_real(a)
    if not (plain and a.ndim == 1 and b.ndim <= 2 and min(b.shape) > 1):
        return False
    # XLA turns the product of two vectors into a reduction.
    return b.size < LIBRARY_REDUCTION if b.ndim == 1 else b.size <= LARGEST_OPERAND
