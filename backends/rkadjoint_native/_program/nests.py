"""The nests of loops that walk several strided arrays together."""

from collections.abc import Iterator, Sequence
from typing import Any

from rkadjoint_native._program.code import current

Loop = tuple[int, list[int]]
"""Its length, and the bytes by which it moves in each array."""


def loops_over(arrays: Sequence[Any]) -> list[Loop]:
    """Over arrays of one shape, outermost first, in the order of the first one's memory."""
    first, loops = arrays[0], list[Loop]()
    for axis in sorted(range(first.ndim), key=lambda axis: abs(first.strides[axis])):
        count, steps = first.shape[axis], [x.step(axis) for x in arrays]
        if loops and steps == [loops[-1][0] * step for step in loops[-1][1]]:
            loops[-1] = loops[-1][0] * count, loops[-1][1]
        elif count != 1:
            loops.append((count, steps))
    # In a transposition, what the innermost loop leaves of a cache line is used next.
    loops[1:] = sorted(loops[1:], key=lambda loop: loop[1][-1] != arrays[-1].dtype.itemsize)
    return loops[::-1] or [(1, [0] * len(arrays))]


def walk(pointers: list[str], loops: Sequence[Loop]) -> Iterator[list[str]]:
    if not loops:
        yield pointers
        return
    code, (count, steps) = current(), loops[0]
    for index in code.chunks(count, 1, unroll=1):
        moved = [
            code.offset(pointer, index, step) for pointer, step in zip(pointers, steps, strict=True)
        ]
        yield from walk(moved, loops[1:])
