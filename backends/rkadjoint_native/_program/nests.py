"""The nests of loops that walk several strided arrays together."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._llvm import host
from rkadjoint_native._program.code import current
from rkadjoint_native._program.extents import Extent, Shape, Size, is_counted, typical


class Walkable(Protocol):
    """What a nest of loops needs to know of an array."""

    dtype: np.dtype[Any]
    shape: Shape
    width: int

    def step(self, axis: int) -> Size:
        """Return the bytes between neighbouring entries along an axis."""


class StridedLoop(NamedTuple):
    """One loop of a nest: its length, and the bytes by which each round moves in each array."""

    length: Size
    steps: list[Size]


def loops_over(arrays: Sequence[Walkable]) -> list[StridedLoop]:
    """Plan loops over arrays of one shape, outermost first, that follow the first one's memory."""
    first = arrays[0]
    axes = sorted(range(len(first.shape)), key=lambda axis: abs(typical(first.step(axis))))
    inside_out: list[StridedLoop] = []
    for axis in axes:
        loop = StridedLoop(first.shape[axis], [array.step(axis) for array in arrays])
        if inside_out and _continues(inside_out[-1], loop):
            inner = inside_out.pop()
            inside_out.append(StridedLoop(inner.length * loop.length, inner.steps))
        elif loop.length != 1:
            inside_out.append(loop)
    if not inside_out:
        return [StridedLoop(1, [0] * len(arrays))]
    # In a transposition, what the innermost loop leaves of a source's cache line is used next.
    innermost, *outer = inside_out
    outer.sort(key=lambda loop: loop.steps[-1] != arrays[-1].dtype.itemsize)
    return [*reversed(outer), innermost]


def _continues(inner: StridedLoop, outer: StridedLoop) -> bool:
    """Tell whether two loops can be one, since each round of `outer` starts where `inner` ended."""
    if is_counted((inner.length, outer.length)):
        # Only a loop of known length gets SIMD vectors, so that one stays as it is.
        return False
    return outer.steps == [inner.length * step for step in inner.steps]


def moved(places: Sequence[str], index: str | int, steps: Sequence[Size]) -> list[str]:
    """Move each place by `index` of its own steps."""
    code = current()
    return [code.offset(place, index, step) for place, step in zip(places, steps, strict=True)]


def neighbours_at_once(arrays: Sequence[Walkable], loop: StridedLoop) -> int:
    """Return how many rounds of a loop a SIMD vector can take. The first array is the target."""
    if arrays[0].width > 1 or isinstance(loop.length, Extent) or loop.steps[0] == 0:
        return 1
    pairs = zip(arrays, loop.steps, strict=True)
    if any(step not in (0, array.dtype.itemsize) for array, step in pairs):
        return 1
    return host.vector_bytes() // max(array.dtype.itemsize for array in arrays)


def walk_in_vectors(
    places: list[str], loops: Sequence[StridedLoop], neighbours: int
) -> Iterator[tuple[list[str], int]]:
    """Write a nest whose innermost loop takes up to so many `neighbours` in each round.

    The caller's `for` gets the place in each array, and how many elements to take there.
    """
    *outer, inner = loops
    unroll = policy.UNROLLED_ROUNDS if neighbours > 1 else policy.UNROLLED_ELEMENTS
    for row in walk(places, outer):
        for first, count in current().pieces(inner.length, neighbours, 1 if outer else unroll):
            yield moved(row, first, inner.steps), count


def walk(places: list[str], loops: Sequence[StridedLoop]) -> Iterator[list[str]]:
    """Write a nest of loops, and give the caller's `for` the place in each array inside it."""
    if not loops:
        yield places
        return
    outermost, *inner = loops
    for index in current().chunks(outermost.length, 1, unroll=1):
        yield from walk(moved(places, index, outermost.steps), inner)
