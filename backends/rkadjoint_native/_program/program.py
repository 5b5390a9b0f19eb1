"""A function of the core, traced into machine code; and running that on NumPy arrays."""

import ctypes
import mmap
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rkadjoint.backend import Arrays
from rkadjoint_native import policy
from rkadjoint_native._program.code import CACHE_LINE, Code, current, writing
from rkadjoint_native._program.copies import as_input
from rkadjoint_native._program.groups import movable
from rkadjoint_native._program.shelf import Shelf
from rkadjoint_native._program.trees import map_leaves
from rkadjoint_native._program.values import (
    Storage,
    Strided,
    allocate,
    copy,
    in_memory,
    laid_out,
    row_major,
    settled,
)
from rkadjoint_native._runtime import runtime


class Trapped(Exception):
    """The run reached a case that the recording of a function does not hold."""


NO_MEMORY = (
    "There is no memory left for the steps of the forward pass. "
    "Use checkpoints='auto', or a number of states."
)


def raise_for(stop: int) -> None:
    if stop:
        raise Trapped if stop == runtime.Stop.TRAP else MemoryError(NO_MEMORY)


class Arena:
    """The memory of one run. That of a forward pass is the tape of the reverse pass."""

    __slots__ = ("_release", "address", "memory")

    def __init__(self, size: int) -> None:
        if size < policy.LEAST_MAPPED:
            memory = np.zeros(size + CACHE_LINE, np.uint8)
        else:
            memory = np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), np.uint8)
        address = ctypes.addressof(ctypes.c_char.from_buffer(memory))  # type: ignore[arg-type]
        skipped = -address % CACHE_LINE
        self.memory, self.address = memory[skipped:], address + skipped
        self._release = runtime.from_python("release", 1)

    def __del__(self) -> None:
        if hasattr(self, "_release"):
            self._release(self.address)


class Program:
    """`function(*arrays)` gives a tuple of results, and a tree of values to keep for a later run.

    Attributes:
        kept: That tree, as it looks from a program that is given this one's arena as its tape.
    """

    def __init__(
        self,
        function: Callable[..., tuple[Arrays, Any]],
        arguments: Sequence[NDArray[Any]],
        real: Any,
    ) -> None:
        with writing(Code(real)) as code:
            self._inputs = [_lasting(x) for x in arguments]
            code.input_bytes = code.arena_bytes - runtime.HEADER_BYTES
            results, kept = function(*map(as_input, self._inputs))
            self._results = [_exported(result) for result in results]
            self.kept = map_leaves(_on_tape, kept)
            self._library = code.compile(["%arena", "%tape"])
        self._arena_bytes, self._address = code.arena_bytes, self._library.addresses["main"]
        self._run = runtime.from_python("run", 3)

    def __call__(
        self, arguments: Sequence[NDArray[Any]], tape: Arena | None = None
    ) -> tuple[Arrays, Arena]:
        arena, view = Arena(self._arena_bytes), np.ndarray
        memory = arena.memory
        for place, argument in zip(self._inputs, arguments, strict=True):
            view(place.shape, place.dtype, memory, place.offset)[...] = argument
        results = [x.prepare(memory) if type(x) is _Outside else None for x in self._results]
        raise_for(self._run(self._address, arena.address, tape and tape.address))
        for k, x in enumerate(self._results):
            if type(x) is Strided:
                results[k] = view(x.shape, x.dtype, memory, x.offset).copy()
            elif type(x) is Shelf:
                results[k] = x.read(memory)
        return tuple(results), arena


class _Outside(NamedTuple):
    """A large result, which the program writes straight into the array that the caller gets."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    slot: int
    """Where the arena holds its address."""

    def pointer(self) -> str:
        return current().load("ptr", current().offset("%leader", self.slot))

    def prepare(self, memory: NDArray[np.uint8]) -> NDArray[Any]:
        result = np.empty(self.shape, self.dtype)
        np.ndarray(1, np.uint64, memory, self.slot)[0] = result.ctypes.data
        return result


def _lasting(like: Any) -> Strided:
    return allocate(like.shape, like.dtype, row_major(like.shape), lasting=True)


def _in_arena(view: Strided) -> Strided:
    if view.base != "%arena":
        view = copy(_lasting(view), view)
    view.storage.is_read = True
    return view


def _exported(result: Any) -> Any:
    if isinstance(result, Shelf):
        return result
    if not isinstance(result, Strided) or result.nbytes < policy.LEAST_OUTSIDE:
        return _in_arena(laid_out(result, result.dtype, row_major))
    shape, dtype, _ = outside = _Outside(result.shape, result.dtype, current().reserve(8))
    if stack := movable(result):
        stack.send(outside.pointer)
    else:
        copy(Strided(dtype, shape, row_major(shape), outside.pointer(), 0, Storage()), result)
    return outside


def _on_tape(leaf: Any) -> Any:
    if isinstance(leaf, tuple):
        return type(leaf)(_on_tape(*leaf))
    if isinstance(leaf, Shelf):
        return replace(leaf, arena="%tape")
    return replace(_in_arena(in_memory(leaf)), base="%tape")


def from_tape(kept: Any) -> Any:
    """`Program.kept`, for use in the program that is being traced."""
    return map_leaves(lambda leaf: settled(leaf) if isinstance(leaf, Strided) else leaf, kept)
