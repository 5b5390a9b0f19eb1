"""The core's loops, branches and buffers, as those of one function in machine code.

`rkadjoint.backend.Loops` says what each method is for. The docstrings here say how it is done.
"""

import time
from collections.abc import Callable
from functools import cached_property
from math import inf, nan
from typing import Any, NamedTuple, TypeVar

from rkadjoint.backend import Array, Arrays, Buffer, LinearSolver, Loops, Rows, Scalar
from rkadjoint_native import policy
from rkadjoint_native._kernels.numbers import BOOL, DOUBLE, INT, SINGLE, Number
from rkadjoint_native._linear.system import SparseSolver
from rkadjoint_native._llvm.assembly import WORD, pointers
from rkadjoint_native._llvm.host import vector_doubles
from rkadjoint_native._program import groups, namespace
from rkadjoint_native._program.carried import CarryStorage, Variable, writable
from rkadjoint_native._program.code import OneAtATime, current
from rkadjoint_native._program.copies import overwrite
from rkadjoint_native._program.growable import GrowableBuffer
from rkadjoint_native._program.promotion import supported
from rkadjoint_native._program.rows import BufferRows, FusedRows, in_one_pass
from rkadjoint_native._program.shapes import row_major
from rkadjoint_native._program.slot_code import SlotCode
from rkadjoint_native._program.slot_storage import SlotBuffers, SlotMatrices
from rkadjoint_native._program.totals import RunningTotal
from rkadjoint_native._program.values import (
    Register,
    Strided,
    allocate,
    cast,
    common_dtype,
    copied,
    laid_out,
    member_by_member,
    number,
    widest,
)
from rkadjoint_native._runtime import runtime

Carry = TypeVar("Carry")


class _Indexed(NamedTuple):
    """The state of a loop over a range: its index, and what the core carries."""

    position: Any
    carry: Any


class NativeLoops(Loops):
    """The loops of a program. Times are doubles whatever the state's precision, as in Python."""

    host = namespace
    scalars = namespace
    compiled = True
    keeps_pullbacks = False
    # A running total defers the large products by itself.
    deferred_cotangents = inf
    deferred_steps = policy.DEFERRED_STEPS

    @property
    def lane_multiple(self) -> int:  # type: ignore[override]
        """The lanes in one SIMD vector."""
        return vector_doubles()

    @property
    def keeps_steps(self) -> bool:  # type: ignore[override]
        """False for members side by side, which take a step again faster than each can store it."""
        return current().width == 1

    @property
    def keeps_activations(self) -> bool:  # type: ignore[override]
        """False for members side by side, whose models are small."""
        return current().width == 1

    @cached_property
    def linear_solver(self) -> LinearSolver:
        """A solver that uses the sparsity which the graph of `f` shows."""
        return SparseSolver(self)

    # Times and counters

    def to_host(self, array: Array) -> Array:
        """Convert an array to doubles."""
        return namespace.asarray(array, DOUBLE)

    def scalar(self, value: Array) -> Scalar:
        """Read a double into a register."""
        return number(value, DOUBLE)

    def flag(self, value: Array) -> Scalar:
        """Read a truth value into a register."""
        return number(value, BOOL)

    def integer(self, value: Array) -> Scalar:
        """Read an integer into a register."""
        return number(value, INT)

    def representable(self, time: Scalar) -> Scalar:
        """Round a time to single precision, if that is the state's."""
        return cast(number(time, SINGLE), DOUBLE) if self.real_dtype == SINGLE else time

    def count_up_to(self, ascending: Array, value: Scalar) -> Scalar:
        """Count the entries that are at most `value`, starting from the previous answer here.

        A loop's times move a little in each round, so that is quicker than bisection.
        """
        code = current()
        if widest(ascending, value) > 1 or not code.depth:
            return namespace.searchsorted(ascending, value, "right")
        with code.inserting(code.prologue):
            count = code.variable("i64", "0")
        table = laid_out(ascending, DOUBLE, row_major).pointer()
        code.recount(count, table, code.integer(ascending.shape[0]), self.scalar(value).name)
        return Register(Number(code.load("i64", count), INT))

    # Loops and branches

    def while_loop(
        self, unfinished: Callable[[Carry], Scalar], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        """Write a loop, which also ends if the program has a reason to stop."""
        code = current()
        carried = CarryStorage(carry)
        head = code.label()
        carry = carried.load()
        may_go_on = runtime.write_may_go_on(code)
        goes_on = self.flag(unfinished(carry)) & Register(Number(may_go_on, BOOL))
        with code.branch(goes_on.number, then_jump_to=head):
            carried.store(body(carry))
        return carry

    def while_stepping(
        self,
        unfinished: Callable[[Carry], Scalar],
        body: Callable[[Carry], Carry],
        carry: Carry,
        steps: int = 1,
    ) -> Carry:
        """Write a loop in which, side by side, a member that has finished makes way for another."""
        code = current()
        if isinstance(code, SlotCode) and code.roster.takes_over(carry):
            return code.roster.while_stepping(unfinished, body, carry, steps)
        return self.while_loop(unfinished, body, carry)

    def when(self, condition: Scalar, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        """Write a branch, unless the condition is known now."""
        return self._branch(condition, body, carry, is_rare=False)

    def rarely(self, condition: Scalar, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        """Write a branch whose body stays out of the way of the code around it."""
        return self._branch(condition, body, carry, is_rare=True)

    def _branch(
        self, condition: Scalar, body: Callable[[Carry], Carry], carry: Carry, is_rare: bool
    ) -> Carry:
        if isinstance(condition, bool | namespace.bool):
            return body(carry) if condition else carry
        carried = CarryStorage(carry, repeats=False)
        with current().branch(self.flag(condition).number, is_rare=is_rare):
            carried.store(body(carried.load()))
        return carried.load()

    def each_block(
        self, start: Scalar, stop: Scalar, body: Callable[[Any, int, Carry], Carry], carry: Carry
    ) -> Carry:
        """Write a loop over blocks of one entry."""

        def next_entry(state: _Indexed) -> _Indexed:
            return _Indexed(state.position + 1, body(state.position, 1, state.carry))

        # Members that share the bounds share the counter, and so need not be indexed one by one.
        counter = Variable.holding(cast(number(start), INT, widest(start, stop)))
        first = _Indexed(counter, carry)
        return self.while_loop(lambda state: state.position < stop, next_entry, first).carry

    def stacked_groups(
        self, total: int, lanes: int, workers: int, group: Callable[[Scalar], Arrays]
    ) -> Arrays:
        """Write a loop over the groups, which threads share unless members run side by side."""
        if current().width > 1:
            return super().stacked_groups(total, lanes, 1, group)
        return groups.stacked_groups(self, total, lanes, workers, group)

    def compact(self) -> Loops:
        """Return loops that write less code for a step."""
        return CompactNativeLoops(self.adapter, self.dtype, None)

    def shapes_of(self, function: Callable[[], Carry]) -> Carry:
        """Trace a function, and discard its code."""
        with current().discarding():
            return function()

    def notify(
        self, listener: Callable[[float], None], fraction: Scalar, after: Scalar = 0
    ) -> None:
        """Write a call of a Python function. The code runs in order, so `after` needs no care."""
        code = current()
        if code.width > 1:
            raise OneAtATime
        places = pointers("%arena", code.symbol(listener))
        code.call(
            "void", runtime.function("notify"), *places, ("double", self.scalar(fraction).name)
        )

    def clock(self, after: Scalar) -> Scalar:
        """Write a call of the C library's monotonic clock, which gives seconds and nanoseconds."""
        code = current()
        place = code.variable("[2 x i64]", "zeroinitializer")
        code.call("i32", "clock_gettime", ("i32", str(time.CLOCK_MONOTONIC)), ("ptr", place))
        seconds = Register(Number(code.load("i64", place), INT))
        nanoseconds = Register(Number(code.load("i64", code.offset(place, WORD)), INT))
        return self.scalar(seconds) + 1e-9 * self.scalar(nanoseconds)

    # Sums and products

    def running_total(self, zeros: Array) -> RunningTotal:
        """Start a total to which kernels add in place."""
        return RunningTotal(zeros.shape, zeros.dtype)

    def final_total(self, total: RunningTotal) -> Array:
        """Read such a total."""
        return total.final()

    def rows(self, count: int, like: Array) -> Rows:
        """Start rows that are separate arrays, and so need no room beforehand."""
        return FusedRows((None,) * count)

    items = rows

    def matmul(self, left: Array, right: Array) -> Array:
        """Multiply two matrices with plain loops. The core's own are small."""
        return namespace.matmul(left, right)

    def entrywise(self, formula: Callable[..., Array], *arrays: Array) -> Array:
        """Write one loop, within which the formula's values stay in registers."""
        return in_one_pass(formula, common_dtype(arrays), *arrays)

    def mixtures(self, weights: Array, rows: Rows, base: Array) -> Array:
        """Take the weighted sums in one loop, without copying the rows together."""
        if not isinstance(rows, FusedRows):
            return super().mixtures(weights, rows, base)
        return namespace.mixtures(weights, rows.filled, base)

    # Storage

    def empty(self, shape: tuple[int, ...], dtype: Any = None) -> Array:
        """Reserve memory for a buffer."""
        array = allocate(shape, supported(self.dtype if dtype is None else dtype), lasting=True)
        array.contents.is_buffer = True
        return array

    def blank_matrix(self, rows: int, columns: int) -> Buffer:
        """Reserve a matrix, of which each member side by side has its own in one piece."""
        if current().width == 1:
            return super().blank_matrix(rows, columns)
        return Buffer(SlotMatrices.full((rows, columns), supported(self.dtype), nan))

    def written_matrix(self, buffer: Buffer) -> Array:
        """Return such a matrix as an array."""
        content = buffer.content
        return content.side_by_side() if isinstance(content, SlotMatrices) else content

    def read(self, array: Array, start: Scalar, count: int, axis: int = 0) -> Array:
        """View some entries, or copy them if they are a buffer's, which may change."""
        view = array.window(axis, start, count)
        return copied(view) if view.contents.is_buffer else view

    def write(self, buffer: Buffer, start: Scalar, block: Array) -> Buffer:
        """Overwrite some rows in place."""

        def write_rows(content: Strided, start: Scalar, block: Array) -> None:
            overwrite(content.window(0, start, block.shape[0]), block)

        buffer = writable(buffer)
        if isinstance(buffer.content, SlotMatrices):
            buffer.content.write(start, block)
        elif widest(start) > 1:
            member_by_member(write_rows, buffer.content, start, block)
        else:
            write_rows(buffer.content, start, block)
        return buffer

    def filled(self, buffer: Buffer, count: Scalar, idle: Array | None) -> Array:
        """Return all the rows, with `idle` or zero in place of those from `count` on."""
        content = buffer.content
        new_axes = (None,) * (content.ndim - 1)
        row_numbers = namespace.arange(content.shape[0])[:, *new_axes]
        return namespace.where(row_numbers < count, content, 0 if idle is None else idle)

    def shelf(self, size: int, example: Callable[[], Any]) -> Buffer:
        """Start a buffer on the heap, which takes no more room than its items need."""
        kind = GrowableBuffer if current().width == 1 else SlotBuffers
        return Buffer(kind.like(example(), size))

    def put(self, shelf: Buffer, index: Scalar, item: Any) -> Buffer:
        """Store an item in place."""
        shelf.content.put(index, item)
        return shelf

    def get(self, shelf: Buffer, index: Scalar) -> Any:
        """View an item, until the next `put`."""
        return shelf.content[index]

    def as_vector(self, shelf: Buffer) -> Array:
        """Return the buffer itself, which becomes a vector when it leaves the program."""
        return shelf.content


class CompactNativeLoops(NativeLoops):
    """Loops that write the code of a stage once for all the stages."""

    def each_stage(self, stages: range, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
        """Write a loop over the stages."""

        def stage(index: Scalar, _count: int, carry: Carry) -> Carry:
            return body(stages.start + stages.step * index, carry)

        return self.each_block(0, len(stages), stage, carry)

    def rows(self, count: int, like: Array) -> Rows:
        """Start rows in one buffer."""
        return BufferRows.zeros(count, like.shape, supported(self.dtype))

    items = rows
