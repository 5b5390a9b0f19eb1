"""The memory budget, and the refusal of requests that cannot fit."""

import os
from functools import cache

MIB = 2**20
STAGE_BUDGET = 256 * MIB
"""For the stages that `checkpoints="auto"` keeps."""
STATE_BUDGET = 256 * MIB
"""For the step states that `checkpoints="auto"` keeps."""
LANE_BUDGET = 256 * MIB
"""For the cotangents or tangents of the lanes that are swept together."""
DEFERRAL_BUDGET = 512 * MIB
"""For the stages that wait for their parameter pullback."""

OBJECT_BYTES = 200
"""Roughly what Python spends on one stored time or array, beside its data."""


class TooLargeError(MemoryError, ValueError):
    """A request that cannot fit, refused before anything is allocated."""


@cache
def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 2**40


def in_units(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def require(size: float, what: str, remedy: str) -> None:
    if size > _physical_memory():
        raise TooLargeError(
            f"{what} would take {in_units(size)}, but this machine has "
            f"{in_units(_physical_memory())} of memory. {remedy}"
        )
