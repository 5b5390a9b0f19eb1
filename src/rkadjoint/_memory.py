"""The memory budget, and the refusal of requests that cannot fit."""

import ctypes
import os
import sys
from functools import cache
from typing import Any

MIB = 2**20
STAGE_BUDGET = 256 * MIB
"""The bytes for the stages that `checkpoints="auto"` keeps."""
STATE_BUDGET = 256 * MIB
"""The bytes for the step states that `checkpoints="auto"` keeps."""
LANE_BUDGET = 256 * MIB
"""The bytes for the cotangents or tangents of the lanes that are swept together."""
DEFERRAL_BUDGET = 512 * MIB
"""The bytes for the stages that wait for their parameter pullback."""

OBJECT_BYTES = 200
"""Roughly what Python spends on one stored time or array, beside its data."""

ASSUMED_MEMORY = 2**40
"""The bytes of a machine that does not say how many it has."""


class TooLargeError(MemoryError, ValueError):
    """A request that cannot fit, refused before anything is allocated."""


class _WindowsMemoryStatus(ctypes.Structure):
    """The structure `MEMORYSTATUSEX`, whose first field must hold its own size."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("other_sizes", ctypes.c_uint64 * 6),
    )


def _memory_on_windows(kernel32: Any) -> int:
    """Ask that library of Windows for the bytes of memory."""
    status = _WindowsMemoryStatus(length=ctypes.sizeof(_WindowsMemoryStatus))
    if not kernel32.GlobalMemoryStatusEx(ctypes.pointer(status)):
        return ASSUMED_MEMORY
    return status.total_physical


@cache
def _physical_memory() -> int:
    """The bytes of memory that this machine has."""
    if sys.platform == "win32":
        return _memory_on_windows(ctypes.windll.kernel32)
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return ASSUMED_MEMORY


def in_units(size: float) -> str:
    """A number of bytes as text, such as `1.5 GB`."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def require(size: float, what: str, remedy: str) -> None:
    """Refuse `what`, which needs `size` bytes, if the machine has fewer."""
    if size > _physical_memory():
        raise TooLargeError(
            f"{what} would take {in_units(size)}, but this machine has "
            f"{in_units(_physical_memory())} of memory. {remedy}"
        )
