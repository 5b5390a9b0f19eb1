"""A program that XLA can call through its foreign function interface, with no Python between."""

import weakref
from collections.abc import Callable, Sequence
from copy import copy as shallow_copy
from dataclasses import replace
from hashlib import sha256
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rkadjoint.backend import Arrays, ArrayType
from rkadjoint_native._kernels.numbers import INT, SHORT, Number
from rkadjoint_native._llvm.linker import MachineCode
from rkadjoint_native._program.code import current
from rkadjoint_native._program.extents import counts_of, shape_at
from rkadjoint_native._program.groups import movable
from rkadjoint_native._program.growable import GrowableBuffer
from rkadjoint_native._program.members import MemberProgram, SideBySide, array_of, flag_of
from rkadjoint_native._program.values import Register, Strided, as_value, copy
from rkadjoint_native._runtime.xla import TargetWork, XlaTarget, target_for

_HALF_WORD = np.dtype(np.uint32)
"""The dtype in which the bits of a recording's numbers pass through JAX."""

_NAME_DIGITS = 32


class XlaProgram(MemberProgram):
    """A program for members whose results have fixed shapes and XLA's dtypes.

    Its integers have 32 bits, and its reals are no wider than `widest`. If `lanes` is given, it
    asks for members to run side by side.

    A call's first operand is a vector of int32: the number of members, whether each further operand
    has an axis of members, and whether each result is wanted. One that is not may have any shape.
    """

    _counts: tuple[int, ...] = ()
    _target: XlaTarget | None = None

    def __init__(
        self,
        function: Callable[[Arrays], Arrays],
        types: Sequence[ArrayType],
        real: Any,
        widest: Any,
        lanes: SideBySide | None = None,
    ) -> None:
        self._widest = np.dtype(widest)
        super().__init__(function, types, real, lanes)

    def for_operands(self, types: Sequence[ArrayType]) -> Self:
        """Return the program for just these types, if it was traced for any counts."""
        if not self.layout.counts:
            return self
        specific = shallow_copy(self)
        specific._counts = tuple(counts_of(self.layout.counts, types))
        return specific

    @property
    def name(self) -> str:
        """Its name for XLA, which is equal in any process for programs that do the same."""
        identity = f"{self.function.code.digest} {self.layout.arena_bytes} {self._counts}"
        return f"rkadjoint_{sha256(identity.encode()).hexdigest()[:_NAME_DIGITS]}"

    @property
    def results(self) -> list[ArrayType]:
        """The types of one member's results."""
        types = self.layout.results
        return [ArrayType(shape_at(shape, self._counts), dtype) for shape, dtype in types]

    @property
    def width(self) -> int:
        """How many members it runs side by side."""
        return self.layout.width

    @property
    def is_threaded(self) -> bool:
        """Whether threads may share its members."""
        return self.layout.is_threaded

    @property
    def arena_bytes(self) -> int:
        """The memory that each thread sets aside for it."""
        return self.layout.arena_bytes

    @property
    def library(self) -> MachineCode:
        """Its machine code."""
        return self.function.code

    def handler(self, include_dir: str) -> int:
        """Return the address of its `XLA_FFI_Handler`, for the XLA with headers in that folder.

        The address is the same for equal names, and stays valid for good. A call through it runs
        for as long as any program that has been asked for it is alive, and is an error after that.
        """
        if self._target is None:
            arrays = self.layout.operands + len(self.layout.results)
            work = TargetWork(self.arena_bytes, self.width, self._counts, arrays, self.is_threaded)
            target = target_for(self.name, work, include_dir)
            target.hold(self.function)
            weakref.finalize(self, target.release).atexit = False
            self._target = target
        return self._target.handler.address

    @staticmethod
    def as_words(numbers: NDArray[np.int64]) -> NDArray[Any]:
        """View the numbers of a recording in a dtype that JAX never narrows."""
        return numbers.view(_HALF_WORD)

    def view(self, operand: Strided) -> Strided:
        """View one member's part of an operand, which may have been through `as_words`."""
        if operand.dtype == _HALF_WORD:
            return replace(operand, dtype=INT, shape=(operand.shape[0] // 2,))
        return operand

    def write(self, position: int, result: Any) -> ArrayType:
        """Write one member's result to the job's array at `position`, if it is wanted."""
        if isinstance(result, GrowableBuffer):
            return self._write_buffer(position, result)
        code = current()
        value = as_value(result)
        member_type = ArrayType(value.shape, self._outer_dtype(value.dtype))  # type: ignore[arg-type]

        def place_if_wanted() -> str:
            place = array_of(position, member_type).pointer()
            return code.emit(f"select i1 {_is_wanted(position)}, ptr {place}, ptr null")

        groups = movable(value) if member_type.dtype == value.dtype else None
        if groups is None:
            with code.when(_is_wanted(position)):
                copy(array_of(position, member_type), value)
        else:
            groups.send(place_if_wanted)
        return member_type

    def _write_buffer(self, position: int, buffer: GrowableBuffer) -> ArrayType:
        """Write a buffer as an array of its nominal size: cut short, or padded with its blank."""
        code = current()
        item = buffer.item
        # It may hold times, which are doubles whatever the precision of the state.
        dtype = code.real_dtype if item.dtype.kind == "f" else self._outer_dtype(item.dtype)
        member_type = ArrayType((buffer.size, *item.shape), dtype)  # type: ignore[arg-type]
        with code.when(_is_wanted(position)):
            target = copy(array_of(position, member_type), buffer.blank.in_slot())
            _, length = buffer.items_and_length()
            with code.span(code.smaller(length, code.integer(buffer.size))) as k:
                index = Register(Number(k, INT))
                copy(target.window(0, index, 1), buffer[index])
        return member_type

    def _outer_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        """Return the dtype in which XLA gets numbers of `dtype`."""
        if dtype.kind == "i":
            return SHORT
        return min(dtype, self._widest) if dtype.kind == "f" else dtype


def _is_wanted(position: int) -> str:
    return current().emit(f"icmp ne i64 {flag_of(position)}, 0")
