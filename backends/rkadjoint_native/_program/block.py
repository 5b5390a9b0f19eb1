"""An argument block: one arena in which a program runs again and again, on operands of one shape.

All that `NumpyProgram` works out in each call is worked out once here. The caller writes the
operands in place, and the arena is cleared after each run.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from math import prod
from operator import call

import numpy as np
from numpy.typing import NDArray

from rkadjoint.backend import Arrays
from rkadjoint_native import policy
from rkadjoint_native._llvm.assembly import WORD
from rkadjoint_native._program import growable
from rkadjoint_native._program.extents import counts_of, shape_at
from rkadjoint_native._program.program import ArenaArray, CallerArray, GrownVector, NumpyProgram
from rkadjoint_native._runtime import runtime
from rkadjoint_native._runtime.arena import Arena, address_of

_ITEMS = growable.ITEMS // WORD
_FILLED = growable.FILLED // WORD

_bytes_at = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t)(
    ("PyByteArray_FromStringAndSize", ctypes.pythonapi)
)
"""A function that copies so many bytes from an address into a new `bytearray`."""


def fits_a_block(program: NumpyProgram, operands: Sequence[NDArray[np.generic]]) -> bool:
    """Whether a block for these operands would hold on to little enough memory."""
    layout = program.layout
    counts = counts_of(layout.counts, operands)
    outside = [x for x in (*layout.operands, *layout.results) if isinstance(x, CallerArray)]
    outside_bytes = sum(prod(shape_at(x.shape, counts)) * x.dtype.itemsize for x in outside)
    return 2 * layout.arena_bytes + outside_bytes <= policy.LARGEST_BLOCK


class NativeBlock:
    """The memory for repeated runs of a program. It serves one thread at a time.

    Attributes:
        operands: The arrays that a run reads. They start with the values of the given ones.
        arena: The memory of its runs.
        clear_up: A function that frees what the last run has allocated, and readies the next.
    """

    def __init__(
        self,
        program: NumpyProgram,
        operands: Sequence[NDArray[np.generic]],
        trapped: Callable[[], Exception] = runtime.Trapped,
    ) -> None:
        layout = program.layout
        self._program = program
        self._trapped = trapped
        self.arena = arena = Arena(layout.arena_bytes)
        counts = counts_of(layout.counts, operands)
        np.ndarray(len(counts), np.int64, arena.memory, runtime.HEADER_BYTES)[:] = counts

        def array_at(place: ArenaArray | CallerArray) -> NDArray[np.generic]:
            if isinstance(place, ArenaArray):
                return place.view(arena)
            array = np.empty(shape_at(place.shape, counts), place.dtype)
            place.attach(arena, array)
            return array

        self.operands = tuple(map(array_at, layout.operands))
        for own, given in zip(self.operands, operands, strict=True):
            own[...] = given
        self._readers = [
            self._reader_of(place) if isinstance(place, GrownVector) else array_at(place).copy
            for place in layout.results
        ]

        # Each run starts from this image of the arena, but for the operands.
        self._image = arena.memory[: layout.arena_bytes].copy()
        in_arena = [x for x in layout.operands if isinstance(x, ArenaArray)]
        ends = (x.offset + prod(x.shape) * x.dtype.itemsize for x in in_arena)
        start = max(ends, default=runtime.HEADER_BYTES)
        words = arena.address, address_of(self._image), start, layout.arena_bytes - start
        self._words = np.array(words, np.int64)
        self.clear_up = partial(
            runtime.from_python("clear_up", 1), ctypes.c_void_p(address_of(self._words))
        )
        run = runtime.from_python("run", 3)
        addresses = map(ctypes.c_void_p, (program.function.address, arena.address))
        self._enter_with_tape = partial(run, *addresses)
        self._enter = partial(self._enter_with_tape, None)

    def run(self) -> Arrays:
        """Run the program on `operands`, and return copies of its results."""
        try:
            reason = self._enter()
            if reason:
                self._raise_for(reason)
            return tuple(map(call, self._readers))
        finally:
            self.clear_up()

    def run_and_keep(self, tape: Arena | None) -> Arrays:
        """Run it with an earlier run's arena as its `tape`, and leave its own uncleared."""
        reason = self._enter() if tape is None else self._enter_with_tape(tape.address)
        if reason:
            self._raise_for(reason)
        return tuple(map(call, self._readers))

    def _raise_for(self, reason: int) -> None:
        if reason == runtime.Stop.TRAP:
            raise self._trapped()
        runtime.raise_for(reason)

    def _reader_of(self, place: GrownVector) -> Callable[[], NDArray[np.generic]]:
        """Return a function that copies a vector of any length out of the heap."""
        end = place.offset + growable.HEADER_BYTES
        header = self.arena.memory[place.offset : end].data.cast("Q")
        item_bytes = prod(place.item_shape) * place.dtype.itemsize

        def read() -> NDArray[np.generic]:
            count = header[_FILLED]
            items = _bytes_at(header[_ITEMS], count * item_bytes)
            return np.ndarray((count, *place.item_shape), place.dtype, items)

        return read


class Loan:
    """The arena of a block, for as long as a later run may need it as its tape."""

    __slots__ = ("_block", "_idle", "arena")

    def __init__(self, block: NativeBlock, idle: list[NativeBlock]) -> None:
        self._block = block
        self._idle = idle
        self.arena = block.arena

    def __del__(self) -> None:
        self._block.clear_up()
        self._idle.append(self._block)


class RepeatedProgram:
    """A program for operands of one type, which from its second run on has a block to run in.

    While that block is in use, by another thread or as a tape, a run gets a new arena.
    """

    def __init__(self, program: NumpyProgram) -> None:
        self.program = program
        self._runs = count()
        self._idle: list[NativeBlock] = []

    def __call__(
        self, operands: Sequence[NDArray[np.generic]], tape: Arena | Loan | None
    ) -> tuple[Arrays, Arena | Loan]:
        """Run it, and return the results and the arena."""
        earlier = tape.arena if isinstance(tape, Loan) else tape
        if next(self._runs) == 1 and fits_a_block(self.program, operands):
            self._idle.append(NativeBlock(self.program, operands))
        try:
            block = self._idle.pop()
        except IndexError:
            return self.program(operands, earlier)
        loan = Loan(block, self._idle)
        for own, given in zip(block.operands, operands, strict=True):
            own[...] = given
        return block.run_and_keep(earlier), loan
