"""An argument block: one arena in which a program runs again and again, on operands of one shape.

All that `NumpyProgram` works out in each call is worked out once here. The caller writes the
operands in place, and one entry into machine code clears up after the last run and makes the next.
"""

import ctypes
from collections.abc import Callable, Sequence
from math import prod
from operator import call

import numpy as np
from numpy.typing import NDArray

from rkadjoint.backend import Arrays
from rkadjoint_native._llvm.assembly import WORD
from rkadjoint_native._program import growable
from rkadjoint_native._program.extents import counts_of, shape_at
from rkadjoint_native._program.program import ArenaArray, CallerArray, GrownVector, NumpyProgram
from rkadjoint_native._runtime import runtime
from rkadjoint_native._runtime.arena import Arena, address_of

_ITEMS = growable.ITEMS // WORD
_FILLED = growable.FILLED // WORD

_bytes_at = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t)(
    ("PyBytes_FromStringAndSize", ctypes.pythonapi)
)
"""`ctypes.string_at`, without its call in Python."""


def block_bytes(program: NumpyProgram, operands: Sequence[NDArray[np.generic]]) -> int:
    """Return the memory that a block for these operands would hold on to."""
    layout = program.layout
    counts = counts_of(layout.counts, operands)
    outside = [x for x in (*layout.operands, *layout.results) if isinstance(x, CallerArray)]
    outside_bytes = sum(prod(shape_at(x.shape, counts)) * x.dtype.itemsize for x in outside)
    return 2 * layout.arena_bytes + outside_bytes


class NativeBlock:
    """The memory for repeated runs of a program. It serves one thread at a time.

    Attributes:
        operands: The arrays that a run reads. They start with the values of the given ones.
    """

    def __init__(
        self,
        program: NumpyProgram,
        operands: Sequence[NDArray[np.generic]],
        trapped: Callable[[], Exception],
    ) -> None:
        layout = program.layout
        self._program = program
        self._trapped = trapped
        self._arena = arena = Arena(layout.arena_bytes)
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
        words = program.function.address, arena.address, address_of(self._image), start
        self._words = np.array([*words, layout.arena_bytes - start], np.int64)
        self._pointer = ctypes.c_void_p(address_of(self._words))
        self._run_again = runtime.from_python("run_again", 1)

    def run(self) -> Arrays:
        """Run the program on `operands`, and return copies of its results."""
        reason = self._run_again(self._pointer)
        if reason:
            if reason == runtime.Stop.TRAP:
                raise self._trapped()
            runtime.raise_for(reason)
        return tuple(map(call, self._readers))

    def _reader_of(self, place: GrownVector) -> Callable[[], NDArray[np.generic]]:
        """Return a function that copies a vector of any length out of the heap, as read-only."""
        end = place.offset + growable.HEADER_BYTES
        header = self._arena.memory[place.offset : end].data.cast("Q")
        dtype = place.dtype

        def read() -> NDArray[np.generic]:
            return np.frombuffer(_bytes_at(header[_ITEMS], header[_FILLED] * dtype.itemsize), dtype)

        return read
