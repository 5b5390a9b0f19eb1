"""The memory of one run of a program that Python calls."""

import ctypes
import mmap

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native import policy
from rkadjoint_native._llvm.assembly import CACHE_LINE
from rkadjoint_native._runtime import runtime


class Arena:
    """A block of zeros that starts on a cache line. That of a forward pass is the sweep's tape.

    What the run has allocated beyond the block is freed with it.
    """

    __slots__ = ("_release", "address", "memory")

    def __init__(self, size: int) -> None:
        block = _zeros(size + CACHE_LINE)
        address = address_of(block)
        skipped = -address % CACHE_LINE
        self.memory = block[skipped:]
        self.address = address + skipped
        self._release = runtime.from_python("release", 1)

    def __del__(self) -> None:
        # It is missing if there was no memory for the block.
        if hasattr(self, "_release"):
            self._release(self.address)


def _zeros(size: int) -> NDArray[np.uint8]:
    if size < policy.LEAST_MAPPED:
        return np.zeros(size, np.uint8)
    try:
        return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), np.uint8)
    except OSError as error:
        raise MemoryError(runtime.NO_MEMORY) from error


def address_of(array: NDArray[np.generic]) -> int:
    """Return where a contiguous array starts. Where it can, it avoids NumPy's slower `ctypes`."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    return array.ctypes.data
