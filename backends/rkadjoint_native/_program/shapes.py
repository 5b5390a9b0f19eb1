"""Shapes, strides and slices, whose sizes may be extents. Strides count elements."""

from functools import lru_cache
from itertools import zip_longest
from math import prod
from typing import NamedTuple

from rkadjoint_native._program.extents import Extent, NeedsCount, Shape, Size, typical


def row_major(shape: Shape) -> Shape:
    """Return the strides with which NumPy lays out a new array."""
    return tuple(prod(shape[axis + 1 :]) for axis in range(len(shape)))  # type: ignore[arg-type]


def lanes_first(shape: Shape) -> Shape:
    """Return the usual strides, in which the leading axis runs fastest.

    That is where lanes are, so SIMD vectors cover them. An axis whose size is an extent holds no
    lanes, and stays outermost.
    """
    if not shape or isinstance(shape[0], Extent):
        return row_major(shape)
    return 1, *(shape[0] * stride for stride in row_major(shape[1:]))


def element_count(shape: Shape) -> Size:
    """Count the elements of an array."""
    return prod(shape)  # type: ignore[arg-type]


@lru_cache(maxsize=1024)
def common_shape(*shapes: Shape) -> Shape:
    """Return the shape to which some shapes broadcast."""
    common: list[Size] = []
    for sizes in zip_longest(*map(reversed, shapes), fillvalue=1):
        distinct = set(sizes) - {1}
        if len(distinct) > 1:
            raise ValueError(f"The shapes {shapes} do not broadcast.")
        common.insert(0, distinct.pop() if distinct else 1)
    return tuple(common)


def reshaped(old: Shape, new: Shape) -> Shape:
    """Return the shape `new` for the elements of `old`, with any -1 in it worked out."""
    total = element_count(old)
    if -1 in new:
        others = element_count(tuple(size for size in new if size != -1))
        missing = total // others  # type: ignore[operator]
        new = tuple(missing if size == -1 else size for size in new)
    if element_count(new) != total:
        raise ValueError(f"An array of shape {old} cannot take the shape {new}.")
    return tuple(new)


class Stretch(NamedTuple):
    """The entries of an axis that a slice picks."""

    start: Size
    length: Size
    step: int


def sliced(size: Size, part: slice) -> Stretch:
    """Apply a slice to an axis of that size."""
    if not any(isinstance(x, Extent) for x in (size, part.start, part.stop)):
        chosen = range(size)[part]
        return Stretch(chosen.start, len(chosen), chosen.step)
    if part == slice(None, None, -1):
        return Stretch(size - 1, size, -1)
    if part.step not in (None, 1):
        raise NeedsCount(f"The length of {part} depends on the counts.")
    start = 0 if part.start is None else _from_the_front(size, part.start)
    stop = size if part.stop is None else _from_the_front(size, part.stop)
    if not 0 <= start <= stop <= size:
        raise NeedsCount(f"{part} reaches beyond an axis of {size}.")
    return Stretch(start, stop - start, 1)


def position_in(size: Size, index: Size) -> Size:
    """Return the entry of an axis that an index picks, which is negative to count from the end."""
    position = _from_the_front(size, index)
    if not 0 <= position < size:
        raise IndexError(f"The index {index} is beyond an axis of {size}.")
    return position


def _from_the_front(size: Size, index: Size) -> Size:
    return size + index if typical(index) < 0 else index
