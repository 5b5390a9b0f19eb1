"""The core's loops, branches and buffers, as those of one function in machine code."""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rkadjoint.backend import Array, Arrays, Buffer, Loops, Rows, Scalar, Weights
from rkadjoint_native import policy
from rkadjoint_native._kernels.numbers import BOOL, DOUBLE, INT, SINGLE, Number
from rkadjoint_native._linear.system import SparseSystem
from rkadjoint_native._llvm.assembly import pointer_to
from rkadjoint_native._llvm.compiler import vector_bytes
from rkadjoint_native._program import groups, namespace
from rkadjoint_native._program.carried import Carried, Variable, writable
from rkadjoint_native._program.code import OneAtATime, current
from rkadjoint_native._program.copies import overwrite
from rkadjoint_native._program.shelf import Shelf
from rkadjoint_native._program.totals import Total
from rkadjoint_native._program.values import (
    Register,
    Strided,
    allocate,
    as_value,
    cast,
    common_shape,
    copied,
    each,
    fill,
    lane_by_lane,
    number,
    operate,
    supported,
    temporary,
    widest,
)
from rkadjoint_native._runtime import runtime

Carry = TypeVar("Carry")


class FusedRows(NamedTuple):
    """Separate arrays, whose weighted sum is one loop."""

    values: Arrays

    def put(self, m: int, value: Array) -> "FusedRows":
        return FusedRows((*self.values[:m], value, *self.values[m + 1 :]))

    def get(self, m: int) -> Array:
        return self.values[m]

    def combine(self, weights: Weights, m: int, scale: Scalar, base: Array | None) -> Array:
        terms = weights.terms[m]
        if not terms:
            return namespace.zeros_like(self.values[-1]) if base is None else base

        def element(scale: Register, *operands: Register) -> Register:
            total = terms[0][1] * operands[0]
            for (_, weight), operand in zip(terms[1:], operands[1:], strict=False):
                total = operate("multiply_add", weight, operand, total)
            return (
                scale * total
                if base is None
                else operate("multiply_add", scale, total, operands[-1])
            )

        operands = [self.values[j] for j, _ in terms] + ([] if base is None else [base])
        dtype = operands[0].dtype
        values = [number(scale, dtype), *map(as_value, operands)]
        shape = common_shape(*(value.shape for value in values))
        if prod(shape) * dtype.itemsize < policy.LARGE_BYTES:
            return each(element, dtype, *values)
        return fill(temporary(shape, dtype), element, values)

    def stacked(self, xp: Any) -> Array:
        return namespace.stack([value for value in self.values if value is not None])


class NativeLoops(Loops):
    """Times are doubles whatever the state's precision, as in an eager loop."""

    host = scalars = namespace
    compiled = True
    keeps_pullbacks = False
    # A running total defers the large products by itself.
    deferred_cotangents, deferred_steps = np.inf, 9

    @property
    def lane_multiple(self) -> int:  # type: ignore[override]
        return vector_bytes() // 8

    @property
    def keeps_steps(self) -> bool:  # type: ignore[override]
        """Members side by side take a step again more quickly than each can store its own."""
        return current().width == 1

    def to_host(self, array: Array) -> Array:
        return namespace.asarray(array, DOUBLE)

    def scalar(self, value: Array) -> Scalar:
        return number(value, DOUBLE)

    def flag(self, value: Array) -> Scalar:
        return number(value, BOOL)

    def integer(self, value: Array) -> Scalar:
        return number(value, INT)

    def representable(self, time: Scalar) -> Scalar:
        return cast(number(time, SINGLE), DOUBLE) if self.eps > 1e-10 else time

    def count_up_to(self, ascending: Array, value: Scalar) -> Scalar:
        return namespace.searchsorted(ascending, value, "right")

    # Loops and branches

    def while_loop(
        self, unfinished: Callable[[Carry], Scalar], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        code, carried = current(), Carried(carry)
        head = code.label()
        carry = carried.load()
        may_go_on = Register(
            Number(code.emit(f"call i1 {runtime.function('may_go_on')}(ptr %arena)"), BOOL)
        )
        with code.branch((self.flag(unfinished(carry)) & may_go_on).number, then_jump_to=head):
            carried.store(body(carry))
        return carry

    def when(self, condition: Scalar, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        if isinstance(condition, bool | np.bool):
            return body(carry) if condition else carry
        carried = Carried(carry, repeats=False)
        with current().branch(self.flag(condition).number):
            carried.store(body(carried.load()))
        return carried.load()

    rarely = when

    def each_block(
        self, start: Scalar, stop: Scalar, body: Callable[[Any, int, Carry], Carry], carry: Carry
    ) -> Carry:
        # Members that share the bounds share the counter, and so need not be indexed one by one.
        first = cast(number(start), INT, widest(start, stop))
        counted: Any = Variable(current().variable(first.kind, first.name), first), carry
        return self.while_loop(
            lambda row: row[0] < stop, lambda row: (row[0] + 1, body(row[0], 1, row[1])), counted
        )[1]

    def stacked_groups(
        self, total: int, lanes: int, workers: int, group: Callable[[Scalar], Arrays]
    ) -> Arrays:
        if current().width > 1:
            return super().stacked_groups(total, lanes, 1, group)
        return groups.stacked_groups(self, total, lanes, workers, group)

    def compact(self) -> Loops:
        return RolledLoops(self.adapter, self.dtype, None)

    def shapes_of(self, function: Callable[[], Carry]) -> Carry:
        code = current()
        lines, sizes = len(code.lines), (code.arena_bytes, code.work_bytes)
        # The memory that is reserved here is handed out again, so none of it may become a spare.
        spares, code.spares = code.spares, {}
        result = function()
        del code.lines[lines:]
        (code.arena_bytes, code.work_bytes), code.spares = sizes, spares
        return result

    def notify(
        self, listener: Callable[[float], None], fraction: Scalar, after: Scalar = 0
    ) -> None:
        code = current()
        if code.width > 1:
            raise OneAtATime
        code.keeps.append(listener)
        arguments = (
            f"ptr %arena, ptr {pointer_to(id(listener))}, double {self.scalar(fraction).name}"
        )
        code.do(f"call void {runtime.function('notify')}({arguments})")

    def factorise(
        self, function: Callable[[Array], Array], x: Array, scale: Scalar, mass: Array | None
    ) -> Callable[[Array, bool], Array]:
        return SparseSystem.of(function, x, mass).factorise(self.adapter, function, x, scale)

    def factorising_cost(self, function: Callable[[Array], Array], x: Array) -> float:
        return SparseSystem.of(function, x, None).cost

    # Storage

    def empty(self, shape: tuple[int, ...], dtype: Any = None) -> Array:
        array = allocate(shape, supported(dtype or self.dtype), lasting=True)
        array.storage.is_buffer = True
        return array

    def running_total(self, zeros: Array) -> Any:
        return Total(zeros.shape, zeros.dtype)

    def final_total(self, total: Any) -> Array:
        return total.final()

    def rows(self, count: int, like: Array) -> Rows:
        return FusedRows((None,) * count)

    items = rows

    def matmul(self, left: Array, right: Array) -> Array:
        return namespace.matmul(left, right)

    def read(self, array: Array, start: Scalar, count: int, axis: int = 0) -> Array:
        view = array.window(axis, start, count)
        return copied(view) if view.storage.is_buffer else view

    def write(self, buffer: Buffer, start: Scalar, block: Array) -> Buffer:
        def write(content: Strided, start: Scalar, block: Array) -> None:
            overwrite(content.window(0, start, block.shape[0]), block)

        buffer = writable(buffer)
        if widest(start) > 1:
            lane_by_lane(write, buffer.content, start, block)
        else:
            write(buffer.content, start, block)
        return buffer

    def filled(self, buffer: Buffer, count: Scalar, idle: Array | None) -> Array:
        content = buffer.content
        rows = namespace.arange(content.shape[0])[(..., *[None] * (content.ndim - 1))]
        return namespace.where(rows < count, content, 0 if idle is None else idle)

    def shelf(self, size: int, example: Callable[[], Any]) -> Buffer:
        return Buffer(Shelf.like(example(), size))

    def put(self, shelf: Buffer, index: Scalar, item: Any) -> Buffer:
        shelf.content.put(index, item)
        return shelf

    def get(self, shelf: Buffer, index: Scalar) -> Any:
        return shelf.content[index]

    def as_vector(self, shelf: Buffer) -> Array:
        return shelf.content


class StackedRows(NamedTuple):
    """Rows of one buffer, so that a loop over the stages can index them."""

    buffer: Buffer

    def put(self, m: Scalar, value: Array) -> "StackedRows":
        assert widest(m) == 1
        overwrite(self.buffer.content.window(0, m, 1), value)
        return self

    def get(self, m: Scalar) -> Array:
        return self.buffer.content[m, ...]

    def combine(self, weights: Weights, m: Scalar, scale: Scalar, base: Array | None) -> Array:
        rows = self.buffer.content
        column = namespace.asarray(weights.matrix, rows.dtype)[m, :, *[None] * (rows.ndim - 1)]
        total = scale * namespace.sum(column * rows, axis=0)
        return total if base is None else base + total

    def stacked(self, xp: Any) -> Array:
        return self.buffer.content


class RolledLoops(NativeLoops):
    """Writes the code of a stage once for all the stages."""

    def each_stage(self, stages: range, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
        def stage(k: Scalar, _: int, carry: Carry) -> Carry:
            return body(stages.start + stages.step * k, carry)

        return self.each_block(0, len(stages), stage, carry)

    def rows(self, count: int, like: Array) -> Rows:
        return StackedRows(writable(Buffer(self.zeros((count, *like.shape)))))

    items = rows
