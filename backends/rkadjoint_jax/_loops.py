"""The core's loops and buffers inside one XLA program.

Branches and batches are masks. A `Buffer` is never selected as a whole, which would copy it on
every step: each write looks at the mask instead.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve

from rkadjoint.backend import Array, Buffer, LinearSolver, Loops, Rows, Scalar, Weights
from rkadjoint_jax import policy

Carry = TypeVar("Carry")

_IMPORTED_AT = time.monotonic()

_mask: ContextVar[Array | None] = ContextVar("mask", default=None)
"""The condition under which the code that is being traced takes effect, or None for always."""

_batched: ContextVar[bool] = ContextVar("batched", default=False)
"""Whether the code that is being traced is that of one member under `vmap`."""


@contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def tracing(batched: bool) -> Iterator[None]:
    """A context for tracing a whole program. `batched` loops go on until every member is done."""
    with _setting(_batched, batched), _setting(_mask, None):
        yield


@jax.custom_batching.custom_vmap
def _largest_in_batch(value: Array) -> Array:
    """The maximum over the members of a `vmap`. `lax.pmax` fails for that inside `shard_map`."""
    return value


_largest_in_batch.def_vmap(lambda size, batched, values: (jnp.max(values, axis=0), False))


def _masked(condition: Scalar) -> Array:
    """`condition`, and the conditions of all the branches around it."""
    mask = _mask.get()
    return condition if mask is None else condition & mask


def _merge(old: Any, new: Any, condition: Array | None) -> Any:
    """Convert the carry `new` to the types of `old`. Keep `old` unless `condition` holds."""

    def leaf(new: Any, old: Any) -> Any:
        if new is None:
            return old
        if isinstance(new, Buffer):
            return new
        if getattr(new, "weak_type", True) or new.dtype != old.dtype:
            new = lax.convert_element_type(new, old.dtype)
        return new if condition is None or new is old else lax.select(condition, new, old)

    return jax.tree.map(leaf, new, old, is_leaf=lambda x: x is None or isinstance(x, Buffer))


class _Once(NamedTuple):
    """The state of a loop that has at most one round."""

    pending: Scalar
    carry: Any


class _AtRow(NamedTuple):
    """The state of a loop over rows."""

    row: Scalar
    carry: Any


class JaxLinearSolver(LinearSolver):
    """Dense systems, by XLA's LU factors."""

    def lu(self, matrix: Array) -> Callable[[Array, bool], Array]:
        factors = lu_factor(matrix)
        return lambda rows, transposed: lu_solve(factors, rows.T, int(transposed)).T


class JaxLoops(Loops):
    """The loops of a solve that XLA compiles. The stages of a step are unrolled."""

    host = jnp
    scalars = jnp
    compiled = True
    grows = False
    keeps_pullbacks = False
    deferred_steps = policy.DEFERRED_STEPS
    deferred_bytes = policy.DEFERRED_BYTES

    @cached_property
    def linear_solver(self) -> LinearSolver:
        return JaxLinearSolver(self)

    def to_host(self, array: Array) -> Array:
        return jnp.asarray(array, self.real_dtype)

    def scalar(self, value: Array) -> Scalar:
        return self.to_host(value)

    def to_device(self, array: Array, dtype: Any) -> Array:
        return jnp.asarray(array, dtype)

    def flag(self, value: Array) -> Scalar:
        return value

    def integer(self, value: Array) -> Scalar:
        return jnp.asarray(value, jnp.int32)

    def representable(self, time: Scalar) -> Scalar:
        return time

    def count_up_to(self, ascending: Array, value: Scalar) -> Scalar:
        if ascending.shape[0] <= policy.COMPARE_ALL_UP_TO:
            return jnp.sum(ascending <= value, dtype=jnp.int32)
        return self.integer(jnp.searchsorted(ascending, value, side="right"))

    def _typed(self, carry: Carry) -> Carry:
        """Convert Python numbers and weak types to arrays, so that a loop's body is traced once."""

        def leaf(value: Any) -> Array:
            if not getattr(value, "weak_type", True):
                return value
            dtype = jnp.result_type(value)
            dtype = {"f": self.real_dtype, "i": jnp.int32}.get(dtype.kind, dtype)
            return lax.convert_element_type(value, dtype)

        return jax.tree.map(leaf, carry)

    def while_loop(
        self, unfinished: Callable[[Carry], Scalar], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        batched = _batched.get()
        mask = _mask.get()

        def active(carry: Carry) -> Array:
            return unfinished(carry) if mask is None else unfinished(carry) & mask

        def anyone_active(carry: Carry) -> Array:
            return _largest_in_batch(active(carry))

        def masked_body(carry: Carry) -> Carry:
            condition = active(carry) if batched else None
            with _setting(_mask, condition):
                return _merge(carry, body(carry), condition)

        return lax.while_loop(anyone_active if batched else active, masked_body, self._typed(carry))

    def when(self, condition: Scalar, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        carry = self._typed(carry)
        with _setting(_mask, _masked(condition)):
            return _merge(carry, body(carry), condition)

    def rarely(self, condition: Scalar, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        # A loop of at most one round works in place, where `lax.cond` would copy.
        def only_round(state: _Once) -> _Once:
            return _Once(False, body(state.carry))

        start = _Once(condition, carry)
        return self.while_loop(lambda state: state.pending, only_round, start).carry

    def each_block(
        self, start: Scalar, stop: Scalar, body: Callable[[Any, int, Carry], Carry], carry: Carry
    ) -> Carry:
        def next_row(state: _AtRow) -> _AtRow:
            return _AtRow(state.row + 1, body(state.row, 1, state.carry))

        return self.while_loop(lambda state: state.row < stop, next_row, _AtRow(start, carry)).carry

    def compact(self) -> Loops:
        return self._rolled

    @cached_property
    def _rolled(self) -> Loops:
        return RolledJaxLoops(self.adapter, self.dtype, self.device)

    def shapes_of(self, function: Callable[[], Carry]) -> Carry:
        with tracing(batched=False):
            return jax.eval_shape(function)

    def notify(
        self, listener: Callable[[float], None], fraction: Scalar, after: Scalar = 0
    ) -> None:
        fraction = jnp.where(_masked(True), fraction, 0.0)
        if _batched.get():
            fraction = _largest_in_batch(fraction)
            after = _largest_in_batch(self.integer(after))
        jax.debug.callback(lambda fraction, _: listener(float(fraction)), fraction, after)

    def clock(self, after: Scalar) -> Scalar:
        def read(after: Array) -> Array:
            # Counted from the import, the time stays precise in single precision.
            return np.full(np.shape(after), time.monotonic() - _IMPORTED_AT, self.real_dtype)

        seconds = jax.ShapeDtypeStruct((), self.real_dtype)
        return jax.pure_callback(read, seconds, self.scalar(after), vmap_method="broadcast_all")

    def empty(self, shape: tuple[int, ...], dtype: Any = None) -> Array:
        return self.zeros(shape, dtype)

    def rows(self, count: int, like: Array) -> Rows:
        return self.items(count, like)

    def matmul(self, left: Array, right: Array) -> Array:
        return jnp.matmul(left, right, precision="highest")

    def read(self, array: Array, start: Scalar, count: int, axis: int = 0) -> Array:
        return lax.dynamic_slice_in_dim(array, start, count, axis, allow_negative_indices=False)

    def write(self, buffer: Buffer, start: Scalar, block: Array) -> Buffer:
        content = buffer.content
        mask = _mask.get()
        block = jnp.asarray(block, content.dtype)
        if mask is not None:
            block = lax.select(mask, block, self.read(content, start, block.shape[0]))
        return Buffer(
            lax.dynamic_update_slice_in_dim(content, block, start, 0, allow_negative_indices=False)
        )

    def filled(self, buffer: Buffer, count: Scalar, idle: Array | None) -> Array:
        rows = lax.broadcasted_iota(jnp.int32, buffer.content.shape, 0)
        return jnp.where(rows < count, buffer.content, 0 if idle is None else idle)

    def shelf(self, size: int, example: Callable[[], Any]) -> Buffer:
        item = self._typed(example())
        return Buffer(jax.tree.map(lambda leaf: lax.broadcast(leaf, (size,)), item))

    def put(self, shelf: Buffer, index: Scalar, item: Any) -> Buffer:
        def write(content: Array, leaf: Array) -> Array:
            return self.write(Buffer(content), index, jnp.asarray(leaf)[None]).content

        return Buffer(jax.tree.map(write, shelf.content, item))

    def get(self, shelf: Buffer, index: Scalar) -> Any:
        return jax.tree.map(lambda content: self.read(content, index, 1)[0], shelf.content)

    def as_vector(self, shelf: Buffer) -> Array:
        return shelf.content


class JaxStackedRows(NamedTuple):
    """Rows of one array, so that a loop over the stages can index them."""

    matrix: Array

    def put(self, m: Scalar, value: Array) -> "JaxStackedRows":
        return JaxStackedRows(lax.dynamic_update_index_in_dim(self.matrix, value, m, 0))

    def get(self, m: Scalar) -> Array:
        return self.matrix[m]

    def combine(self, weights: Weights, m: Scalar, scale: Scalar, base: Array | None) -> Array:
        row = jnp.asarray(weights.matrix, self.matrix.dtype)[m]
        total = scale * jnp.tensordot(row, self.matrix, 1, precision="highest")
        return total if base is None else base + total

    def stacked(self, xp: Any) -> Array:
        return self.matrix


class RolledJaxLoops(JaxLoops):
    """The loops in which the stages of a step are a loop too, so that `f` is compiled once."""

    def each_stage(self, stages: range, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
        def stage(i: Scalar, carry: Carry) -> Carry:
            return _merge(carry, body(stages.start + stages.step * i, carry), None)

        return lax.fori_loop(0, len(stages), stage, self._typed(carry))

    def items(self, count: int, like: Array) -> Rows:
        return JaxStackedRows(jnp.zeros((count, *like.shape), like.dtype))
