"""A program for the members of a batch, which threads take a few at a time in machine code.

It reads its members' operands, and writes their results, in the caller's own arrays. A *job* lists
those, each by its address and a flag: 1 if it has an axis of members, and 0 if not.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from rkadjoint.backend import Arrays, ArrayType
from rkadjoint_native._kernels.numbers import INT, Number, compute, load
from rkadjoint_native._llvm.assembly import WORD
from rkadjoint_native._llvm.linker import MachineFunction
from rkadjoint_native._program.code import Code, OneAtATime, current, writing
from rkadjoint_native._program.copies import as_input
from rkadjoint_native._program.extents import CountSource, count_sources
from rkadjoint_native._program.promotion import supported
from rkadjoint_native._program.shapes import element_count, row_major
from rkadjoint_native._program.values import Strided, laid_out, member_by_member
from rkadjoint_native._runtime import runtime
from rkadjoint_native._runtime.runtime import JobWord


class SideBySide(NamedTuple):
    """A request to run `width` members at once, between which only the `mapped` operands differ."""

    width: int
    mapped: tuple[bool, ...]


class JobLayout(NamedTuple):
    """All that the maker of a job must know of its program.

    Attributes:
        arena_bytes: The size of its arena.
        counts: Where its counts come from.
        operands: How many operands it takes.
        width: How many members it runs side by side.
        is_threaded: False if it reports its progress, which takes one member at a time.
        results: What `write` said of each result. Their arrays follow the operands in a job.
    """

    arena_bytes: int
    counts: tuple[CountSource, ...]
    operands: int
    width: int
    is_threaded: bool
    results: tuple[Any, ...]


class MemberProgram:
    """The machine code for `function(operands)`, whose operands have `types` in each member.

    It runs members side by side if that is asked for and the function allows it. A subclass says
    how the operands are read from a job's arrays, and how the results are written to them.

    Attributes:
        function: The code. Its only argument is an arena, which names the job and the member.
        layout: How a job for it is made.
    """

    def __init__(
        self,
        function: Callable[[Arrays], Arrays],
        types: Sequence[ArrayType],
        real: Any,
        side_by_side: SideBySide | None = None,
    ) -> None:
        one_at_a_time = SideBySide(1, (False,) * len(types))
        request = one_at_a_time if side_by_side is None else side_by_side
        try:
            self.function, self.layout = self._trace(function, types, real, request)
        except OneAtATime:
            self.function, self.layout = self._trace(function, types, real, one_at_a_time)

    @classmethod
    def restored(cls, function: MachineFunction, layout: JobLayout) -> Self:
        """Put together a program that an earlier process has traced."""
        program = cls.__new__(cls)
        program.function = function
        program.layout = layout
        return program

    def read(self, operand: Strided) -> Any:
        """Convert one member's part of an operand to what the function takes."""
        return laid_out(operand, supported(operand.dtype), row_major)

    def write(self, position: int, result: Any) -> Any:
        """Write one member's result to the job's array at `position`, and describe that array."""
        raise NotImplementedError

    def _trace(
        self,
        function: Callable[[Arrays], Arrays],
        types: Sequence[ArrayType],
        real: Any,
        side_by_side: SideBySide,
    ) -> tuple[MachineFunction, JobLayout]:
        written: list[Any] = []

        def operand(position: int) -> Strided:
            def read() -> Strided:
                return self.read(array_of(position, types[position]))

            value = member_by_member(read) if side_by_side.mapped[position] else read()
            return as_input(laid_out(value, value.dtype, row_major))

        def write_all(*results: Any) -> None:
            for position, result in enumerate(results, start=len(types)):
                written.append(self.write(position, result))

        sources = count_sources([each.shape for each in types])
        with writing(Code(real, side_by_side.width)) as code:
            with code.inserting(code.prologue):
                code.load_counts(code.load("ptr", _word_of_job(JobWord.COUNTS)), len(sources))
            if code.width > 1:
                code.mask = _slots_with_members()
            operands = tuple(map(operand, range(len(types))))
            member_by_member(write_all, *function(operands))
            compiled = code.compile_program(["%arena"])
        is_threaded = not code.reports_progress
        layout = JobLayout(
            code.arena_bytes, sources, len(types), code.width, is_threaded, tuple(written)
        )
        return compiled, layout


def flag_of(position: int) -> str:
    """Read the flag of one of the job's arrays."""
    return current().load("i64", _word_of_job(JobWord.ARRAYS + 2 * position + 1))


def array_of(position: int, member_type: ArrayType) -> Strided:
    """View the running member's part of one of the job's arrays."""
    code = current()
    shape = tuple(member_type.shape)
    dtype = np.dtype(member_type.dtype)
    first = code.load("ptr", _word_of_job(JobWord.ARRAYS + 2 * position))
    row = code.emit(f"mul i64 {_member()}, {flag_of(position)}")
    return Strided.at(code.offset(first, row, element_count(shape) * dtype.itemsize), shape, dtype)


def _word_of_job(word: int) -> str:
    """Return the place of one of the job's words."""
    code = current()
    job = code.load("ptr", code.offset("%arena", runtime.JOB))
    return code.offset(job, int(word), WORD)


def _member() -> str:
    """Return the number of the running member, or of the first of those side by side."""
    code = current()
    first = code.load("i64", code.offset("%arena", runtime.MEMBER))
    return code.emit(f"add i64 {first}, {code.slot}")


def _slots_with_members() -> Number:
    """Return the mask of the slots that hold a member. The last group may not fill them all."""
    code = current()
    members = code.load("i64", _word_of_job(JobWord.MEMBERS))
    remaining = Number(code.emit(f"sub i64 {members}, {_member()}"), INT)
    slots = load(code, INT, code.table(np.arange(code.width, dtype=INT)), code.width)
    return compute(code, "less", INT, slots, remaining)
