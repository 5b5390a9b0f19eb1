"""A function of the core, traced into machine code; and running that on NumPy arrays."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkadjoint.backend import Arrays
from rkadjoint_native._codegen import runtime
from rkadjoint_native._tracing.code import CACHE_LINE, Code, writing
from rkadjoint_native._tracing.shelf import Shelf
from rkadjoint_native._tracing.trees import map_leaves
from rkadjoint_native._tracing.values import (
    Strided,
    allocate,
    copy,
    in_memory,
    laid_out,
    row_major,
    settled,
)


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
        memory = np.zeros(size + CACHE_LINE, np.uint8)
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
            self._inputs = [allocate(x.shape, x.dtype, row_major(x.shape)) for x in arguments]
            results, kept = function(*self._inputs)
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
        stop = self._run(self._address, arena.address, tape and tape.address)
        raise_for(stop)
        results = [
            x.read(memory) if type(x) is Shelf else view(x.shape, x.dtype, memory, x.offset).copy()
            for x in self._results
        ]
        return tuple(results), arena


def _in_arena(view: Strided) -> Strided:
    if view.base != "%arena":
        view = copy(allocate(view.shape, view.dtype, row_major(view.shape)), view)
    view.storage.is_read = True
    return view


def _exported(result: Any) -> Any:
    return (
        result
        if isinstance(result, Shelf)
        else _in_arena(laid_out(result, result.dtype, row_major))
    )


def _on_tape(leaf: Any) -> Any:
    if isinstance(leaf, tuple):
        return type(leaf)(_on_tape(*leaf))
    if isinstance(leaf, Shelf):
        return replace(leaf, arena="%tape")
    return replace(_in_arena(in_memory(leaf)), base="%tape")


def from_tape(kept: Any) -> Any:
    """`Program.kept`, for use in the program that is being traced."""
    return map_leaves(lambda leaf: settled(leaf) if isinstance(leaf, Strided) else leaf, kept)
