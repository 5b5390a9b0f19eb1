"""A program for the members of a batch, which threads take a few at a time in machine code.

It reads its members' operands, and writes their results, in the caller's own arrays. A *job* lists
those, each by its address and a flag: 1 if it has an axis of members, and 0 if not.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from rkadjoint.backend import Arrays, ArrayType
from rkadjoint_native._kernels.numbers import INT, Number
from rkadjoint_native._llvm.assembly import WORD
from rkadjoint_native._llvm.linker import MachineFunction
from rkadjoint_native._program.code import Code, OneAtATime, current, writing
from rkadjoint_native._program.copies import as_input
from rkadjoint_native._program.extents import CountSource, count_sources
from rkadjoint_native._program.promotion import supported
from rkadjoint_native._program.roster import Roster
from rkadjoint_native._program.shapes import row_major
from rkadjoint_native._program.slot_code import SlotCode, slot_code
from rkadjoint_native._program.slot_storage import SlotMatrices
from rkadjoint_native._program.transfers import gather
from rkadjoint_native._program.values import (
    Register,
    Strided,
    allocate,
    laid_out,
    member_by_member,
    number,
)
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

    def view(self, operand: Strided) -> Strided:
        """View one member's part of an operand as the numbers that it stands for."""
        return operand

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

        def write_all(*results: Any) -> None:
            for position, result in enumerate(results, start=len(types)):
                own = result.own() if isinstance(result, SlotMatrices) else result
                written.append(self.write(position, own))

        sources = count_sources([each.shape for each in types])
        width, mapped = side_by_side
        with writing(SlotCode(real, width) if width > 1 else Code(real)) as code:
            with code.inserting(code.prologue):
                code.load_counts(code.load("ptr", _word_of_job(JobWord.COUNTS)), len(sources))
            shifts = _shifts(code)
            shared = {k: self._read(k, each) for k, each in enumerate(types) if not mapped[k]}
            with shifts:
                operands = [
                    self._read_own(k, each) if mapped[k] else shared[k]
                    for k, each in enumerate(types)
                ]
                results = function(tuple(operands))
                member_by_member(write_all, *map(_in_one_piece, results))
            compiled = code.compile_program(["%arena"])
        is_threaded = not code.reports_progress
        layout = JobLayout(
            code.arena_bytes, sources, len(types), code.width, is_threaded, tuple(written)
        )
        return compiled, layout

    def _read(self, position: int, member_type: ArrayType) -> Strided:
        """Read an operand of a single member, or one that all members side by side share."""
        return _as_operand(self.view(array_of(position, member_type)))

    def _read_own(self, position: int, member_type: ArrayType) -> Strided:
        """Read an operand of which each member side by side has its own."""
        first = _first_part(position, member_type)
        flag = Register(Number(flag_of(position), INT))
        distances = number(slot_code().roster.members) * (flag * first.nbytes)
        own = self.view(first)
        together = allocate(own.shape, own.dtype, row_major(own.shape))
        gather(together, own, distances.number)
        return _as_operand(together)


def _as_operand(array: Strided) -> Strided:
    return as_input(laid_out(array, supported(array.dtype), row_major))


def _in_one_piece(result: Any) -> Any:
    """Return the matrices from which a result was put side by side, if any, or else the result."""
    origin = current().origins.get(result) if isinstance(result, Strided) else None
    return origin if isinstance(origin, SlotMatrices) else result


def _shifts(code: Code) -> AbstractContextManager[None]:
    """Return what surrounds the code for the members: a loop of shifts, if they have slots."""
    if not isinstance(code, SlotCode):
        return nullcontext()
    first = Register(Number(code.load("i64", code.offset("%arena", runtime.MEMBER)), INT))
    count = Register(Number(code.load("i64", _word_of_job(JobWord.MEMBERS)), INT))
    return Roster(code, first, count, _word_of_job(JobWord.NEXT)).shifts()


def flag_of(position: int) -> str:
    """Read the flag of one of the job's arrays."""
    return current().load("i64", _word_of_job(JobWord.ARRAYS + 2 * position + 1))


def array_of(position: int, member_type: ArrayType) -> Strided:
    """View the running member's part of one of the job's arrays."""
    code = current()
    first = _first_part(position, member_type)
    row = code.emit(f"mul i64 {_member()}, {flag_of(position)}")
    return replace(first, base=code.offset(first.base, row, first.nbytes))


def _first_part(position: int, member_type: ArrayType) -> Strided:
    """View the first member's part of one of the job's arrays."""
    place = current().load("ptr", _word_of_job(JobWord.ARRAYS + 2 * position))
    return Strided.at(place, tuple(member_type.shape), np.dtype(member_type.dtype))


def _word_of_job(word: int) -> str:
    """Return the place of one of the job's words."""
    code = current()
    job = code.load("ptr", code.offset("%arena", runtime.JOB))
    return code.offset(job, int(word), WORD)


def _member() -> str:
    """Return the number of the running member, or of the one in the slot that is being served."""
    code = current()
    if isinstance(code, SlotCode):
        return number(code.roster.members.in_slot()).name
    return code.load("i64", code.offset("%arena", runtime.MEMBER))
