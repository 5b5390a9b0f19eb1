"""A function of the core, traced into machine code that runs once on NumPy arrays.

A call copies the operands into a new arena, enters the code, and copies the results out. Arrays
that are large, or whose sizes depend on the counts, stay outside: the arena holds their addresses.
"""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rkadjoint.backend import Arrays, ArrayType, Buffer
from rkadjoint_native import policy
from rkadjoint_native._llvm.assembly import WORD
from rkadjoint_native._llvm.linker import MachineFunction
from rkadjoint_native._program import growable
from rkadjoint_native._program.code import Code, current, writing
from rkadjoint_native._program.copies import as_input
from rkadjoint_native._program.extents import (
    CountSource,
    Shape,
    count_sources,
    counts_of,
    is_counted,
    known,
    shape_at,
    size_at,
    typical,
)
from rkadjoint_native._program.groups import movable
from rkadjoint_native._program.growable import GrowableBuffer
from rkadjoint_native._program.shapes import row_major
from rkadjoint_native._program.trees import map_leaves
from rkadjoint_native._program.values import Strided, allocate, copy, in_memory, laid_out, settled
from rkadjoint_native._runtime import runtime
from rkadjoint_native._runtime.arena import Arena, address_of

_COUNTS = runtime.HEADER_BYTES
"""The offset of the counts in the arena. The operands follow them."""

CoreFunction = Callable[[Arrays], tuple[Arrays, Any]]
"""From the operands to the results, and a tree of values to keep for a later run, or None."""


class ArenaArray(NamedTuple):
    """An operand or a result that lies in the arena, in row-major order from `offset` on."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int

    def view(self, arena: Arena) -> NDArray[Any]:
        """View it in the arena of a run."""
        return np.ndarray(self.shape, self.dtype, arena.memory, self.offset)


class CallerArray(NamedTuple):
    """An operand or a result that is the caller's array. The arena has its address at `offset`."""

    shape: Shape
    dtype: np.dtype[Any]
    offset: int

    def pointer(self) -> str:
        """Write the code that finds it. All threads of a team find the same."""
        code = current()
        return code.load("ptr", code.offset("%leader", self.offset))

    def attach(self, arena: Arena, array: NDArray[Any]) -> None:
        """Tell a run where it is. The caller keeps the array alive until the run has ended."""
        ctypes.c_void_p.from_address(arena.address + self.offset).value = address_of(array)


class GrownVector(NamedTuple):
    """A result that is a `GrowableBuffer`, whose header is at `offset` in the arena."""

    dtype: np.dtype[Any]
    offset: int
    item_shape: tuple[int, ...]
    """The shape of an item, which is a number or a vector."""

    def read(self, arena: Arena) -> NDArray[Any]:
        """Copy it out, after the run."""
        words = np.ndarray(growable.HEADER_BYTES // WORD, np.uint64, arena.memory, self.offset)
        header = words.tolist()
        shape = (header[growable.FILLED // WORD], *self.item_shape)
        size = prod(shape) * self.dtype.itemsize
        items = ctypes.string_at(header[growable.ITEMS // WORD], size)
        return np.frombuffer(bytearray(items), self.dtype).reshape(shape)


class ArenaLayout(NamedTuple):
    """All that a caller must know of a program.

    Attributes:
        arena_bytes: The size of its arena.
        counts: Where its counts come from.
        operands: Where each operand goes.
        results: Where each result is found.
        keeps: Whether the function gave something other than None to keep.
    """

    arena_bytes: int
    counts: tuple[CountSource, ...]
    operands: tuple[ArenaArray | CallerArray, ...]
    results: tuple[ArenaArray | CallerArray | GrownVector, ...]
    keeps: bool


class NumpyProgram:
    """The machine code for a function of the core, and the means to call it.

    Attributes:
        function: The code. Its arguments are its arena, and that of an earlier run or null.
        layout: How its operands and results are passed.
        kept: What it keeps, as that looks from a program which gets this one's arena as its tape.
            It is None for a program from the disk.
    """

    def __init__(self, function: MachineFunction, layout: ArenaLayout, kept: Any = None) -> None:
        self.function = function
        self.layout = layout
        self.kept = kept
        self._address = function.address
        self._run = runtime.from_python("run", 3)

    @staticmethod
    def trace(function: CoreFunction, types: Sequence[ArrayType], real: Any) -> "NumpyProgram":
        """Trace and compile a function, for operands of those types and a solve in `real`."""
        with writing(Code(real)) as code:
            sources = count_sources([operand.shape for operand in types])
            code.reserve(WORD * len(sources))
            with code.inserting(code.prologue):
                code.load_counts(code.offset("%arena", _COUNTS), len(sources))
            operands = tuple(map(_place_of_operand, types))
            code.input_bytes = code.arena_bytes - runtime.HEADER_BYTES

            values, kept = function(tuple(as_input(_view_of(operand)) for operand in operands))
            results = tuple(map(_place_of_result, values))
            kept = map_leaves(_on_tape, kept)
            compiled = code.compile_program(["%arena", "%tape"])
        layout = ArenaLayout(code.arena_bytes, sources, operands, results, kept is not None)
        return NumpyProgram(compiled, layout, kept)

    @staticmethod
    def restored(function: MachineFunction, layout: ArenaLayout) -> "NumpyProgram":
        """Put together a program that an earlier process has traced."""
        return NumpyProgram(function, layout)

    def __call__(
        self, operands: Sequence[NDArray[Any]], tape: Arena | None = None
    ) -> tuple[Arrays, Arena]:
        """Run it, and return the results and the arena."""
        layout = self.layout
        arena = Arena(layout.arena_bytes)
        counts = counts_of(layout.counts, operands)
        if counts:
            np.ndarray(len(counts), np.int64, arena.memory, _COUNTS)[:] = counts

        attached = []
        for place, operand in zip(layout.operands, operands, strict=True):
            if isinstance(place, ArenaArray):
                place.view(arena)[...] = operand
            else:
                attached.append(np.array(operand, place.dtype, order="C"))
                place.attach(arena, attached[-1])
        results: list[Any] = [None] * len(layout.results)
        for k, result in enumerate(layout.results):
            if isinstance(result, CallerArray):
                results[k] = np.empty(shape_at(result.shape, counts), result.dtype)
                result.attach(arena, results[k])

        tape_address = None if tape is None else tape.address
        runtime.raise_for(self._run(self._address, arena.address, tape_address))

        for k, result in enumerate(layout.results):
            if isinstance(result, ArenaArray):
                results[k] = result.view(arena).copy()
            elif isinstance(result, GrownVector):
                results[k] = result.read(arena)
        return tuple(results), arena

    def kept_values(self, function: CoreFunction, operands: Sequence[Any]) -> Any:
        """Return what a run on `operands` kept, for the program that is being traced to use.

        A program from the disk does not know that, so its `function` is traced again. Should that
        give other code, the result is None.
        """
        code = current()
        if self.kept is None:
            types = [ArrayType(place.shape, place.dtype) for place in self.layout.operands]  # type: ignore[arg-type]
            again = NumpyProgram.trace(function, types, code.real_dtype)
            if again.function.code.digest != self.function.code.digest:
                return None
            self.kept = again.kept
        if self.layout.counts:
            with code.inserting(code.prologue):
                region = code.counted_memory_of("%tape")
                code.do(f"%counted_tape = getelementptr i8, ptr {region}, i64 0")
        # This program may have been traced for any counts, and that one for just these.
        counts = None if code.counts else counts_of(self.layout.counts, operands)

        def usable(leaf: Any) -> Any:
            if isinstance(leaf, Buffer):
                return Buffer(usable(leaf.content))
            if not isinstance(leaf, Strided):
                return leaf
            return settled(leaf if counts is None else _at_counts(leaf, counts))

        return map_leaves(usable, self.kept)


def _place_of_operand(operand: ArrayType) -> ArenaArray | CallerArray:
    code = current()
    if is_counted(operand.shape):
        return CallerArray(operand.shape, operand.dtype, code.reserve(WORD))
    return ArenaArray(operand.shape, operand.dtype, known(_lasting_like(operand).offset))


def _view_of(place: ArenaArray | CallerArray) -> Strided:
    if isinstance(place, CallerArray):
        return Strided.at(place.pointer(), place.shape, place.dtype)
    return replace(Strided.at("%arena", place.shape, place.dtype), offset=place.offset)


def _place_of_result(result: Any) -> ArenaArray | CallerArray | GrownVector:
    """Write the code that puts a result where the caller will find it, and say where that is."""
    if isinstance(result, GrowableBuffer):
        return GrownVector(result.item.dtype, result.offset, tuple(map(known, result.item.shape)))
    if not isinstance(result, Strided) or typical(result.nbytes) < policy.LEAST_OUTSIDE:
        view = _lasting(laid_out(result, result.dtype, row_major))
        return ArenaArray(tuple(map(known, view.shape)), view.dtype, known(view.offset))
    place = CallerArray(result.shape, result.dtype, current().reserve(WORD))
    groups = movable(result)
    if groups is None:
        copy(_view_of(place), result)
    else:
        groups.send(place.pointer)
    return place


def _lasting_like(like: ArrayType | Strided) -> Strided:
    return allocate(like.shape, like.dtype, row_major(like.shape), lasting=True)


def _lasting(view: Strided) -> Strided:
    """Return an array in memory that outlives the run, to which it is copied if need be."""
    is_in_arena = view.base == "%arena"
    is_with_counted = view.base == "%counted" and is_counted(view.shape)
    if not (is_in_arena or is_with_counted):
        view = copy(_lasting_like(view), view)
    view.contents.is_read = True
    return view


def _on_tape(leaf: Any) -> Any:
    """Make a leaf outlive the run, and return it as it looks from a later one."""
    if isinstance(leaf, Buffer):
        return Buffer(_on_tape(leaf.content))
    if isinstance(leaf, GrowableBuffer):
        return replace(leaf, arena="%tape")
    view = _lasting(in_memory(leaf))
    return replace(view, base="%tape" if view.base == "%arena" else "%counted_tape")


def _at_counts(view: Strided, counts: Sequence[int]) -> Strided:
    return replace(
        view,
        shape=shape_at(view.shape, counts),
        strides=shape_at(view.strides, counts),
        offset=size_at(view.offset, counts),
    )
